"""The replicas, the stores, and what an operator who follows the manual does with them."""

import contextlib
import random
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tools.errors import ToolError
from tools.wait import wait_for

from .replica import Replica
from .stores import Kind, Store
from .traffic import Traffic

_STORES = 7
_SETTLE_SECONDS = 1.5
_MAX_LAG_SECONDS = 0.2
_WELL = ("up", "warming", "draining")


@dataclass(frozen=True)
class Shape:
    replicas: int
    copies: int
    hops: int
    slow_start: bool
    bounded_load: bool
    # So that an upstream soon becomes stale as a whole.
    short_record: bool
    version_1: bool

    @classmethod
    def of(cls, seed: int, *, version_1: bool) -> "Shape":
        """Any four seeds in a row have one of each kind."""
        replicas, copies, short_record = [
            (1, 2, False),
            (3, 2, False),
            (1, 3, False),
            (1, 2, True),
        ][seed % 4]
        dice = random.Random(f"shape {seed}")
        copies = dice.choice([copies, copies, 1 if copies == 3 else 3])
        spreads = [copies > 1 and dice.choice([True, False]) for _ in range(2)]
        return cls(replicas, copies, dice.randint(1, 2), *spreads, short_record, version_1)


class Cluster:
    def __init__(self, shape: Shape, seed: int, binary: Path, kind: Kind, folder: Path) -> None:
        self.shape = shape
        self.stores = [Store(f"s{n}", kind, folder) for n in range(_STORES)]
        self.replicas = [Replica(f"r{n}", binary, folder) for n in range(shape.replicas)]
        self.members = self.stores[: shape.copies + 1]
        self.draining: list[Store] = []
        self.traffic = Traffic(self.replicas, seed)
        self.cleared = 0
        self._joins_since_rewrite = 0
        self._random = random.Random(f"lag {seed}")

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with contextlib.ExitStack() as cleanup:
            for store in self.stores:
                cleanup.callback(store.kill)
                store.mend()
            for replica in self.replicas:
                cleanup.callback(replica.kill)
                replica.configure(self._settings())
                replica.start()
            self.mend()
            with self.traffic.running():
                self.rewrite()
                yield

    def _settings(self) -> dict[str, object]:
        shape = self.shape
        replicate: dict[str, object] = {"copies": shape.copies}
        settings = {
            "workers": 2,
            "key": "path",
            "upstreams": [
                {"name": it.name, "address": it.address, "drain": it in self.draining}
                for it in (*self.members, *self.draining)
            ],
            "replicate": replicate,
            "relay": {"hops": shape.hops},
            "slow_start": "1s" if shape.slow_start else "0s",
            "bounded_load": shape.bounded_load,
            "health": {
                "path": "/healthz",
                "interval": "100ms",
                "timeout": "5s",
                "fall": 1,
                "rise": 1,
            },
            "eject": {"for": "50ms"},
        }
        if shape.version_1:
            return settings
        if shape.replicas > 1:
            replicate["settle"] = f"{_SETTLE_SECONDS * 1000:.0f}ms"
        return {
            **settings,
            "state_dir": "state",
            "max_stale_keys": 6 if shape.short_record else 1000,
        }

    def apply(self) -> None:
        """Gives each replica the change at its own moment, and waits for it to settle."""
        began = time.monotonic()
        for number, replica in enumerate(self._random.sample(self.replicas, len(self.replicas))):
            time.sleep(self._random.uniform(0, _MAX_LAG_SECONDS) if number else 0)
            replica.configure(self._settings())
        if len(self.replicas) > 1 and (lag := time.monotonic() - began) > _SETTLE_SECONDS:
            raise ToolError(f"the replicas took {lag:.1f} s to reload, which is more than `settle`")
        wait_for(lambda: not any(it.pool().get("settling") for it in self.replicas), "the change")

    def join(self, store: Store) -> None:
        if self._joins_since_rewrite == self.shape.hops:
            self.rewrite()
        self._joins_since_rewrite += 1
        if len(self.replicas) > 1:
            store.empty()
        self.members.append(store)
        self.apply()

    def remove_drained(self) -> None:
        self.rewrite()
        self.draining = []
        self.apply()

    def replace_disk(self, store: Store) -> None:
        """A loss for good, which leaves room for no other until the keys are rewritten."""
        self.rewrite()
        store.kill()
        store.empty()
        store.mend()
        self.rewrite()

    def mend(self) -> None:
        for store in self.stores:
            store.mend()

        def is_well(replica: Replica) -> bool:
            return all(it["state"] in (*_WELL, "stale") for it in replica.pool()["upstreams"])

        wait_for(lambda: all(map(is_well, self.replicas)), "every upstream to be up")

    def wait_until_none_is_up(self) -> None:
        replica = self.replicas[0]
        wait_for(
            lambda: not any(it["state"] in _WELL for it in replica.pool()["upstreams"]),
            "every probe to fail",
        )

    def rewrite(self) -> None:
        """Also empties and clears any upstream that is stale as a whole."""
        self.mend()
        while stale := self._stale():
            fit = sum(it not in stale for it in self.members)
            self.traffic.rewrite_all(min(fit, self.shape.copies))
            stale[0].empty()
            self.replicas[0].admin("DELETE", f"/api/stale?upstream={stale[0].name}")
            self.cleared += 1
            self.traffic.advance(50)
        self.traffic.read_all()
        self.traffic.rewrite_all(self.shape.copies)
        self._joins_since_rewrite = 0

    def _stale(self) -> list[Store]:
        names = {it["name"] for it in self.replicas[0].pool()["upstreams"] if it.get("stale")}
        return [it for it in self.stores if it.name in names]
