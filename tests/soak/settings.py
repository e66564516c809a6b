"""The config that the replicas share."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from harness.fetch import Address

from . import header_rules
from .message import KEY_HEADER, SESSION_FIELD, Pool

# Where PROXY headers come from. Other clients are not trusted.
BALANCER_HOST = "127.0.0.2"
COPIES = 2
SETTLE_SECONDS = 1.0
HEADER_TIMEOUT_SECONDS = 3
FRAGILE_IDLE_SECONDS = 2


@dataclass(frozen=True)
class Entry:
    address: str
    weight: int = 1
    drain: bool = False


# A pool's upstreams, by name.
Members = Mapping[str, Entry]
Layout = Mapping[Pool, Members]

# For upstreams that never fail, which a busy machine must not make look as if they had.
_PATIENT = {"health": {"path": "/healthz", "interval": "2s", "timeout": "10s"}}


@dataclass(frozen=True)
class Settings:
    authority: Path
    secret: Path
    resolver: Address
    discovered: str

    def render(self, layout: Layout) -> dict[str, object]:
        return {
            "workers": 2,
            "shutdown_delay": "1500ms",
            "client": {"header_timeout": f"{HEADER_TIMEOUT_SECONDS}s"},
            "trusted_proxies": [BALANCER_HOST],
            "resolver": str(self.resolver),
            "key": f"header:{KEY_HEADER}",
            "expose_upstream": True,
            "headers": header_rules.RULES,
            # Quicker than the defaults, so that a short run sees upstreams leave and return.
            "health": {"path": "/healthz", "interval": "250ms", "fall": 2},
            "eject": {"for": "100ms"},
            "routes": [{"prefix": f"/{it}", "pool": it} for it in Pool if it is not Pool.DEFAULT],
            "pools": {
                pool: {"upstreams": self._upstreams(pool, members), **self._features(pool)}
                for pool, members in layout.items()
            },
        }

    def _upstreams(self, pool: Pool, members: Members) -> list[dict[str, object]]:
        if pool is Pool.DISCOVERED:
            return [{"dns": f"https://{self.discovered}"}]
        return [{"name": name, **asdict(entry)} for name, entry in members.items()]

    def _features(self, pool: Pool) -> dict[str, object]:
        tls = {"tls": {"ca": str(self.authority)}}
        match pool:
            case Pool.DEFAULT:
                return tls
            case Pool.BULK:
                return {}
            case Pool.DISCOVERED:
                return {**_PATIENT, **tls, "protocol": "http2"}
            case Pool.SESSIONS:
                ids = {"issued": f"json:{SESSION_FIELD}", "returned": f"query:{SESSION_FIELD}"}
                return {**_PATIENT, "session": {**ids, "secret_file": str(self.secret)}}
            case Pool.ROOMS:
                return {**_PATIENT, "close_moved": {"over": "500ms"}}
            case Pool.FRAGILE:
                timeouts = {"idle": f"{FRAGILE_IDLE_SECONDS}s"}
                return {**_PATIENT, "eject": "off", "timeouts": timeouts}
            case Pool.STORES:
                replicate = {"copies": COPIES, "settle": f"{SETTLE_SECONDS * 1000:.0f}ms"}
                return {**_PATIENT, "key": "path", "replicate": replicate, "relay": {"hops": 1}}
