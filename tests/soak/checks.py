"""What must hold, beyond each response being right."""

import contextlib
from collections import Counter
from http.client import HTTPConnection

from tools.wait import wait_for

from .cluster import Cluster
from .fleet import Replica
from .message import KEY_HEADER, UPSTREAM_HEADER, Order, Pool
from .tally import HEADINGS, Event, Span, Tally

_KEYS = [f"key-{number}" for number in range(100)]
# How long after a kill the proxy may still take one of its connections for open.
_KILL_SLACK_SECONDS = 0.25


def settle(cluster: Cluster) -> None:
    def is_settled(replica: Replica) -> bool:
        states = {it["state"] for pool in replica.status()["pools"] for it in pool["upstreams"]}
        return states <= {"up", "draining"}

    wait_for(
        lambda: all(cluster.has_loaded(it) and is_settled(it) for it in cluster.replicas),
        "every replica to have the config, and every upstream up",
    )


def agreement(cluster: Cluster, tally: Tally) -> None:
    """By fingerprint, and by where real requests go."""
    settle(cluster)
    rings = [[pool["fingerprint"] for pool in it.status()["pools"]] for it in cluster.replicas]
    if any(ring != rings[0] for ring in rings):
        tally.problem(f"the replicas' fingerprints differ: {rings}")
    for pool in (Pool.DEFAULT, Pool.BULK, Pool.DISCOVERED):
        first, *others = (_owners(replica, pool) for replica in cluster.replicas)
        if None in first or any(owners != first for owners in others):
            tally.problem(f"the replicas send keys to different upstreams in {pool}")
        if pool is Pool.DISCOVERED and set(first) != set(cluster.layout[pool]):
            tally.problem(f"keys go to {set(first)}, but DNS has {set(cluster.layout[pool])}")
    tally.count(Event.AGREEMENT_CHECKED)


def posts(cluster: Cluster, tally: Tally) -> None:
    deliveries = Counter(cluster.ledger.read_text().split())
    if twice := [token for token, count in deliveries.items() if count > 1]:
        tally.problem(f"{len(twice)} POSTs were delivered more than once, such as {twice[0]}")
    if never := [token for token in tally.acknowledged_posts if token not in deliveries]:
        tally.problem(f"{len(never)} POSTs got 200 but were not delivered, such as {never[0]}")
    for post in tally.lost_posts:
        exposed = Span(post.began - _KILL_SLACK_SECONDS, post.ended)
        if not any(map(exposed.overlaps, tally.kills)):
            tally.problem("a POST got 502 though no upstream was killed under it")


def coverage(tally: Tally) -> None:
    """A check that had nothing to look at has shown nothing."""
    for group, heading in HEADINGS.items():
        for kind in group:
            if not tally.counts[kind]:
                tally.problem(f"this never happened: {heading}, {kind.value}")


def _owners(replica: Replica, pool: Pool) -> list[str | None]:
    owners = []
    with contextlib.closing(HTTPConnection(str(replica.address), timeout=15)) as connection:
        for key in _KEYS:
            connection.request("GET", Order(pool, key).target, headers={KEY_HEADER: key})
            response = connection.getresponse()
            response.read()
            owners.append(response.getheader(UPSTREAM_HEADER))
    return owners
