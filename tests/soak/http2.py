"""Just enough HTTP/2 for concurrent GETs. Python's h2 cannot finish streams after a GOAWAY."""

import socket
import struct
from collections.abc import Sequence

from harness.fetch import Address

from .message import KEY_HEADER

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_DATA, _HEADERS, _RESET, _SETTINGS, _PING, _GOAWAY, _WINDOW_UPDATE = 0, 1, 3, 4, 6, 7, 8
_END_STREAM = _ACK = 1
_END_HEADERS = 4
# `:status: 200` in HPACK's static table.
_STATUS_200 = 0x88


class Http2:
    def __init__(self, address: Address, timeout: float) -> None:
        self.going_away = False
        self._socket = socket.create_connection((address.host, address.port), timeout)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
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
            kind, flags, stream, payload = self._receive()
            if kind in (_SETTINGS, _PING) and not flags & _ACK:
                self._send(kind, _ACK, 0, payload if kind == _PING else b"")
            elif kind == _GOAWAY:
                self.going_away = True
            elif kind == _RESET or (kind == _HEADERS and payload[0] != _STATUS_200):
                raise ConnectionError(f"stream {stream} got frame {kind}: {payload!r}")
            elif kind == _DATA:
                bodies[stream] += payload
            if kind in (_DATA, _HEADERS) and flags & _END_STREAM:
                waiting.remove(stream)
        return list(bodies.values())

    def _get(self, target: str, key: str) -> int:
        stream, self._next_stream = self._next_stream, self._next_stream + 2
        fields = {":method": "GET", ":scheme": "http", ":authority": "soak", ":path": target}
        fields[KEY_HEADER.lower()] = key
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
