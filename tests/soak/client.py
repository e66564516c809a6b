"""What every kind of client needs. None of them retries, so every failure is seen."""

import itertools
import socket
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from http import HTTPStatus
from http.client import HTTPConnection, HTTPResponse
from random import Random

from . import header_rules
from .access_log import AccessLogs, Report
from .door import Door
from .fleet import Replica
from .message import (
    KEY_HEADER,
    TRANSPORT_HEADER,
    UPSTREAM_HEADER,
    Order,
    Pool,
    Transport,
    fill,
    split,
)
from .tally import Logged, Reached, Span, Tally

_KEYS = 5000


class BadResponseError(Exception):
    pass


@dataclass
class Client:
    name: str
    random: Random
    tally: Tally
    logs: AccessLogs
    # Waits between requests, and says whether to go on.
    pause: Callable[[], bool] = lambda: True
    is_ready: Callable[[Replica], bool] = Replica.is_ready
    _numbers: Iterator[int] = field(default_factory=itertools.count)

    def token(self) -> str:
        return f"{self.name}-{next(self._numbers)}"

    def key(self) -> str:
        return f"key-{self.random.randrange(_KEYS)}"

    def headers(self) -> dict[str, str]:
        return {**header_rules.FROM_CLIENT, KEY_HEADER: self.key()}

    def head(self, method: str, target: str, fields: dict[str, str] | None = None) -> bytes:
        headers = {"Host": "soak", **self.headers(), **(fields or {})}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"{method} {target} HTTP/1.1\r\n{lines}\r\n".encode()

    def report(self, door: Door, order: Order, outcome: Logged, status: int = 200) -> None:
        self.logs.expect(order.target, Report(outcome, status, door))

    def exchange(
        self, door: Door, connection: HTTPConnection, method: str, order: Order, size: int = 0
    ) -> None:
        """One request with an upload of `size` bytes, and every check on its response."""
        upload = fill(order.token, size)
        body = _slowly(upload, order) if order.pieces > 1 else upload or None
        began = time.monotonic()
        connection.request(method, order.target, body, self.headers())
        response = connection.getresponse()
        received = response.read()
        if (method, order.pool, response.status) == ("POST", Pool.DEFAULT, 502):
            self.tally.lost_posts.append(Span(began, time.monotonic()))
            return
        expect_status(response, order.target, HTTPStatus.OK)
        expect(received, due_body(door, order, upload))
        due = header_rules.due_at_client(door.scheme, door.client_ip)
        if (headers := {name: response.getheader(name) for name in due}) != due:
            raise BadResponseError(f"the headers were {headers} in place of {due}")
        self.tally.count(door.entrance)
        self.tally.count(_reached(order, response))
        self.report(door, order, Logged.WHOLE)
        if method == "POST":
            self.tally.acknowledged_posts.append(order.token)


def due_body(door: Door, order: Order, upload: bytes = b"") -> bytes:
    return order.body(header_rules.due_at_origin(door.scheme, door.client_ip), upload)


def read_head(peer: socket.socket) -> HTTPResponse:
    """Takes no byte beyond the head. The socket stays open until the result is closed too."""
    response = HTTPResponse(peer)
    response.fp = response.fp.detach()
    response.begin()
    return response


def expect_status(response: HTTPResponse, target: str, *allowed: HTTPStatus) -> None:
    if response.status not in allowed:
        cause = response.getheader("Proxy-Status")
        raise BadResponseError(f"{target} got {response.status}: {cause}")


def expect(received: bytes, wanted: bytes) -> None:
    if received != wanted:
        raise BadResponseError(
            f"wrong response: {len(received)} bytes, {received[:80]!r}, "
            f"in place of {len(wanted)} bytes, {wanted[:80]!r}"
        )


def _reached(order: Order, response: HTTPResponse) -> Reached:
    transport = response.getheader(TRANSPORT_HEADER, "")
    if order.pool is not Pool.DISCOVERED:
        return Reached[Transport(transport).name]
    if transport != f"HTTP/2.0 https://{response.getheader(UPSTREAM_HEADER)}":
        raise BadResponseError(f"{response.getheader(UPSTREAM_HEADER)} was reached as {transport}")
    return Reached.HTTP2


def _slowly(upload: bytes, order: Order) -> Iterator[bytes]:
    for piece in split(upload, order.pieces):
        yield piece
        time.sleep(order.pause_ms / 1000)
