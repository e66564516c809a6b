"""The upstream program: `python -m soak.origin PORT LEDGER`.

It writes each POST's token to the ledger before anything else, so that the record outlives a kill.
On TERM it fails its probes for a while, finishes its requests and exits.
"""

import asyncio
import contextlib
import os
import signal
import sys
from asyncio import StreamReader, StreamWriter

from tools.ports import LOOPBACK

from .message import Order, split

_NOTICE_SECONDS = 1.5


class Origin:
    def __init__(self, ledger: str) -> None:
        self._ledger = os.open(ledger, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        self._stopping = asyncio.Event()
        self._busy = 0

    async def run(self, port: int) -> None:
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._stopping.set)
        await asyncio.start_server(self._connection, LOOPBACK, port)
        await self._stopping.wait()
        await asyncio.sleep(_NOTICE_SECONDS)
        while self._busy:
            await asyncio.sleep(0.02)
        os._exit(0)

    async def _connection(self, reader: StreamReader, writer: StreamWriter) -> None:
        # So that `drain` returns only once the kernel has everything.
        writer.transport.set_write_buffer_limits(0)
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            while True:
                head = await reader.readuntil(b"\r\n\r\n")
                self._busy += 1
                try:
                    await self._request(head.decode(), reader, writer)
                    await writer.drain()
                finally:
                    self._busy -= 1

    async def _request(self, head: str, reader: StreamReader, writer: StreamWriter) -> None:
        line, *fields = head.rstrip().split("\r\n")
        method, target, _ = line.split()
        headers = dict(field.lower().split(": ", 1) for field in fields)
        if target == "/healthz":
            status = b"503 Stopping" if self._stopping.is_set() else b"200 OK"
            writer.write(b"HTTP/1.1 %s\r\nContent-Length: 0\r\n\r\n" % status)
        elif "upgrade" in headers:
            await _echo(reader, writer)
        else:
            order = Order.parse(target)
            if method == "POST":
                os.write(self._ledger, f"{order.token}\n".encode())
            await _answer(order, await _upload(headers, reader), writer)


async def _upload(headers: dict[str, str], reader: StreamReader) -> bytes:
    if "transfer-encoding" not in headers:
        return await reader.readexactly(int(headers.get("content-length", 0)))
    chunks = []
    while True:
        size = int(await reader.readuntil(b"\r\n"), 16)
        chunks.append((await reader.readexactly(size + 2))[:-2])
        if size == 0:
            return b"".join(chunks)


async def _answer(order: Order, upload: bytes, writer: StreamWriter) -> None:
    body = order.answer(upload)
    if order.pieces == 1:
        await asyncio.sleep(order.pause_ms / 1000)
        # One write, so that a kill leaves all of a small answer or none.
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))
        return
    writer.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
    for piece in [*split(body, order.pieces), b""]:
        await asyncio.sleep(order.pause_ms / 1000)
        writer.write(b"%x\r\n%s\r\n" % (len(piece), piece))
        await writer.drain()


async def _echo(reader: StreamReader, writer: StreamWriter) -> None:
    writer.write(b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n")
    while data := await reader.read(65536):
        writer.write(data)
    raise EOFError


if __name__ == "__main__":
    asyncio.run(Origin(sys.argv[2]).run(int(sys.argv[1])))
