"""Just enough HTTP/2 for concurrent GETs. Python's h2 cannot finish streams after a GOAWAY."""

import struct
from collections.abc import Sequence

from . import header_rules
from .door import Door, Protocol
from .message import KEY_HEADER

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_DATA, _HEADERS, _RESET, _SETTINGS, _PING, _GOAWAY, _WINDOW_UPDATE = 0, 1, 3, 4, 6, 7, 8
_END_STREAM = _ACK = 1
_END_HEADERS = 4
# `:status: 200` in HPACK's static table.
_STATUS_200 = 0x88


class StreamResetError(ConnectionError):
    pass


class Http2:
    def __init__(self, door: Door) -> None:
        self.going_away = False
        self._scheme = door.scheme
        self._socket = door.dial(Protocol.HTTP2)
        self._reader = self._socket.makefile("rb")
        self._next_stream = 1
        self._socket.sendall(_PREFACE)
        self._send(_SETTINGS, 0, 0, b"")
        self._send(_WINDOW_UPDATE, 0, 0, (1 << 30).to_bytes(4))

    def close(self) -> None:
        self._reader.close()
        self._socket.close()

    def get_all(self, requests: Sequence[tuple[str, str]]) -> list[bytes]:
        """The bodies for these targets and keys. Anything but a 200 is an error."""
        bodies = {self._get(target, key): b"" for target, key in requests}
        waiting = set(bodies)
        while waiting:
            kind, flags, stream, payload = self._next()
            if kind == _DATA:
                bodies[stream] += payload
            if kind in (_DATA, _HEADERS) and flags & _END_STREAM:
                waiting.remove(stream)
        return list(bodies.values())

    def begin(self, target: str, key: str) -> None:
        """Returns at the first of the body. No more than a stream's first window can follow."""
        self._get(target, key)
        while self._next()[0] != _DATA:
            pass

    def _next(self) -> tuple[int, int, int, bytes]:
        kind, flags, stream, payload = frame = self._receive()
        if kind in (_SETTINGS, _PING) and not flags & _ACK:
            self._send(kind, _ACK, 0, payload if kind == _PING else b"")
        elif kind == _GOAWAY:
            self.going_away = True
        elif kind == _RESET:
            raise StreamResetError(f"stream {stream} was reset: {payload!r}")
        elif kind == _HEADERS and payload[0] != _STATUS_200:
            raise ConnectionError(f"stream {stream} got the head {payload!r}")
        return frame

    def _get(self, target: str, key: str) -> int:
        stream, self._next_stream = self._next_stream, self._next_stream + 2
        fields = {":method": "GET", ":scheme": self._scheme, ":authority": "soak", ":path": target}
        for name, value in {**header_rules.FROM_CLIENT, KEY_HEADER: key}.items():
            fields[name.lower()] = value
        # Literals, each shorter than 127 bytes.
        block = "".join(f"\0{len(name):c}{name}{len(it):c}{it}" for name, it in fields.items())
        self._send(_HEADERS, _END_STREAM | _END_HEADERS, stream, block.encode())
        return stream

    def _send(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        head = len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream)
        self._socket.sendall(head + payload)

    def _receive(self) -> tuple[int, int, int, bytes]:
        head = self._reader.read(9)
        if len(head) < 9:
            raise ConnectionError("closed with streams open")
        kind, flags, stream = struct.unpack(">BBI", head[3:])
        return kind, flags, stream, self._reader.read(int.from_bytes(head[:3]))
