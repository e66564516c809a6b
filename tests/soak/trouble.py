"""What is done to the cluster: four series of events that overlap, each with its own seed."""

import itertools
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from random import Random

from .cluster import Cluster
from .message import BULK, DEFAULT
from .tally import Tally


class Trouble:
    def __init__(self, cluster: Cluster, seed: int, tally: Tally) -> None:
        self._cluster = cluster
        self._tally = tally
        acts = (self._kill_upstream, self._stop_upstream, self._change_config, self._roll_next)
        self._acts = {act: Random(f"{seed} {act.__name__}") for act in acts}
        self._turns = itertools.cycle(it for it in cluster.replicas if it is not cluster.steady)
        self._guests = (f"guest-{number}" for number in itertools.count())

    def make(self, seconds: float) -> None:
        """Returns with every process running again."""
        over = threading.Event()

        def repeat(act: Callable[[Random], None], random: Random) -> None:
            while not over.wait(random.uniform(0.5, 2.5)):
                act(random)

        with ThreadPoolExecutor(len(self._acts)) as threads:
            try:
                jobs = [threads.submit(repeat, *it) for it in self._acts.items()]
                time.sleep(seconds)
            finally:
                over.set()
        for job in jobs:
            job.result()

    def _roll_next(self, _random: Random) -> None:
        replica = next(self._turns)
        replica.stop()
        replica.start()
        self._tally.event("replicas restarted")

    def _kill_upstream(self, random: Random) -> None:
        upstream = random.choice(self._cluster.pools[DEFAULT])
        upstream.server.check_running()
        began = time.monotonic()
        upstream.kill()
        self._tally.kills.append((began, time.monotonic()))
        # Sometimes back before the probes notice, and sometimes not.
        time.sleep(random.uniform(0, 2))
        upstream.start()
        self._tally.event("upstreams killed")

    def _stop_upstream(self, random: Random) -> None:
        upstream = random.choice(self._cluster.pools[BULK])
        upstream.stop()
        upstream.start()
        self._tally.event("upstreams stopped")

    def _change_config(self, random: Random) -> None:
        cluster, steady = self._cluster, self._cluster.steady
        if random.random() < 0.2:
            # Only here, since a replica that restarted on this file would not come up.
            steady.configure({"upstreems": []})
            steady.server.wait_until(lambda: steady.status()["config_error"], "a config error")
            self._tally.event("bad configs")
        layout = cluster.plain_layout()
        for entries in layout.values():
            random.choice(list(entries.values()))["weight"] = random.randint(1, 3)
        name = random.choice(list(layout[DEFAULT]))
        if random.random() < 0.5:
            del layout[DEFAULT][name]
        else:
            layout[DEFAULT][name]["drain"] = True
        # A new name each time, so that whatever is kept for a removed upstream piles up.
        guest = {"address": str(cluster.spare.address), "weight": 1}
        layout[DEFAULT][next(self._guests)] = guest
        cluster.configure(layout)
        if random.random() < 0.5:
            steady.server.send_signal(signal.SIGHUP)
        steady.server.wait_until(lambda: cluster.has_loaded(steady), "the new config")
        self._tally.event("config changes")
