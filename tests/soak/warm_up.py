"""Takes the steady replica to its high-water marks, which would otherwise pass for growth."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from random import Random

from . import checks
from .access_log import AccessLogs
from .client import Client
from .cluster import Cluster
from .door import Door
from .message import Order, Pool
from .tally import Sent, Tally
from .visits import LARGE_BYTES

_CLIENTS = 4
_VISITS = 8
_RELOADS = 30
# Stores would have to settle, and DNS gives no weights.
_REWEIGHED = [it for it in Pool if it not in (Pool.STORES, Pool.DISCOVERED)]


def rebuild_rings(cluster: Cluster) -> None:
    """Helper threads build them, each with a heap of its own. Call before any traffic."""
    for number in range(_RELOADS):
        weight = 2 + number % 2
        layout = {
            pool: {name: replace(it, weight=weight) for name, it in cluster.plain(pool).items()}
            for pool in _REWEIGHED
        }
        cluster.configure(layout)
        cluster.steady.server.wait_until(cluster.steady.reload, "a reload")
    cluster.restore()
    checks.settle(cluster)


def carry_large_bodies(cluster: Cluster, logs: AccessLogs, seed: int, tally: Tally) -> None:
    """A heap grows by megabytes when several first meet in it, most of all in an HTTP/2 pool."""

    def transfer(name: str) -> None:
        client = Client(name, Random(f"{seed} {name}"), tally, logs)
        for _ in range(_VISITS):
            door = Door.pick(cluster.steady, cluster.authority, client.random)
            with door.connect() as connection:
                order = Order(Pool.DISCOVERED, client.token(), LARGE_BYTES)
                client.exchange(door, connection, "PUT", order, LARGE_BYTES)
            tally.count(Sent.WARM_UP)

    with ThreadPoolExecutor(_CLIENTS) as threads:
        list(threads.map(transfer, (f"w{number}" for number in range(_CLIENTS))))
