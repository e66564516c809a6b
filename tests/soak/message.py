"""What clients ask for and upstreams send. Every byte of a response depends on its request."""

import enum
import zlib
from dataclasses import dataclass

KEY_HEADER = "X-Key"
UPSTREAM_HEADER = "X-Ringway-Upstream"
TRANSPORT_HEADER = "X-Transport"
SESSION_FIELD = "sid"


class Pool(enum.StrEnum):
    """Each is also the first segment of its requests' paths."""

    # Its upstreams are killed.
    DEFAULT = "default"
    # Its upstreams are stopped gracefully, since no proxy can repeat half a response.
    BULK = "bulk"
    # Found by DNS, and spoken to in HTTP/2 over TLS.
    DISCOVERED = "discovered"
    SESSIONS = "sessions"
    ROOMS = "rooms"
    # For responses that break and clients that stall.
    FRAGILE = "fragile"
    STORES = "data"


class Transport(enum.StrEnum):
    """How an origin is reached. Each is what its address starts with in a config."""

    TCP = "http://"
    TLS = "https://"
    UNIX = "unix:"


class Ending(enum.StrEnum):
    """All but the first come halfway through the body."""

    WHOLE = "whole"
    CLOSE = "close"
    RESET = "reset"


@dataclass(frozen=True)
class Order:
    """A request's target: respond with `size` bytes in `pieces`, pausing before each."""

    pool: Pool
    token: str
    size: int = 200
    pieces: int = 1
    pause_ms: int = 0
    ending: Ending = Ending.WHOLE

    @classmethod
    def parse(cls, path: str) -> "Order":
        _, pool, token, size, pieces, pause_ms, ending = path.split("/")
        return cls(Pool(pool), token, int(size), int(pieces), int(pause_ms), Ending(ending))

    @property
    def target(self) -> str:
        return f"/{self.pool}/{self.token}/{self.size}/{self.pieces}/{self.pause_ms}/{self.ending}"

    def body(self, seen_headers: str, upload: bytes = b"") -> bytes:
        return fill(f"{self.token}:{zlib.crc32(upload):08x} {seen_headers} ", self.size)


def fill(text: str, size: int) -> bytes:
    return (text.encode() * (size // len(text) + 1))[:size]


def split(data: bytes, pieces: int) -> list[bytes]:
    step = -(-len(data) // pieces)
    return [data[start : start + step] for start in range(0, len(data), step)]
