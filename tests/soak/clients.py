"""The kinds of client. None of them retries, so every failure is seen."""

import contextlib
import itertools
import socket
import struct
import time
from collections.abc import Callable, Iterator
from http.client import HTTPConnection
from random import Random

from harness.fetch import Address

from .http2 import Http2
from .message import BULK, DEFAULT, KEY_HEADER, Order, fill, split
from .tally import Tally

_TIMEOUT_SECONDS = 15
_KEYS = 5000
# ringway repeats a request that was sent only if its body is at most 64 KiB.
_SMALL_BYTES = 16_000
_LARGE_BYTES = 2 << 20


class BadAnswer(Exception):
    pass


class Client:
    """Each public method is one connection's life. It outlasts its replica's readiness."""

    def __init__(self, name: str, random: Random, tally: Tally, pause: Callable[[], bool]) -> None:
        """`pause` waits between requests, and says whether to go on."""
        self._tokens = (f"{name}-{number}" for number in itertools.count())
        self._random = random
        self._tally = tally
        self._pause = pause

    def keep_alive(self, address: Address) -> None:
        with _connect(address) as connection:
            for _ in range(self._random.randint(2, 200)):
                self._small(connection)
                if connection.sock is None or not self._pause():
                    return

    def one_request(self, address: Address) -> None:
        with _connect(address) as connection:
            self._small(connection)

    def large(self, address: Address) -> None:
        size = self._random.randint(_LARGE_BYTES // 16, _LARGE_BYTES)
        with _connect(address) as connection:
            if self._random.random() < 0.5:
                self._exchange(connection, "GET", Order(BULK, next(self._tokens), size))
            else:
                self._exchange(connection, "PUT", Order(BULK, next(self._tokens)), size)
        self._tally.request("large")

    def streamed(self, address: Address) -> None:
        order = Order(BULK, next(self._tokens), 100_000, pieces=10, pause_ms=30)
        with _connect(address) as connection:
            self._exchange(connection, self._random.choice(["PUT", "POST"]), order, 100_000)
        self._tally.request("streamed")

    def http2(self, address: Address) -> None:
        with contextlib.closing(Http2(address, _TIMEOUT_SECONDS)) as connection:
            for _ in range(self._random.randint(1, 50)):
                orders = [self._small_order() for _ in range(4)]
                bodies = connection.get_all([(it.target, self._key()) for it in orders])
                for order, body in zip(orders, bodies, strict=True):
                    _expect(body, order.answer())
                self._tally.request("HTTP/2", len(orders))
                if connection.going_away or not self._pause():
                    return

    def tunnel(self, address: Address) -> None:
        head = self._head("GET", f"/{BULK}", "Connection: upgrade\r\nUpgrade: echo")
        with _dial(address) as peer, peer.makefile("rb") as reader:
            peer.sendall(head)
            _expect(reader.readline()[:12], b"HTTP/1.1 101")
            while reader.readline().strip():
                pass
            for _ in range(self._random.randint(1, 20)):
                data = fill(next(self._tokens), 1000)
                peer.sendall(data)
                _expect(reader.read(len(data)), data)
                self._pause()
        self._tally.request("tunnel")

    def leave(self, address: Address) -> None:
        """Goes mid-upload, before the answer or in the middle of it, by FIN or by RST."""
        order = Order(BULK, next(self._tokens), 100_000, self._random.choice([1, 10]), 30)
        promised = self._random.choice([1000, 1000, 2000])
        head = self._head("POST", order.target, f"Content-Length: {promised}")
        with _dial(address) as peer:
            peer.sendall(head + bytes(1000))
            time.sleep(self._random.uniform(0, 0.06))
            if self._random.random() < 0.5:
                peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._tally.request("abandoned")

    def _small(self, connection: HTTPConnection) -> None:
        method = self._random.choice(["GET", "GET", "PUT", "POST"])
        size = 0 if method == "GET" else self._random.randint(1, _SMALL_BYTES)
        self._exchange(connection, method, self._small_order(), size)
        self._tally.request(method)

    def _small_order(self) -> Order:
        # The pauses leave requests in flight for a kill to hit.
        size, pause = self._random.randint(100, _SMALL_BYTES), self._random.choice([0, 0, 5, 50])
        return Order(DEFAULT, next(self._tokens), size, pause_ms=pause)

    def _exchange(
        self, connection: HTTPConnection, method: str, order: Order, size: int = 0
    ) -> None:
        upload = fill(order.token, size)
        body = _slowly(upload, order) if order.pieces > 1 else upload or None
        began = time.monotonic()
        connection.request(method, order.target, body, {KEY_HEADER: self._key()})
        answer = connection.getresponse()
        received = answer.read()
        if (method, order.pool, answer.status) == ("POST", DEFAULT, 502):
            self._tally.lost_posts.append((began, time.monotonic()))
            return
        if answer.status != 200:
            cause = answer.getheader("Proxy-Status")
            raise BadAnswer(f"{method} {order.target} got {answer.status}: {cause}")
        _expect(received, order.answer(upload))
        if method == "POST":
            self._tally.answered_posts.append(order.token)

    def _key(self) -> str:
        return f"key-{self._random.randrange(_KEYS)}"

    def _head(self, method: str, target: str, fields: str) -> bytes:
        common = f"Host: soak\r\n{KEY_HEADER}: {self._key()}"
        return f"{method} {target} HTTP/1.1\r\n{common}\r\n{fields}\r\n\r\n".encode()


def _connect(address: Address) -> contextlib.closing[HTTPConnection]:
    return contextlib.closing(HTTPConnection(address.host, address.port, timeout=_TIMEOUT_SECONDS))


def _dial(address: Address) -> socket.socket:
    return socket.create_connection((address.host, address.port), _TIMEOUT_SECONDS)


def _slowly(upload: bytes, order: Order) -> Iterator[bytes]:
    for piece in split(upload, order.pieces):
        yield piece
        time.sleep(order.pause_ms / 1000)


def _expect(received: bytes, wanted: bytes) -> None:
    if received != wanted:
        raise BadAnswer(
            f"wrong answer: {len(received)} bytes, {received[:50]!r}, "
            f"in place of {len(wanted)} bytes, {wanted[:50]!r}"
        )
