"""Visits whose responses are cut, which the access log must not call successes."""

import contextlib
import time
from http import HTTPStatus
from http.client import IncompleteRead

from .client import BadResponseError, Client, due_body, expect, expect_status, read_head
from .door import Door, Intake
from .http2 import Http2, StreamResetError
from .message import Ending, Order, Pool
from .sockets import reset_on_close
from .tally import Logged, Sent

# More than a client's buffer holds. Some fit in the proxy's, where they may look as if sent.
_UNREAD_BYTES = (512 << 10, 2 << 20)
_HTTP2_SHARE = 0.3


def cut_by_origin(client: Client, door: Door) -> None:
    random = client.random
    ending = random.choice([Ending.CLOSE, Ending.RESET])
    size, pieces = random.randint(1000, 100_000), random.choice([1, 4])
    order = Order(Pool.FRAGILE, client.token(), size, pieces, 5, ending)
    read = _breaks_over_http2 if random.random() < _HTTP2_SHARE else _breaks_over_http1
    if not read(client, door, order):
        raise BadResponseError(f"{order.target} looked whole")
    client.report(door, order, Logged.CUT_BY_ORIGIN)
    client.tally.count(Sent.CUT_BY_ORIGIN)


def cut_by_client(client: Client, door: Door) -> None:
    order = Order(Pool.BULK, client.token(), client.random.randint(*_UNREAD_BYTES))
    linger = client.random.uniform(0, 0.1)
    if client.random.random() < _HTTP2_SHARE:
        with contextlib.closing(Http2(door)) as connection:
            connection.begin(order.target, client.key())
            time.sleep(linger)
    else:
        with door.dial(intake=Intake.NARROW) as peer:
            peer.sendall(client.head("GET", order.target))
            with read_head(peer) as response:
                expect_status(response, order.target, HTTPStatus.OK)
            _expect_start(peer.recv(1000), door, order)
            time.sleep(linger)
            reset_on_close(peer)
    client.report(door, order, Logged.CUT_BY_CLIENT)
    client.tally.count(Sent.CUT_BY_CLIENT)


def _expect_start(received: bytes, door: Door, order: Order) -> None:
    expect(received, due_body(door, order)[: len(received)])


def _breaks_over_http1(client: Client, door: Door, order: Order) -> bool:
    with door.connect() as connection:
        connection.request("GET", order.target, headers=client.headers())
        with connection.getresponse() as response:
            expect_status(response, order.target, HTTPStatus.OK)
            try:
                response.read()
            except IncompleteRead as cut:
                _expect_start(cut.partial, door, order)
                return True
    return False


def _breaks_over_http2(client: Client, door: Door, order: Order) -> bool:
    with contextlib.closing(Http2(door)) as connection:
        try:
            connection.get_all([(order.target, client.key())])
        except StreamResetError:
            return True
    return False
