"""Client threads, behind a stand-in for a load balancer that follows /readyz."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException
from random import Random

from harness.fetch import Address

from .clients import BadAnswer, Client
from .fleet import Replica
from .tally import Tally

Visit = Callable[[Client, Address], None]

# How many clients of each kind, and their mean pause in seconds.
_MIX: list[tuple[Visit, int, float]] = [
    (Client.keep_alive, 10, 0.04),
    (Client.one_request, 3, 0.04),
    (Client.http2, 2, 0.1),
    (Client.large, 1, 0.3),
    (Client.streamed, 2, 0.1),
    (Client.tunnel, 2, 0.05),
    (Client.leave, 1, 0.1),
]
_POLL_SECONDS = 0.2


class Traffic:
    def __init__(self, replicas: Sequence[Replica], seed: int, tally: Tally) -> None:
        self._replicas = self._ready = replicas
        self._seed = seed
        self._tally = tally
        self._done = threading.Event()

    @contextlib.contextmanager
    def flowing(self) -> Iterator[None]:
        clients = [(visit, pause) for visit, count, pause in _MIX for _ in range(count)]
        with ThreadPoolExecutor(len(clients) + 1) as threads:
            try:
                jobs = [threads.submit(self._follow_readiness)]
                jobs += [threads.submit(self._client, n, *it) for n, it in enumerate(clients)]
                yield
            finally:
                self._done.set()
        for job in jobs:
            job.result()

    def _follow_readiness(self) -> None:
        while not self._done.wait(_POLL_SECONDS):
            if ready := [replica for replica in self._replicas if replica.is_ready()]:
                self._ready = ready
            else:
                self._tally.problem("no replica is ready")

    def _client(self, number: int, visit: Visit, mean_pause: float) -> None:
        random = Random(f"{self._seed} client {number}")

        def pause() -> bool:
            return not self._done.wait(random.uniform(0, 2 * mean_pause))

        client = Client(f"c{number}", random, self._tally, pause)
        while pause():
            replica = random.choice(self._ready)
            try:
                visit(client, replica.address)
            except (BadAnswer, HTTPException, OSError) as error:
                self._tally.problem(f"{visit.__name__} at {replica.name}: {error!r}")
