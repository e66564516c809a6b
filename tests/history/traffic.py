"""Clients that write, delete and read without pause, and check every read."""

import contextlib
import http.client
import random
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from http import HTTPStatus

from tools.ports import LOOPBACK
from tools.wait import wait_for

from .promise import Key
from .replica import Replica

_KEYS = 48
_CLIENTS = 3
_WRITE_SHARE = 0.25
_DELETE_SHARE = 0.3
_REFUSED_PAUSE = 0.005


class Client:
    def __init__(self, replicas: Sequence[Replica], seed: str) -> None:
        self.counts: Counter[str] = Counter()
        self._random = random.Random(seed)
        self._connections = [
            http.client.HTTPConnection(LOOPBACK, it.port, timeout=20) for it in replicas
        ]

    def act(self, keys: Sequence[Key]) -> None:
        # Low numbers are busy, and the others go unwritten through several changes.
        if self._random.random() < _WRITE_SHARE:
            key = keys[int(self._random.random() ** 4 * len(keys))]
            self.write(key, deletes=self._random.random() < _DELETE_SHARE)
        else:
            self.read(keys[int(self._random.random() ** 2 * len(keys))])

    def read(self, key: Key) -> bool:
        """False for an error."""
        acknowledged = key.last_acknowledged
        status, body, _ = self._ask("GET", key, None)
        is_result = status in (HTTPStatus.OK, HTTPStatus.NOT_FOUND)
        if is_result:
            key.check(body if status == HTTPStatus.OK else None, acknowledged)
        self.counts["reads checked" if is_result else "reads failed"] += 1
        return is_result

    def write(self, key: Key, *, deletes: bool) -> int:
        """How many copies were acknowledged."""
        with key.writing:
            value = key.begin_write(deletes=deletes)
            status, _, copies = self._ask("DELETE" if deletes else "PUT", key, value)
            is_absent = deletes and status == HTTPStatus.NOT_FOUND
            if not (is_absent or HTTPStatus.OK <= status < HTTPStatus.MULTIPLE_CHOICES):
                self.counts["writes failed"] += 1
                return 0
            key.acknowledge()
            self.counts["writes acknowledged"] += 1
            return copies

    def close(self) -> None:
        for connection in self._connections:
            connection.close()

    def _ask(self, method: str, key: Key, value: str | None) -> tuple[int, str, int]:
        connection = self._random.choice(self._connections)
        try:
            connection.request(method, key.path, value and value.encode())
            response = connection.getresponse()
            copies = int(response.headers.get("X-Ringway-Copies", 0))
            return response.status, response.read().decode(), copies
        except (ConnectionError, http.client.HTTPException):
            connection.close()
            time.sleep(_REFUSED_PAUSE)
            return HTTPStatus.BAD_GATEWAY, "", 0


class Traffic:
    def __init__(self, replicas: Sequence[Replica], seed: int) -> None:
        self._keys = [Key(f"/data/{seed}-{n}") for n in range(_KEYS)]
        self._clients = [Client(replicas, f"{seed}-{n}") for n in range(_CLIENTS)]
        self._operator = Client(replicas, f"{seed}")
        self._running: list[Future[None]] = []
        self._has_ended = threading.Event()
        self._requests = 0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with contextlib.closing(self._operator), ThreadPoolExecutor(_CLIENTS) as threads:
            self._running = [threads.submit(self._run, client) for client in self._clients]
            try:
                yield
            finally:
                self._has_ended.set()
        self.check()

    def _run(self, client: Client) -> None:
        with contextlib.closing(client):
            while not self._has_ended.is_set():
                client.act(self._keys)
                self._requests += 1

    def check(self) -> None:
        for client in self._running:
            if client.done():
                client.result()

    def advance(self, requests: int) -> None:
        goal = self._requests + requests
        wait_for(lambda: self.check() or self._requests >= goal, "the clients to go on")

    def read_all(self) -> None:
        """For a pool that is well, where errors cannot last."""
        for key in self._keys:
            wait_for(lambda key=key: self._operator.read(key), f"{key.path} to be readable")

    def rewrite_all(self, copies: int) -> None:
        for number, key in enumerate(self._keys):
            wait_for(
                lambda key=key, deletes=number % 5 == 0: (
                    self._operator.write(key, deletes=deletes) >= copies
                ),
                f"{key.path} to get {copies} copies",
            )

    def counts(self) -> Counter[str]:
        return sum((it.counts for it in (*self._clients, self._operator)), Counter[str]())
