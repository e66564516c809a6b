"""The upstream program: `python -m soak.origin LEDGER CERT KEY ADDRESS...`.

It writes each POST's token to the ledger before anything else, so that the record outlives a kill.
On TERM it fails its probes for a while, finishes its requests and exits.
"""

import asyncio
import contextlib
import functools
import os
import signal
import ssl
import sys
from asyncio import StreamReader, StreamWriter
from collections.abc import Sequence
from pathlib import Path

from tools.certificates import Certificate

from .message import Transport
from .responder import Request, Responder

_NOTICE_SECONDS = 1.5


class Origin:
    def __init__(self, ledger: str, certificate: Certificate) -> None:
        self._ledger = os.open(ledger, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        self._certificate = certificate
        self._stopping = asyncio.Event()
        self._busy = 0

    async def run(self, addresses: Sequence[str]) -> None:
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._stopping.set)
        for address in addresses:
            await self._listen(address)
        print("listening", flush=True)
        await self._stopping.wait()
        await asyncio.sleep(_NOTICE_SECONDS)
        while self._busy:
            await asyncio.sleep(0.02)
        os._exit(0)

    async def _listen(self, address: str) -> None:
        transport = next(it for it in Transport if address.startswith(it))
        place = address.removeprefix(transport)
        serve = functools.partial(self._connection, transport)
        if transport is Transport.UNIX:
            await asyncio.start_unix_server(serve, place)
            return
        context = None
        if transport is Transport.TLS:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(self._certificate.cert, self._certificate.key)
        host, port = place.split(":")
        await asyncio.start_server(serve, host, int(port), ssl=context)

    async def _connection(
        self, transport: Transport, reader: StreamReader, writer: StreamWriter
    ) -> None:
        # So that `drain` returns only once the kernel has everything. TLS has a buffer beyond
        # this one, so its origin is only ever killed.
        if transport is not Transport.TLS:
            writer.transport.set_write_buffer_limits(0)
        responder = Responder(transport, reader, writer)
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            while True:
                head = await reader.readuntil(b"\r\n\r\n")
                self._busy += 1
                try:
                    await self._request(Request.parse(head), responder)
                    await writer.drain()
                finally:
                    self._busy -= 1

    async def _request(self, request: Request, responder: Responder) -> None:
        if request.path == "/healthz":
            responder.send("503 Stopping" if self._stopping.is_set() else "200 OK")
            return
        if request.method == "POST":
            os.write(self._ledger, f"{request.order.token}\n".encode())
        await responder.respond(request)


if __name__ == "__main__":
    ledger, cert, key, *addresses = sys.argv[1:]
    asyncio.run(Origin(ledger, Certificate(Path(cert), Path(key))).run(addresses))
