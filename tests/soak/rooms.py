"""WebSockets under `close_moved`, which must be closed if their key moves, and only then."""

import base64
import socket
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from http import HTTPStatus
from random import Random

from tools.wait import wait_for

from .client import BadResponseError, Client, expect, expect_status, read_head
from .cluster import Cluster
from .door import Door
from .message import KEY_HEADER, UPSTREAM_HEADER, Order, Pool, fill
from .tally import Closed, Event, Logged, Sent, Tally
from .websocket import NORMAL_CLOSURE, SERVICE_RESTART, Decoder, Frame, Opcode

_ROOMS = [f"room-{number}" for number in range(30)]
_LEAVING_CHANCE = 0.05
_MESSAGE_BYTES = 4000


@dataclass(frozen=True)
class Seat:
    """An open WebSocket."""

    # Its key's owner while nothing drains.
    home: str
    upstream: str


class Rooms:
    def __init__(self, cluster: Cluster, tally: Tally) -> None:
        """Call while the cluster is settled."""
        self._cluster = cluster
        self._tally = tally
        self._homes = {room: cluster.steady.owner(Pool.ROOMS, room) for room in _ROOMS}
        self._seats: dict[str, Seat] = {}
        self._drained: str | None = None
        # By upstream. Between the two, some replica may have it drained.
        self._drains_begun: Counter[str] = Counter()
        self._drains_ended: Counter[str] = Counter()

    def visit(self, client: Client, door: Door) -> None:
        room, order = client.random.choice(_ROOMS), Order(Pool.ROOMS, client.token())
        home = self._homes[room]
        drains_before = self._drains_ended[home]
        with door.dial() as peer:
            seat = self._seats[order.token] = Seat(home, _upgrade(client, peer, order, room))
            try:
                closed = self._chat(client, door, peer, seat)
            finally:
                del self._seats[order.token]
        if closed is Closed.MOVED:
            if self._drains_begun[home] == drains_before:
                raise BadResponseError(f"{room} was closed, though it never left {home}")
            client.report(door, order, Logged.MOVED, HTTPStatus.SWITCHING_PROTOCOLS)
        self._tally.count(closed)
        self._tally.count(Sent.WEBSOCKET)

    def reshape(self, random: Random) -> None:
        """Moves the keys of an upstream that has a WebSocket, and moves them back."""
        seats = wait_for(lambda: list(self._seats.values()), "a WebSocket")
        name = random.choice(seats).home
        self._drains_begun[name] += 1
        self._move(name)
        self._move(None)
        self._drains_ended[name] += 1
        self._tally.count(Event.ROOMS_DRAINED)

    def _move(self, drained: str | None) -> None:
        self._drained = drained
        plain = self._cluster.plain(Pool.ROOMS)
        members = {name: replace(it, drain=name == drained) for name, it in plain.items()}
        self._cluster.apply(Pool.ROOMS, members)
        wait_for(
            lambda: not any(map(self._is_misplaced, list(self._seats.values()))),
            "every WebSocket whose key moved to be closed",
        )

    def _is_misplaced(self, seat: Seat) -> bool:
        return (seat.upstream == seat.home) == (seat.home == self._drained)

    def _chat(self, client: Client, door: Door, peer: socket.socket, seat: Seat) -> Closed:
        random, frames = client.random, _frames(peer)

        def wants_to_leave() -> bool:
            # One that left by itself when it ought to be closed would hide a failure to close it.
            return random.random() < _LEAVING_CHANCE and not self._is_misplaced(seat)

        # A tunnel would hold up its replica's stop.
        while client.pause() and client.is_ready(door.replica) and not wants_to_leave():
            sent = Frame(Opcode.BINARY, fill(client.token(), random.randint(1, _MESSAGE_BYTES)))
            peer.sendall(sent.encode(random.randbytes(4)))
            if (received := next(frames)).opcode is Opcode.CLOSE:
                expect(received.payload[:2], SERVICE_RESTART)
                peer.sendall(received.encode(random.randbytes(4)))
                return Closed.MOVED
            expect(received.payload, sent.payload)
        peer.sendall(Frame(Opcode.CLOSE, NORMAL_CLOSURE).encode(random.randbytes(4)))
        if (status := next(frames).payload[:2]) == SERVICE_RESTART:
            return Closed.MOVED
        expect(status, NORMAL_CLOSURE)
        return Closed.BY_CLIENT


def _upgrade(client: Client, peer: socket.socket, order: Order, room: str) -> str:
    """The name of the upstream."""
    fields = {
        KEY_HEADER: room,
        "Connection": "upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Key": base64.b64encode(client.random.randbytes(16)).decode(),
    }
    peer.sendall(client.head("GET", order.target, fields))
    with read_head(peer) as response:
        expect_status(response, order.target, HTTPStatus.SWITCHING_PROTOCOLS)
        return response.getheader(UPSTREAM_HEADER, "")


def _frames(peer: socket.socket) -> Iterator[Frame]:
    decoder = Decoder()
    while data := peer.recv(1 << 16):
        yield from decoder.feed(data)
    raise BadResponseError("a WebSocket ended with no Close")
