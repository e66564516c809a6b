"""Client threads, behind a stand-in for a load balancer that follows /readyz."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http.client import HTTPException
from random import Random

from tools.errors import ToolError

from . import cuts, stalls, visits
from .client import BadResponseError, Client
from .cluster import Cluster
from .door import Door
from .features import Features
from .tally import Tally

_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Crowd:
    visit: Callable[[Client, Door], None]
    clients: int
    mean_pause: float


def _mix(features: Features) -> list[Crowd]:
    return [
        Crowd(visits.keep_alive, 8, 0.04),
        Crowd(visits.one_request, 2, 0.04),
        Crowd(visits.http2, 2, 0.1),
        Crowd(visits.large, 1, 0.3),
        Crowd(visits.streamed, 2, 0.1),
        Crowd(visits.tunnel, 2, 0.05),
        Crowd(visits.leave, 1, 0.1),
        Crowd(features.sessions.visit, 1, 0.04),
        Crowd(features.rooms.visit, 4, 0.15),
        Crowd(features.storage.visit, 2, 0.05),
        Crowd(cuts.cut_by_origin, 1, 0.3),
        Crowd(cuts.cut_by_client, 1, 0.4),
        Crowd(stalls.stall_in_head, 1, 0.5),
        Crowd(stalls.stall_in_upload, 1, 0.5),
        Crowd(stalls.stall_in_reading, 1, 0.5),
    ]


class Traffic:
    def __init__(self, cluster: Cluster, features: Features, seed: int, tally: Tally) -> None:
        self._cluster = cluster
        self._features = features
        self._ready = cluster.replicas
        self._seed = seed
        self._tally = tally
        self._done = threading.Event()

    @contextlib.contextmanager
    def flowing(self) -> Iterator[None]:
        clients = [crowd for crowd in _mix(self._features) for _ in range(crowd.clients)]
        with ThreadPoolExecutor(len(clients) + 1) as threads:
            try:
                jobs = [threads.submit(self._follow_readiness)]
                jobs += [threads.submit(self._client, *it) for it in enumerate(clients)]
                yield
            finally:
                self._done.set()
        for job in jobs:
            job.result()

    def _follow_readiness(self) -> None:
        while not self._done.wait(_POLL_SECONDS):
            if ready := [replica for replica in self._cluster.replicas if replica.is_ready()]:
                self._ready = ready
            else:
                self._tally.problem("no replica is ready")

    def _client(self, number: int, crowd: Crowd) -> None:
        random = Random(f"{self._seed} client {number}")

        def pause() -> bool:
            return not self._done.wait(random.uniform(0, 2 * crowd.mean_pause))

        logs = self._features.logs
        client = Client(f"c{number}", random, self._tally, logs, pause, lambda r: r in self._ready)
        while pause():
            door = Door.pick(random.choice(self._ready), self._cluster.authority, random)
            try:
                crowd.visit(client, door)
            except (BadResponseError, HTTPException, OSError, ToolError) as error:
                self._tally.problem(f"{crowd.visit.__qualname__} at {door}: {error!r}")
