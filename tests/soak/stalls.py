"""Visits that go silent. ringway must end each, and not before its time."""

import contextlib
import socket
import time
from http import HTTPStatus

from tools.wait import wait_for

from .client import BadResponseError, Client, expect_status, read_head
from .door import TIMEOUT_SECONDS, Door, Intake
from .message import Order, Pool
from .settings import FRAGILE_IDLE_SECONDS, HEADER_TIMEOUT_SECONDS
from .tally import Logged, Sent

# Either side of what the kernel will buffer for the proxy.
_UNREAD_BYTES = (512 << 10, 6 << 20)
# Timers are coarse.
_EARLY_SECONDS = 0.5


def stall_in_head(client: Client, door: Door) -> None:
    order = Order(Pool.FRAGILE, client.token())
    head = client.head("GET", order.target)
    began = time.monotonic()
    with door.dial() as peer:
        peer.sendall(head[: client.random.randrange(1, len(head) - 2)])
        _expect_timeout(peer, order)
    _expect_to_have_lasted(began, HEADER_TIMEOUT_SECONDS)
    client.tally.count(Sent.STALLED_HEAD)


def stall_in_upload(client: Client, door: Door) -> None:
    order = Order(Pool.FRAGILE, client.token())
    began = time.monotonic()
    with door.dial() as peer:
        peer.sendall(client.head("PUT", order.target, {"Content-Length": "2000"}) + bytes(1000))
        _expect_timeout(peer, order)
    _expect_to_have_lasted(began, FRAGILE_IDLE_SECONDS)
    client.report(door, order, Logged.TIMED_OUT, HTTPStatus.REQUEST_TIMEOUT)
    client.tally.count(Sent.STALLED_UPLOAD)


def stall_in_reading(client: Client, door: Door) -> None:
    order = Order(Pool.FRAGILE, client.token(), client.random.randint(*_UNREAD_BYTES))
    began = time.monotonic()
    with door.dial(intake=Intake.NARROW) as peer:
        peer.sendall(client.head("GET", order.target))
        # To look at the socket would be to read.
        what = f"{order.target} to be given up on"
        wait_for(lambda: client.logs.has_line(order.target), what, TIMEOUT_SECONDS)
        _expect_to_have_lasted(began, FRAGILE_IDLE_SECONDS)
        _read_to_end(peer)
    client.report(door, order, Logged.CUT_BY_CLIENT)
    client.tally.count(Sent.STALLED_READING)


def _expect_timeout(peer: socket.socket, order: Order) -> None:
    with read_head(peer) as response:
        expect_status(response, order.target, HTTPStatus.REQUEST_TIMEOUT)
    _read_to_end(peer)


def _read_to_end(peer: socket.socket) -> None:
    with contextlib.suppress(ConnectionResetError):
        while peer.recv(1 << 16):
            pass


def _expect_to_have_lasted(began: float, limit: float) -> None:
    if (lasted := time.monotonic() - began) < limit - _EARLY_SECONDS:
        raise BadResponseError(f"ended after {lasted:.1f} s, though the limit is {limit} s")
