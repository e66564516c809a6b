"""Just enough of WebSocket's framing for both ends: whole messages of under 64 KiB."""

import base64
import enum
import hashlib
from dataclasses import dataclass

NORMAL_CLOSURE = (1000).to_bytes(2)
SERVICE_RESTART = (1012).to_bytes(2)

_ACCEPT_SUFFIX = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
_FINAL = _MASKED = 0x80
_LONG = 126
_MASK_BYTES = 4


class Opcode(enum.IntEnum):
    BINARY = 2
    CLOSE = 8


@dataclass(frozen=True)
class Frame:
    opcode: Opcode
    payload: bytes

    def encode(self, mask: bytes = b"") -> bytes:
        size = len(self.payload)
        head = [_FINAL | self.opcode, (_MASKED if mask else 0) | min(size, _LONG)]
        long_size = size.to_bytes(2) if size >= _LONG else b""
        return bytes(head) + long_size + mask + _masked(self.payload, mask)


class Decoder:
    def __init__(self) -> None:
        self._pending = b""

    def feed(self, data: bytes) -> list[Frame]:
        """The frames that `data` completes."""
        self._pending += data
        return list(iter(self._take, None))

    def _take(self) -> Frame | None:
        data = self._pending
        if len(data) < 2:
            return None
        size, mask_start = data[1] & ~_MASKED, 2
        if size == _LONG:
            size, mask_start = int.from_bytes(data[2:4]), 4
        start = mask_start + (_MASK_BYTES if data[1] & _MASKED else 0)
        if len(data) < start + size:
            return None
        self._pending = data[start + size :]
        payload = _masked(data[start : start + size], data[mask_start:start])
        return Frame(Opcode(data[0] & ~_FINAL), payload)


def accept(key: str) -> str:
    return base64.b64encode(hashlib.sha1((key + _ACCEPT_SUFFIX).encode()).digest()).decode()


def _masked(payload: bytes, mask: bytes) -> bytes:
    pad = (mask * len(payload))[: len(payload)]
    return (int.from_bytes(payload) ^ int.from_bytes(pad)).to_bytes(len(payload))
