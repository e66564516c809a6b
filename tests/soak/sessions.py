"""Tagged sessions, which must last as long as their upstream is configured."""

import itertools
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from http import HTTPStatus
from http.client import HTTPResponse
from random import Random

from tools.wait import wait_for

from .client import BadResponseError, Client, expect, expect_status
from .cluster import Cluster
from .door import Door
from .fleet import Replica
from .message import SESSION_FIELD, UPSTREAM_HEADER, Order, Pool
from .settings import Entry
from .tally import Event, Kept, Logged, Sent, Tally

_OPEN_SESSIONS = 30
_NEW_SHARE = 0.25
_USE_SECONDS = 60
_OUTLIVED = {
    Event.CONFIG_CHANGED: Kept.RELOAD,
    Event.SESSIONS_GREW: Kept.GROWTH,
    Event.REPLICA_RESTARTED: Kept.RESTART,
}


@dataclass(frozen=True)
class Session:
    tagged_id: str
    token: str
    upstream: str
    replica: Replica
    events_before: Mapping[Event, int]


class Sessions:
    """One thread may `visit`, and another `reshape`."""

    def __init__(self, cluster: Cluster, tally: Tally) -> None:
        self._cluster = cluster
        self._tally = tally
        self._plain = cluster.plain(Pool.SESSIONS)
        self._open: list[Session] = []
        self._draining: set[str] = set()
        self._newcomers = (f"newcomer-{number}" for number in itertools.count())

    def visit(self, client: Client, door: Door) -> None:
        self._open = [it for it in self._open if self._is_configured(it)]
        if len(self._open) < _OPEN_SESSIONS:
            self._open.append(self._begin(client, door))
        elif client.random.random() < _NEW_SHARE:
            # Mostly the young make way, so that some sessions grow old.
            del self._open[-1 - int(client.random.random() ** 4 * _OPEN_SESSIONS)]
            self._open.append(self._begin(client, door))
        else:
            self._resume(client, door, client.random.choice(self._open))

    def reshape(self, random: Random) -> None:
        """Scales out and in again, as docs/scaling.md says to."""
        cluster, newcomer = self._cluster, next(self._newcomers)
        # Heavy, so that it soon has sessions.
        entry = Entry(cluster.spare_address, weight=3)
        # A replica cannot follow a tag to an upstream that it has not heard of.
        cluster.apply(Pool.SESSIONS, {**self._plain, newcomer: replace(entry, drain=True)})
        members = {**self._plain, newcomer: entry}
        cluster.apply(Pool.SESSIONS, members)
        self._tally.count(Event.SESSIONS_GREW)
        self._wait_for_more(Kept.NEWCOMER)

        leaving = {newcomer, *random.sample(list(self._plain), 2)}
        drained = {name: replace(it, drain=name in leaving) for name, it in members.items()}
        cluster.apply(Pool.SESSIONS, drained)
        self._draining = leaving
        self._tally.count(Event.SESSIONS_DRAINED)
        self._wait_for_more(Kept.DRAINING, 3)
        self._draining = set()
        cluster.apply(Pool.SESSIONS, self._plain)

    def _wait_for_more(self, kind: Kept, more: int = 1) -> None:
        goal = self._tally.counts[kind] + more
        wait_for(lambda: self._tally.counts[kind] >= goal, f"a session {kind.value}", _USE_SECONDS)

    def _is_configured(self, session: Session) -> bool:
        # The layout changes before any file does, and no name comes back.
        return session.upstream in self._cluster.layout[Pool.SESSIONS]

    def _begin(self, client: Client, door: Door) -> Session:
        order = Order(Pool.SESSIONS, client.token())
        response, body = _get(client, door, order)
        expect_status(response, order.target, HTTPStatus.OK)
        self._tally.count(Sent.SESSION_OPENED)
        upstream = response.getheader(UPSTREAM_HEADER, "")
        events = {it: self._tally.counts[it] for it in _OUTLIVED}
        return Session(json.loads(body)[SESSION_FIELD], order.token, upstream, door.replica, events)

    def _resume(self, client: Client, door: Door, session: Session) -> None:
        kept = [
            kind
            for event, kind in _OUTLIVED.items()
            if self._tally.counts[event] > session.events_before[event]
        ]
        kept += [Kept.DRAINING] if session.upstream in self._draining else []
        kept += [Kept.NEWCOMER] if session.upstream not in self._plain else []
        kept += [Kept.OTHER_REPLICA] if session.replica is not door.replica else []
        order = Order(Pool.SESSIONS, client.token())
        response, body = _get(client, door, order, f"?{SESSION_FIELD}={session.tagged_id}")
        expect_status(response, order.target, HTTPStatus.OK, HTTPStatus.NOT_FOUND)
        if not self._is_configured(session):
            return
        if response.status == HTTPStatus.NOT_FOUND:
            raise BadResponseError(
                f"a session that {session.upstream} issued through {session.replica.name} was "
                f"lost: it went to {response.getheader(UPSTREAM_HEADER)}"
            )
        # The origin gives back what it got, which would show a tag that was left on.
        expect(body, session.token.encode())
        for kind in (Sent.SESSION_RESUMED, *kept):
            self._tally.count(kind)


def _get(client: Client, door: Door, order: Order, query: str = "") -> tuple[HTTPResponse, bytes]:
    # With a new key each time, only the tag can lead back.
    with door.connect() as connection:
        connection.request("GET", order.target + query, headers=client.headers())
        response = connection.getresponse()
        body = response.read()
    if response.status in (HTTPStatus.OK, HTTPStatus.NOT_FOUND):
        client.report(door, order, Logged.WHOLE, response.status)
    return response, body
