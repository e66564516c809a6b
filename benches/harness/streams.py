"""WebSockets and event streams: an origin that serves them, and the memory that quiet ones hold."""

import asyncio
import base64
import contextlib
import hashlib
import itertools
import socket
import threading
import time
from collections.abc import Iterator

from tools.errors import ToolError
from tools.ports import LOOPBACK
from tools.process import Server

from .deployment import Deployment
from .fetch import TIMEOUT_SECONDS, Address
from .idle import _is_open
from .messages import CLIENT_FRAME, MESSAGE, SERVER_FRAME, WEBSOCKET_KEY, expect, open_websocket
from .origin import WHO, Origin
from .samples import IdleSample
from .usage import resident_bytes
from .workloads import IDLE_SECONDS, KEY_HEADER, KEYS, Client, Workload

# RFC 6455 section 1.3.
_WEBSOCKET_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
_EVENT = b"data: " + MESSAGE + b"\n\n"
_OPENING_SECONDS = 40


@contextlib.contextmanager
def serve(workload: Workload) -> Iterator[Origin]:
    """nginx has neither kind of stream, so these upstreams run on a thread of this process."""
    listeners = [socket.create_server((LOOPBACK, 0)) for _ in range(workload.upstreams)]
    addresses = [Address(*listener.getsockname()) for listener in listeners]
    stop = threading.Event()
    thread = threading.Thread(target=asyncio.run, args=[_listen(listeners, workload, stop)])
    thread.start()
    try:
        yield Origin(addresses)
    finally:
        stop.set()
        thread.join()


async def _listen(
    listeners: list[socket.socket], workload: Workload, stop: threading.Event
) -> None:
    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        ended = (asyncio.IncompleteReadError, asyncio.CancelledError, ConnectionError)
        with contextlib.closing(writer), contextlib.suppress(*ended):
            while True:
                await _respond(reader, writer, workload)

    servers = [await asyncio.start_server(converse, sock=listener) for listener in listeners]
    await asyncio.to_thread(stop.wait)
    for server in servers:
        server.close()


async def _respond(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, workload: Workload
) -> None:
    path = (await reader.readuntil(b"\r\n\r\n")).split()[1].decode()
    if path == "/websocket":
        accept = base64.b64encode(hashlib.sha1(WEBSOCKET_KEY + _WEBSOCKET_GUID).digest())
        writer.write(
            b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
            b"Sec-WebSocket-Accept: %s\r\n\r\n" % accept
        )
        while True:
            await reader.readexactly(len(CLIENT_FRAME))
            writer.write(SERVER_FRAME)
    elif path == "/events":
        writer.write(
            b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nCache-Control: no-cache\r\n"
            b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n" % (len(_EVENT), _EVENT)
        )
    else:
        own = str(writer.get_extra_info("sockname")).encode()
        body = own if path.startswith(WHO) else b"x" * workload.body_bytes
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))


def measure(server: Server, deployment: Deployment) -> IdleSample:
    workload, listen = deployment.workload, deployment.listen
    begin = open_websocket if workload.client is Client.WEBSOCKET else _open_events
    before = resident_bytes(server.pid)
    with contextlib.ExitStack() as cleanup:
        streams = []
        deadline = time.monotonic() + _OPENING_SECONDS
        for key in itertools.islice(itertools.cycle(KEYS), workload.connections):
            if time.monotonic() > deadline:
                raise ToolError(f"only {len(streams)} streams opened in {_OPENING_SECONDS} s")
            stream = socket.create_connection((listen.host, listen.port), TIMEOUT_SECONDS)
            streams.append(cleanup.enter_context(stream))
            begin(stream, f"Host: bench\r\n{KEY_HEADER}: {key}\r\n".encode())
        time.sleep(IDLE_SECONDS)
        after = resident_bytes(server.pid)
        still_open = sum(map(_is_open, streams))
    return IdleSample(workload.connections, before, after, errors=len(streams) - still_open)


def _open_events(stream: socket.socket, headers: bytes) -> None:
    stream.sendall(b"GET /events HTTP/1.1\r\n%sAccept: text/event-stream\r\n\r\n" % headers)
    expect(stream, _EVENT + b"\r\n")
