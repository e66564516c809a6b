"""Takes the steady replica to its high-water marks, which would otherwise pass for growth.

A worker's heap grows by megabytes the first time that several large bodies meet in it, most of all
in an HTTP/2 pool, which keeps uploads in case it must repeat them. Left to chance, that comes late.
"""

from concurrent.futures import ThreadPoolExecutor
from random import Random

from .access_log import AccessLogs
from .client import Client
from .cluster import Cluster
from .door import Door
from .message import Order, Pool
from .tally import Sent, Tally
from .visits import LARGE_BYTES

_CLIENTS = 4
_VISITS = 8
_RELOADS = 10


def warm_up(cluster: Cluster, logs: AccessLogs, seed: int, tally: Tally) -> None:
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
    for _ in range(_RELOADS):
        cluster.steady.server.wait_until(cluster.steady.reload, "a reload")
