"""Three replicas, their upstreams, and the config that they share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from .fleet import Replica, Upstream
from .message import BULK, DEFAULT, KEY_HEADER

# By pool and then by name, each upstream's entry in the config.
Layout = dict[str, dict[str, dict[str, object]]]

_SETTINGS = {
    "workers": 2,
    "shutdown_delay": "1500ms",
    "key": f"header:{KEY_HEADER}",
    "expose_upstream": True,
    # Quicker than the defaults, so that a short run sees upstreams leave and return.
    "health": {"path": "/healthz", "interval": "250ms", "fall": 2},
    "eject": {"for": "100ms"},
    "routes": [{"prefix": f"/{BULK}", "pool": BULK}],
}


class Cluster:
    def __init__(self, binary: Path, folder: Path) -> None:
        self.ledger = folder / "posts"
        self.pools = {
            pool: [Upstream(f"{pool}-{n}", folder, self.ledger) for n in range(count)]
            for pool, count in ((DEFAULT, 4), (BULK, 3))
        }
        self.spare = Upstream("spare", folder, self.ledger)
        self.upstreams = [*self.pools[DEFAULT], *self.pools[BULK], self.spare]
        self.replicas = [Replica(f"replica-{n}", folder, binary) for n in range(3)]
        # A restart would hide a leak, so this one stays up throughout.
        self.steady = self.replicas[0]
        self.layout = self.plain_layout()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.configure(self.layout)
        with contextlib.ExitStack() as cleanup:
            for member in (*self.upstreams, *self.replicas):
                cleanup.callback(member.kill)
                member.start()
            yield

    def plain_layout(self) -> Layout:
        return {
            pool: {it.name: {"address": str(it.address), "weight": 1} for it in upstreams}
            for pool, upstreams in self.pools.items()
        }

    def configure(self, layout: Layout) -> None:
        self.layout = layout
        pools = {
            pool: {"upstreams": [{"name": name, **entry} for name, entry in entries.items()]}
            for pool, entries in layout.items()
        }
        for replica in self.replicas:
            replica.configure({**_SETTINGS, "pools": pools})

    def has_loaded(self, replica: Replica) -> bool:
        status = replica.status()
        seen = {(it["name"], it["weight"]) for pool in status["pools"] for it in pool["upstreams"]}
        wanted = {
            (name, it["weight"]) for pool in self.layout.values() for name, it in pool.items()
        }
        return seen == wanted and not status["config_error"]
