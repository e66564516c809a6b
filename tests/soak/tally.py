"""What happened, as the threads report it. A run fails unless every kind here has happened."""

import enum
import threading
import time
from collections import Counter
from dataclasses import dataclass


class Sent(enum.Enum):
    GET = "GET"
    PUT = "PUT"
    POST = "POST"
    HTTP2 = "HTTP/2"
    LARGE = "large"
    STREAMED = "streamed"
    TUNNEL = "tunnel"
    ABANDONED = "abandoned"
    SESSION_OPENED = "opening a session"
    SESSION_RESUMED = "in a session"
    WEBSOCKET = "WebSocket"
    STORE_READ = "replicated read"
    STORE_WRITE = "replicated write"
    STORE_DELETE = "replicated delete"
    CUT_BY_ORIGIN = "cut by the origin"
    CUT_BY_CLIENT = "cut by the client"
    STALLED_HEAD = "stalled in the head"
    STALLED_UPLOAD = "stalled mid-upload"
    STALLED_READING = "stalled reading"
    WARM_UP = "to warm up"


class Event(enum.Enum):
    UPSTREAM_KILLED = "upstreams killed"
    UPSTREAM_STOPPED = "upstreams stopped"
    CONFIG_CHANGED = "config changes"
    BAD_CONFIG = "bad configs"
    REPLICA_RESTARTED = "replicas restarted"
    AGREEMENT_CHECKED = "agreement checks"
    DNS_CHANGED = "DNS changes"
    LOGS_ROTATED = "log rotations"
    SESSIONS_GREW = "session pool growths"
    SESSIONS_DRAINED = "session pool drains"
    ROOMS_DRAINED = "WebSocket pool drains"
    STORE_JOINED = "stores joined"
    STORE_DRAINED = "stores drained"
    STORE_REMOVED = "stores removed"


class Entrance(enum.Enum):
    """How a client comes in. It counts when a response shows the right address and headers."""

    TCP = "TCP"
    TLS = "TLS"
    UNIX = "Unix socket"
    PROXY_V1 = "PROXY v1"
    PROXY_V2 = "PROXY v2"


class Reached(enum.Enum):
    """The kind of upstream, by its own account."""

    TCP = "TCP"
    TLS = "TLS"
    UNIX = "Unix socket"
    HTTP2 = "HTTP/2 over TLS by DNS"


class Kept(enum.Enum):
    """What a session had been through when it was resumed."""

    RELOAD = "after a reload"
    GROWTH = "after growth"
    RESTART = "after a restart"
    DRAINING = "on a draining upstream"
    NEWCOMER = "on a new upstream"
    OTHER_REPLICA = "at another replica"


class Closed(enum.Enum):
    """How a WebSocket ended."""

    MOVED = "closed as their key moved"
    BY_CLIENT = "closed by the client"


class Logged(enum.Enum):
    """A line of the access log that agreed with what its client saw."""

    WHOLE = "whole"
    CUT_BY_ORIGIN = "cut by the origin"
    CUT_BY_CLIENT = "cut by the client"
    TIMED_OUT = "timed out"
    MOVED = "moved"
    RELAYED = "relayed"


Kind = Sent | Event | Entrance | Reached | Kept | Closed | Logged
HEADINGS: dict[type[Kind], str] = {
    Sent: "requests",
    Event: "events",
    Entrance: "listeners",
    Reached: "upstreams",
    Kept: "sessions kept",
    Closed: "WebSockets",
    Logged: "log lines",
}
_PROBLEMS_KEPT = 1000


@dataclass(frozen=True)
class Span:
    began: float
    ended: float

    def overlaps(self, other: "Span") -> bool:
        return self.began <= other.ended and other.began <= self.ended


class Tally:
    def __init__(self) -> None:
        self.counts: Counter[Kind] = Counter()
        self.problems: list[str] = []
        self.acknowledged_posts: list[str] = []
        # Those that got a 502.
        self.lost_posts: list[Span] = []
        self.kills: list[Span] = []
        self._began = time.monotonic()
        self._lock = threading.Lock()

    def count(self, kind: Kind, times: int = 1) -> None:
        with self._lock:
            self.counts[kind] += times

    def problem(self, text: str) -> None:
        if len(self.problems) < _PROBLEMS_KEPT:
            self.problems.append(f"at {time.monotonic() - self._began:.1f} s: {text}")

    def describe(self, group: type[Kind]) -> str:
        return ", ".join(f"{self.counts[kind]:,} {kind.value}" for kind in group)
