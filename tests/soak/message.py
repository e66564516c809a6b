"""What clients ask for and upstreams answer. Every byte of an answer depends on its request."""

import zlib
from dataclasses import dataclass

KEY_HEADER = "X-Key"
# Its upstreams are stopped gracefully, since no proxy can repeat half an answer.
BULK = "bulk"
# Its upstreams are killed.
DEFAULT = "default"


@dataclass(frozen=True)
class Order:
    """A request's target: answer with `size` bytes in `pieces`, pausing before each."""

    pool: str
    token: str
    size: int = 200
    pieces: int = 1
    pause_ms: int = 0

    @classmethod
    def parse(cls, target: str) -> "Order":
        _, pool, token, *numbers = target.split("/")
        return cls(pool, token, *map(int, numbers))

    @property
    def target(self) -> str:
        return f"/{self.pool}/{self.token}/{self.size}/{self.pieces}/{self.pause_ms}"

    def answer(self, upload: bytes = b"") -> bytes:
        return fill(f"{self.token}:{zlib.crc32(upload):08x} ", self.size)


def fill(text: str, size: int) -> bytes:
    return (text.encode() * (size // len(text) + 1))[:size]


def split(data: bytes, pieces: int) -> list[bytes]:
    step = -(-len(data) // pieces)
    return [data[start : start + step] for start in range(0, len(data), step)]
