"""What happens to a cluster, one random event at a time."""

import random
from collections.abc import Callable

from .cluster import Cluster
from .stores import Fault, Store

_MAX_DRAINING = 2
# It describes what it did, or gives None if that cannot happen now.
Event = Callable[[], str | None]


class Trouble:
    def __init__(self, cluster: Cluster, seed: int) -> None:
        self._cluster = cluster
        self._random = random.Random(f"trouble {seed}")
        self._events: list[Event] = [
            self._grow,
            self._grow,
            self._drain,
            self._undrain,
            self._remove,
        ]
        # Where one replica alone sees a failure, nothing is promised.
        if cluster.shape.replicas == 1:
            self._events += [self._kill, self._fail, self._fail, self._mend_one, self._mend_one]
            self._events += [self._fail_all_probes, self._mend_all, self._replace_disk]
            self._events += [] if cluster.shape.version_1 else [self._restart, self._restart]

    def happen(self) -> str:
        while not (event := self._random.choice(self._events)()):
            pass
        self._cluster.traffic.advance(self._random.choice([20, 100, 400]))
        return event

    def _listed(self) -> Store:
        return self._random.choice([*self._cluster.members, *self._cluster.draining])

    def _victim(self) -> Store:
        # Otherwise all would soon be stale, with nowhere left to rewrite the keys.
        if self._cluster.shape.short_record:
            self._cluster.rewrite()
        return self._listed()

    def _kill(self) -> str:
        (store := self._victim()).kill()
        return f"kill {store.name}"

    def _fail(self) -> str:
        store = self._victim()
        store.fail(fault := self._random.choice(store.faults))
        return f"fail-{fault} {store.name}"

    def _fail_all_probes(self) -> str | None:
        if self._cluster.shape.short_record:
            return None
        for store in self._cluster.stores:
            store.fail(Fault.PROBES)
        self._cluster.wait_until_none_is_up()
        (first := self._listed()).mend()
        self._cluster.traffic.advance(400)
        self._cluster.mend()
        return f"fail-all-probes {first.name} back first"

    def _mend_one(self) -> str:
        (store := self._listed()).mend()
        return f"mend {store.name}"

    def _mend_all(self) -> str:
        self._cluster.mend()
        self._cluster.traffic.read_all()
        return "mend all"

    def _replace_disk(self) -> str | None:
        if self._cluster.shape.copies == 1:
            return None
        self._cluster.replace_disk(store := self._listed())
        return f"replace-disk {store.name}"

    def _restart(self) -> str:
        replica = self._cluster.replicas[0]
        replica.kill()
        replica.start()
        return f"restart {replica.name}"

    def _grow(self) -> str | None:
        cluster = self._cluster
        spare = [it for it in cluster.stores if it not in (*cluster.members, *cluster.draining)]
        if not spare:
            return None
        cluster.join(store := self._random.choice(spare))
        return f"grow {store.name}"

    def _drain(self) -> str | None:
        cluster = self._cluster
        if len(cluster.members) <= cluster.shape.copies + cluster.shape.short_record:
            return None
        if len(cluster.draining) == _MAX_DRAINING:
            return None
        cluster.members.remove(store := self._random.choice(cluster.members))
        cluster.draining.append(store)
        cluster.apply()
        return f"drain {store.name}"

    def _undrain(self) -> str | None:
        if not self._cluster.draining:
            return None
        self._cluster.members.append(store := self._cluster.draining.pop())
        self._cluster.apply()
        return f"undrain {store.name}"

    def _remove(self) -> str | None:
        if not (names := " ".join(it.name for it in self._cluster.draining)):
            return None
        self._cluster.remove_drained()
        return f"remove {names}"
