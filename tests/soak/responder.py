"""What the upstream program does with each request. EOFError ends the connection."""

import asyncio
import json
from asyncio import StreamReader, StreamWriter
from dataclasses import dataclass

from . import header_rules, websocket
from .message import SESSION_FIELD, TRANSPORT_HEADER, Ending, Order, Pool, Transport, split
from .sockets import reset_on_close


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    query: str
    # By name in lower case, with repeats joined.
    headers: dict[str, str]

    @classmethod
    def parse(cls, head: bytes) -> "Request":
        line, *fields = head.decode().rstrip().split("\r\n")
        method, target, _ = line.split()
        path, _, query = target.partition("?")
        headers: dict[str, str] = {}
        for field in fields:
            name, value = field.split(": ", 1)
            name = name.lower()
            headers[name] = f"{headers[name]}, {value}" if name in headers else value
        return cls(method, path, query, headers)

    @property
    def order(self) -> Order:
        return Order.parse(self.path)


class Responder:
    def __init__(self, transport: Transport, reader: StreamReader, writer: StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        fields = {**header_rules.FROM_ORIGIN, TRANSPORT_HEADER: transport}
        self._fields = [f"{name}: {value}" for name, value in fields.items()]

    async def respond(self, request: Request) -> None:
        if request.headers.get("upgrade") == "websocket":
            await self._echo_frames(request)
        elif "upgrade" in request.headers:
            await self._echo_bytes()
        elif request.order.pool is Pool.SESSIONS:
            self._session(request)
        else:
            seen = header_rules.seen_by_origin(request.headers)
            order = request.order
            await self._fulfil(order, order.body(seen, await self._upload(request)))

    def send(self, status: str, body: bytes = b"", *fields: str) -> None:
        # One write, so that a kill leaves all of a small response or none.
        self._writer.write(self._head(status, f"Content-Length: {len(body)}", *fields) + body)

    def _head(self, status: str, *fields: str) -> bytes:
        return "\r\n".join([f"HTTP/1.1 {status}", *self._fields, *fields, "", ""]).encode()

    async def _upload(self, request: Request) -> bytes:
        if "transfer-encoding" not in request.headers:
            return await self._reader.readexactly(int(request.headers.get("content-length", 0)))
        chunks = []
        while True:
            size = int(await self._reader.readuntil(b"\r\n"), 16)
            chunks.append((await self._reader.readexactly(size + 2))[:-2])
            if size == 0:
                return b"".join(chunks)

    async def _fulfil(self, order: Order, body: bytes) -> None:
        is_whole = order.ending is Ending.WHOLE
        sent = body if is_whole else body[: len(body) // 2]
        if order.pieces == 1:
            # As in `send`, one write.
            writes = [self._head("200 OK", f"Content-Length: {len(body)}") + sent]
        else:
            self._writer.write(self._head("200 OK", "Transfer-Encoding: chunked"))
            pieces = split(sent, order.pieces) + ([b""] if is_whole else [])
            writes = [b"%x\r\n%s\r\n" % (len(piece), piece) for piece in pieces]
        for data in writes:
            await asyncio.sleep(order.pause_ms / 1000)
            self._writer.write(data)
            await self._writer.drain()
        if order.ending is Ending.RESET:
            reset_on_close(self._writer.get_extra_info("socket"))
        if not is_whole:
            raise EOFError

    def _session(self, request: Request) -> None:
        """Each port is an upstream that knows only its own ids, and needs no table to."""
        _, port = self._writer.get_extra_info("sockname")
        returned = request.query.removeprefix(f"{SESSION_FIELD}=")
        if not returned:
            issued = json.dumps({SESSION_FIELD: f"{port}.{request.order.token}"})
            self.send("200 OK", issued.encode(), "Content-Type: application/json")
        elif returned.startswith(f"{port}."):
            self.send("200 OK", returned.removeprefix(f"{port}.").encode())
        else:
            self.send("404 Unknown Session")

    async def _echo_bytes(self) -> None:
        self._writer.write(self._head("101 Switching", "Connection: upgrade", "Upgrade: echo"))
        while data := await self._reader.read(65536):
            self._writer.write(data)
        raise EOFError

    async def _echo_frames(self, request: Request) -> None:
        accept = f"Sec-WebSocket-Accept: {websocket.accept(request.headers['sec-websocket-key'])}"
        upgrade = ("Connection: upgrade", "Upgrade: websocket", accept)
        self._writer.write(self._head("101 Switching", *upgrade))
        decoder = websocket.Decoder()
        while data := await self._reader.read(65536):
            for frame in decoder.feed(data):
                self._writer.write(frame.encode())
                if frame.opcode is websocket.Opcode.CLOSE:
                    raise EOFError
        raise EOFError
