"""The replicated pool, held to what docs/stateful.md promises of several replicas.

That is growth and drains under `settle`, while no store fails. So none is made to.
"""

import itertools
import time
from dataclasses import replace
from http import HTTPStatus
from http.client import HTTPConnection
from random import Random

from history.promise import BrokenPromiseError, Key
from tools.ports import LOOPBACK
from tools.wait import wait_for

from .client import BadResponseError, Client, expect_status
from .cluster import Cluster
from .door import Door
from .fleet import Replica
from .message import Pool
from .settings import COPIES, SETTLE_SECONDS, Entry, Members
from .tally import Entrance, Event, Sent, Span, Tally

_KEYS = 32
_WRITE_SHARE = 0.3
_DELETE_SHARE = 0.25


class Storage:
    def __init__(self, cluster: Cluster, tally: Tally) -> None:
        self._cluster = cluster
        self._tally = tally
        self._keys = [Key(f"/{Pool.STORES}/{number}") for number in range(_KEYS)]
        self._newcomers = (f"newcomer-{number}" for number in itertools.count())
        self._old_reads: list[tuple[Span, str]] = []
        # From a change that took longer than `settle` to reach every replica, until the rewrite.
        self.unpromised: list[Span] = []

    def visit(self, client: Client, door: Door) -> None:
        random = client.random
        with door.connect() as connection:
            for _ in range(random.randint(1, 5)):
                # Low numbers are busy, and the others go unwritten through a change.
                key = self._keys[int(random.random() ** 3 * _KEYS)]
                if random.random() < _WRITE_SHARE:
                    self._write(connection, key, random)
                else:
                    self._read(connection, key)
                if connection.sock is None or not client.pause():
                    return

    def reshape(self, random: Random) -> None:
        """Grows by an empty store, drains it and removes it."""
        cluster, newcomer = self._cluster, next(self._newcomers)
        plain, entry = cluster.plain(Pool.STORES), Entry(cluster.spare_store.address)
        cluster.spare_store.empty()
        self._change({**plain, newcomer: entry}, Event.STORE_JOINED, random)
        self._change({**plain, newcomer: replace(entry, drain=True)}, Event.STORE_DRAINED, random)
        self._change(plain, Event.STORE_REMOVED, random)

    def rewrite(self, random: Random) -> None:
        """Reads each key, and gives it a new value."""
        door = Door(self._cluster.steady, Entrance.TCP, LOOPBACK, self._cluster.authority)
        with door.connect() as connection:
            for key in self._keys:
                self._read(connection, key)
                self._write(connection, key, random)

    def check(self) -> None:
        for read, text in self._old_reads:
            if not any(map(read.overlaps, self.unpromised)):
                self._tally.problem(text)

    def _change(self, members: Members, event: Event, random: Random) -> None:
        cluster = self._cluster
        with cluster.restarting:
            with cluster.editing:
                began = time.monotonic()
                cluster.apply(Pool.STORES, members)
                lag = time.monotonic() - began
            wait_for(lambda: not any(map(_is_settling, cluster.replicas)), "the stores to settle")
        self.rewrite(random)
        if lag < SETTLE_SECONDS:
            self._tally.count(event)
        else:
            self.unpromised.append(Span(began, time.monotonic()))

    def _read(self, connection: HTTPConnection, key: Key) -> None:
        began, acknowledged = time.monotonic(), key.last_acknowledged
        connection.request("GET", key.path)
        response = connection.getresponse()
        value = response.read().decode()
        expect_status(response, key.path, HTTPStatus.OK, HTTPStatus.NOT_FOUND)
        try:
            key.check(value if response.status == HTTPStatus.OK else None, acknowledged)
        except BrokenPromiseError as error:
            # Whether the promise applied is known only once the change is over.
            self._old_reads.append((Span(began, time.monotonic()), str(error)))
        self._tally.count(Sent.STORE_READ)

    def _write(self, connection: HTTPConnection, key: Key, random: Random) -> None:
        deletes = random.random() < _DELETE_SHARE
        with key.writing:
            connection.request(
                "DELETE" if deletes else "PUT", key.path, key.begin_write(deletes=deletes)
            )
            response = connection.getresponse()
            response.read()
            absent = [HTTPStatus.NOT_FOUND] if deletes else []
            expect_status(response, key.path, HTTPStatus.NO_CONTENT, *absent)
            key.acknowledge()
        if (copies := int(response.getheader("X-Ringway-Copies", "0"))) < COPIES:
            raise BadResponseError(f"{key.path} got {copies} copies, though no store failed")
        self._tally.count(Sent.STORE_DELETE if deletes else Sent.STORE_WRITE)


def _is_settling(replica: Replica) -> bool:
    # Asking without a pause would take much of a slow machine.
    time.sleep(0.1)
    return any(pool["settling"] for pool in replica.status()["pools"])
