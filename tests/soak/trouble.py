"""What is done to the cluster: series of events that overlap, each with its own seed."""

import itertools
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from random import Random

from . import discovered
from .cluster import Cluster
from .features import Features
from .message import Pool
from .settings import Entry
from .tally import Event, Span, Tally

_SHORT_REST = (0.5, 2.5)
# These reload by the API, and must leave time for the replicas to notice a file by themselves.
_LONG_REST = (3.0, 9.0)
# No replica restarts while the stores change.
_STORES_REST = (20.0, 40.0)


@dataclass(frozen=True)
class Series:
    act: Callable[[Random], None]
    # The least and the most seconds between two acts.
    rest: tuple[float, float] = _SHORT_REST


class Trouble:
    def __init__(self, cluster: Cluster, features: Features, seed: int, tally: Tally) -> None:
        self._cluster = cluster
        self._logs = features.logs
        self._tally = tally
        series = (
            Series(self._kill_upstream),
            Series(self._stop_upstream),
            Series(self._change_config),
            Series(self._roll_next),
            Series(self._change_records),
            Series(features.sessions.reshape, _LONG_REST),
            Series(features.rooms.reshape, _LONG_REST),
            Series(features.storage.reshape, _STORES_REST),
        )
        self._series = {it: Random(f"{seed} {it.act.__qualname__}") for it in series}
        self._turns = itertools.cycle(it for it in cluster.replicas if it is not cluster.steady)
        self._guests = (f"guest-{number}" for number in itertools.count())

    def make(self, seconds: float) -> None:
        """Does every act at least once, and returns with every process running again."""
        over = threading.Event()

        def repeat(series: Series, random: Random) -> None:
            time.sleep(random.uniform(*_SHORT_REST))
            series.act(random)
            while not over.wait(random.uniform(*series.rest)):
                series.act(random)

        with ThreadPoolExecutor(len(self._series)) as threads:
            try:
                jobs = [threads.submit(repeat, *it) for it in self._series.items()]
                time.sleep(seconds)
            finally:
                over.set()
        for job in jobs:
            job.result()

    def _roll_next(self, _random: Random) -> None:
        replica = next(self._turns)
        with self._cluster.restarting:
            replica.stop()
            replica.start()
        self._tally.count(Event.REPLICA_RESTARTED)
        # Only here is no replica about to restart.
        self._logs.rotate()

    def _kill_upstream(self, random: Random) -> None:
        upstream = random.choice(self._cluster.pools[Pool.DEFAULT])
        upstream.server.check_running()
        began = time.monotonic()
        upstream.kill()
        self._tally.kills.append(Span(began, time.monotonic()))
        # Sometimes back before the probes notice, and sometimes not.
        time.sleep(random.uniform(0, 2))
        upstream.start()
        self._tally.count(Event.UPSTREAM_KILLED)

    def _stop_upstream(self, random: Random) -> None:
        upstream = random.choice(self._cluster.pools[Pool.BULK])
        upstream.stop()
        upstream.start()
        self._tally.count(Event.UPSTREAM_STOPPED)

    def _change_records(self, random: Random) -> None:
        cluster, steady = self._cluster, self._cluster.steady
        cluster.publish(random.sample(discovered.HOSTS, random.randint(2, 4)))
        steady.server.wait_until(
            lambda: cluster.has_loaded(steady, [Pool.DISCOVERED]), "the new records"
        )
        self._tally.count(Event.DNS_CHANGED)

    def _change_config(self, random: Random) -> None:
        cluster, steady = self._cluster, self._cluster.steady
        layout = {pool: cluster.plain(pool) for pool in cluster.pools}
        for members in layout.values():
            name = random.choice(list(members))
            members[name] = replace(members[name], weight=random.randint(1, 3))
        members = layout[Pool.DEFAULT]
        name = random.choice(list(members))
        if random.random() < 0.5:
            del members[name]
        else:
            members[name] = replace(members[name], drain=True)
        # A new name each time, so that whatever is kept for a removed upstream piles up.
        members[next(self._guests)] = Entry(cluster.spare_address)
        with cluster.editing:
            if random.random() < 0.2 or not self._tally.counts[Event.BAD_CONFIG]:
                # Only here, since a replica that restarted on this file would not come up.
                steady.configure({"upstreems": []})
                steady.server.wait_until(lambda: steady.status()["config_error"], "a config error")
                self._tally.count(Event.BAD_CONFIG)
            cluster.configure(layout)
        if random.random() < 0.5:
            steady.server.send_signal(signal.SIGHUP)
        steady.server.wait_until(lambda: cluster.has_loaded(steady, list(layout)), "the new config")
        self._tally.count(Event.CONFIG_CHANGED)
