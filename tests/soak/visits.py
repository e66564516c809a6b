"""The ordinary visits. Each is one connection's life, and outlasts its replica's readiness."""

import contextlib
import time
from http.client import HTTPConnection

from .client import Client, due_body, expect
from .door import Door
from .http2 import Http2
from .message import Order, Pool, fill
from .sockets import reset_on_close
from .tally import Logged, Sent

# ringway repeats a request that was sent only if its body is at most 64 KiB.
_SMALL_BYTES = 16_000
LARGE_BYTES = 2 << 20
_DISCOVERED_SHARE = 0.15


def keep_alive(client: Client, door: Door) -> None:
    with door.connect() as connection:
        for _ in range(client.random.randint(2, 200)):
            _small(client, door, connection)
            if connection.sock is None or not client.pause():
                return


def one_request(client: Client, door: Door) -> None:
    with door.connect() as connection:
        _small(client, door, connection)


def large(client: Client, door: Door) -> None:
    size = client.random.randint(LARGE_BYTES // 16, LARGE_BYTES)
    pool = _sometimes_discovered(client, Pool.BULK)
    with door.connect() as connection:
        if client.random.random() < 0.5:
            client.exchange(door, connection, "GET", Order(pool, client.token(), size))
        else:
            client.exchange(door, connection, "PUT", Order(pool, client.token()), size)
    client.tally.count(Sent.LARGE)


def streamed(client: Client, door: Door) -> None:
    pool = _sometimes_discovered(client, Pool.BULK)
    order = Order(pool, client.token(), 100_000, pieces=10, pause_ms=30)
    with door.connect() as connection:
        client.exchange(door, connection, client.random.choice(["PUT", "POST"]), order, 100_000)
    client.tally.count(Sent.STREAMED)


def http2(client: Client, door: Door) -> None:
    with contextlib.closing(Http2(door)) as connection:
        for _ in range(client.random.randint(1, 50)):
            orders = [_small_order(client) for _ in range(4)]
            bodies = connection.get_all([(it.target, client.key()) for it in orders])
            for order, body in zip(orders, bodies, strict=True):
                expect(body, due_body(door, order))
                client.report(door, order, Logged.WHOLE)
            client.tally.count(Sent.HTTP2, len(orders))
            if connection.going_away or not client.pause():
                return


def tunnel(client: Client, door: Door) -> None:
    head = client.head("GET", f"/{Pool.BULK}", {"Connection": "upgrade", "Upgrade": "echo"})
    with door.dial() as peer, peer.makefile("rb") as reader:
        peer.sendall(head)
        expect(reader.readline()[:12], b"HTTP/1.1 101")
        while reader.readline().strip():
            pass
        for _ in range(client.random.randint(1, 20)):
            data = fill(client.token(), 1000)
            peer.sendall(data)
            expect(reader.read(len(data)), data)
            client.pause()
    client.tally.count(Sent.TUNNEL)


def leave(client: Client, door: Door) -> None:
    """Goes mid-upload, before the response or in the middle of it, by FIN or by RST."""
    random = client.random
    pool = _sometimes_discovered(client, Pool.BULK)
    order = Order(pool, client.token(), 100_000, random.choice([1, 10]), 30)
    promised = random.choice([1000, 1000, 2000])
    head = client.head("POST", order.target, {"Content-Length": str(promised)})
    with door.dial() as peer:
        peer.sendall(head + bytes(1000))
        time.sleep(random.uniform(0, 0.06))
        if random.random() < 0.5:
            reset_on_close(peer)
    client.tally.count(Sent.ABANDONED)


def _small(client: Client, door: Door, connection: HTTPConnection) -> None:
    kind = client.random.choice([Sent.GET, Sent.GET, Sent.PUT, Sent.POST])
    size = 0 if kind is Sent.GET else client.random.randint(1, _SMALL_BYTES)
    client.exchange(door, connection, kind.name, _small_order(client), size)
    client.tally.count(kind)


def _small_order(client: Client) -> Order:
    # The pauses leave requests in flight for a kill to hit.
    size, pause = client.random.randint(100, _SMALL_BYTES), client.random.choice([0, 0, 5, 50])
    return Order(_sometimes_discovered(client, Pool.DEFAULT), client.token(), size, pause_ms=pause)


def _sometimes_discovered(client: Client, usual: Pool) -> Pool:
    return Pool.DISCOVERED if client.random.random() < _DISCOVERED_SHARE else usual
