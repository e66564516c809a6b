"""Every dashboard query and alert, on a real Prometheus that watched two replicas have a bad day.

Both replicas' pool is drained by mistake and then restored. A reload that doubles b's weight is
rejected by the second, so they disagree. Then c dies, and a key gets hot. All along, `draining` and
`spare` are down on purpose, and another pool and another job have traffic that must not show.
In the pool `rooms`, a held key's upstream is replaced, and a tag is forged.
"""

import contextlib
import json
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from typing import Any

import pytest
from pytest import approx
from support import dashboard
from support.nginx import Nginx
from support.pki import Pki
from support.prometheus import SCRAPE_SECONDS, Prometheus
from support.protocols import HTTP1
from support.ringway import Ringway
from support.traffic import KEYED, send, users
from support.websocket_echo import EchoServer
from tools.errors import ToolError
from tools.ports import LOOPBACK, free_port
from websockets import ConnectionClosed
from websockets.sync.client import connect

EJECT_AFTER = 5
KEYLESS = 100
REFUSED = 300
# Prometheus extrapolates a rate by up to a scrape at each end of its window.
SHORTEST_WINDOW = 6
RATE_ERROR = 2 * SCRAPE_SECONDS / SHORTEST_WINDOW
NAMES = ("a", "b", "c", "draining", "spare")
WEIGHT_SHARES = ({"a": 1 / 3, "b": 2 / 3}, {"a": 1 / 2, "b": 1 / 2})
NONE_LOST = dict.fromkeys(
    ["pin signature", "pin unavailable", "tag signature", "tag unavailable", "hold unavailable"], 0
)
NONE_CLOSED = dict.fromkeys(["websocket", "events", "grpc"], 0)


@dataclass
class Day:
    """What the clients and `/api/pools` saw. Lists have an item for each replica."""

    prometheus: Prometheus
    instances: list[str]
    version: str
    start: float
    end: float
    served: list[Counter[str]]
    before: list[dict[str, Any]]
    after: list[dict[str, Any]]

    def fill_in(self, query: str, **chosen: str) -> str:
        window = f"{self.seconds * 1000:.0f}ms"
        variables = {"job": "ringway", "instance": ".+", "pool": "default"}
        times = {"__rate_interval": window, "__range": window, "__interval": window}
        return dashboard.interpolate(query, variables | times | chosen)

    def panel(self, title: str, letter: str = "A", **chosen: str) -> dict[str, float]:
        query = dashboard.targets()[title, letter]["expr"]
        return self.prometheus.query(self.fill_in(query, **chosen), self.end)

    @property
    def seconds(self) -> float:
        return self.end - self.start

    @property
    def answers(self) -> int:
        return sum(it.total() for it in self.served) + REFUSED

    def requests(self, name: str) -> int:
        return sum(it[name] for it in self.served)

    def shares(self, name: str) -> list[float]:
        return [share(pool, name) for pool in self.after]


def share(pool: Mapping[str, Any], name: str) -> float:
    return next(it["share"] for it in pool["upstreams"] if it["name"] == name)


def status(proxy: Ringway) -> dict[str, Any]:
    return json.loads(proxy.admin("/api/pools"))


def default_pool(proxy: Ringway) -> dict[str, Any]:
    return next(pool for pool in status(proxy)["pools"] if pool["name"] == "default")


def owner(proxy: Ringway, key: str) -> str:
    return json.loads(proxy.admin(f"/api/lookup?pool=default&key={key}"))["upstream"]


def eject(proxy: Ringway, name: str) -> Counter[str]:
    """Fails a dead upstream exactly often enough. More requests would race with the new ring."""
    key = next(key for key in users(100) if owner(proxy, key) == name)
    served = send(proxy, [key] * EJECT_AFTER)
    proxy.wait_for_metric("ringway_upstream_healthy", 0, pool="default", upstream=name)
    return served


def move_a_room(proxy: Ringway, pools: dict[str, Any]) -> None:
    url = f"ws://{proxy.address}/rooms"
    with connect(f"{url}?room=1") as room, pytest.raises(ConnectionClosed, match="1012"):
        renamed = {**pools["rooms"]["upstreams"][0], "name": "new"}
        proxy.reload(pools=pools | {"rooms": pools["rooms"] | {"upstreams": [renamed]}})
        room.recv(20)
    for query in ("room=1", "room=1", f"sid=forged_rw1{'A' * 24}"):
        with connect(f"{url}?{query}"):
            pass


@pytest.fixture(scope="module")
def day(binary: Path, pki: Pki, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Day]:
    with contextlib.ExitStack() as stack:
        folder, own = tmp_path_factory.mktemp, stack.enter_context
        steady, doomed = (own(Nginx(folder("nginx"), pki, HTTP1, "")) for _ in range(2))
        steady.wait_until_serving()
        doomed.wait_until_serving()
        nowhere = f"{LOOPBACK}:{free_port()}"

        def upstreams(b_weight: int = 1, drain: bool = False) -> list[dict[str, object]]:
            return [
                {"name": "a", "address": steady.address, "drain": drain},
                {"name": "b", "address": steady.address, "drain": drain, "weight": b_weight},
                {"name": "c", "address": doomed.address, "drain": drain},
                {"name": "draining", "address": nowhere, "drain": True},
                {"name": "spare", "address": nowhere, "weight": 0},
            ]

        pools = {
            "other": {"upstreams": [{"name": "a", "address": steady.address}]},
            "rooms": {
                "key": "query:room",
                "session": "socket.io",
                "hold_keys": "on",
                "close_moved": {"over": "0s"},
                "upstreams": [{"name": "old", "address": f"{LOOPBACK}:{own(EchoServer(pki, HTTP1)).port}"}],
            },
        }
        settings = {
            **KEYED,
            "upstreams": upstreams(),
            # After the first probes only traffic finds a failure, so failures can be counted.
            "health": {"interval": "10m"},
            "eject": {"after": EJECT_AFTER, "for": "10m"},
            "pools": pools,
            "routes": [{"prefix": f"/{name}", "pool": name} for name in pools],
        }
        replicas = [own(Ringway(binary, folder("ringway"), pki, HTTP1, settings)) for _ in range(2)]
        for replica in replicas:
            replica.wait_until_serving()
            replica.wait_for_metric("ringway_upstream_healthy", 3, pool="default")
        first, second = replicas
        instances = [replica.admin_address for replica in replicas]
        jobs = {"ringway": instances, "decoy": instances[:1]}
        prometheus = own(Prometheus(folder("prometheus"), jobs))
        start = prometheus.wait_for_scrapes()
        before = [default_pool(replica) for replica in replicas]

        for replica in replicas:
            replica.reload(upstreams=upstreams(drain=True))
        assert send(first, users(REFUSED)) == {"503": REFUSED}
        prometheus.wait_until(
            lambda: prometheus.query('ALERTS{alertname="RingwayPoolEmpty", job="ringway"}'),
            "the empty pool to be noticed",
        )
        for replica in replicas:
            replica.reload(upstreams=upstreams())

        move_a_room(first, pools)
        first.reload(upstreams=upstreams(b_weight=2))
        with pytest.raises(ToolError, match="gave 400"):
            second.reload(upstreams=upstreams(b_weight=2), retrys=1)
        doomed.stop()
        hot = next(key for key in users(100) if owner(first, key) == "a")
        served = [eject(replica, "c") for replica in replicas]
        served[0] += send(first, users(300) + [hot] * 900)
        served[1] += send(second, users(200) + [""] * KEYLESS)
        assert all(it.keys() == {"a", "b"} for it in served)
        send(first, users(400), "/other")

        time.sleep(max(0, start + SHORTEST_WINDOW - time.time()))
        end = prometheus.wait_for_scrapes()
        after = [default_pool(replica) for replica in replicas]
        version = status(first)["version"]
        yield Day(prometheus, instances, version, start, end, served, before, after)


def near(values: Mapping[str, float]) -> object:
    return approx(values, rel=RATE_ERROR)


@dataclass
class Between:
    low: float
    high: float

    def __eq__(self, value: object) -> bool:
        return isinstance(value, float) and self.low <= value <= self.high


def ring_shares(day: Day) -> object:
    return approx({name: mean(day.shares(name)) for name in NAMES})


def traffic_shares(day: Day) -> object:
    return near({name: day.requests(name) / (day.answers - REFUSED) for name in NAMES})


def ring_against_weights(day: Day) -> object:
    replicas = list(zip(day.after, WEIGHT_SHARES, strict=True))
    return approx({it: mean(share(pool, it) / fair[it] for pool, fair in replicas) for it in "ab"})


def traffic_against_ring(day: Day) -> object:
    def predicted(name: str) -> float:
        replicas = zip(day.after, day.served, strict=True)
        return sum(share(pool, name) * served.total() for pool, served in replicas)

    return near({name: day.requests(name) / predicted(name) for name in "ab"})


def gains(day: Day) -> object:
    return approx({it: mean(day.shares(it)) - share(day.before[0], it) for it in "abc"})


def replica_rows(day: Day) -> object:
    rows = zip(day.after, day.instances, (1, 0), strict=True)
    return {f"{pool['fingerprint']} {at} {day.version}": in_force for pool, at, in_force in rows}


def rerouted(day: Day) -> object:
    none = dict.fromkeys(("overload", "warming", "relay", "stale"), 0)
    return near({"retry": 2 * EJECT_AFTER / day.answers, **none})


# By a panel's title, and then the query's letter if it is not the first.
EXPECTED: dict[str, Callable[[Day], object]] = {
    "Requests": lambda day: near({"": day.answers / day.seconds}),
    "Errors": lambda day: near({"": REFUSED / day.answers}),
    "Upstreams down": lambda _: {"": 1},
    "Different rings": lambda _: {"": 2},
    "Rejected configs": lambda _: {"": 1},
    "Replicas unreachable": lambda _: {"": 0},
    "Shares now": lambda _: approx({"a": 5 / 12, "b": 7 / 12}),
    "Shares now B": ring_shares,
    "Shares now C": traffic_shares,
    "Traffic share": traffic_shares,
    "The ring: ring share ÷ weight share": ring_against_weights,
    "Hot keys: traffic ÷ what the ring predicts": traffic_against_ring,
    "Off the ring now": lambda _: {"c down": 2, "draining draining": 2, "spare weight 0": 2},
    "Down, by replicas that say so": lambda _: {"c": 1},
    "Failed attempts": lambda day: near({"connect c": 2 * EJECT_AFTER / day.seconds}),
    "Keys moved by the last change": lambda day: approx(
        {"": max(pool["changes"][0]["moved"] for pool in day.after)}
    ),
    "Share gained and lost": gains,
    "Ring share": ring_shares,
    "Ring changes": lambda _: {"reload": 3, "health": 1},
    "Replicas": replica_rows,
    "Replicas on each ring": lambda day: {pool["fingerprint"]: 1 for pool in day.after},
    "Disputed ring share": lambda day: approx(
        {name: max(day.shares(name)) - min(day.shares(name)) for name in "ab"}
    ),
    "Rerouted requests": rerouted,
    "Requests with no key": lambda day: near({"": KEYLESS / day.answers}),
    "Requests by how they were routed": lambda day: near(
        dict.fromkeys(["pin", "tag", "hold"], 0)
        | {"key": (day.answers - KEYLESS) / day.seconds, "none": KEYLESS / day.seconds}
    ),
    "Lost sessions": lambda _: NONE_LOST,
    "Streams closed because their key moved": lambda _: NONE_CLOSED,
    "Held keys": lambda _: dict.fromkeys(NAMES, 0),
    "Responses by status": lambda day: near(
        {"200": (day.answers - REFUSED) / day.seconds, "503": REFUSED / day.seconds}
    ),
    "Duration": lambda _: {"": Between(1e-5, 0.1)},
    "Duration B": lambda day: {"": Between(day.panel("Duration")[""], 5)},
    "In flight": lambda _: dict.fromkeys(NAMES, 0),
    "Client connections": lambda day: dict.fromkeys(day.instances, 0),
    "CPU": lambda day: dict.fromkeys(day.instances, Between(0, 2)),
    "Memory": lambda day: dict.fromkeys(day.instances, Between(1e6, 1e9)),
}


@pytest.mark.parametrize(("title", "letter"), dashboard.targets())
def test_a_panel_shows_what_happened(day: Day, title: str, letter: str) -> None:
    expected = EXPECTED[title if letter == "A" else f"{title} {letter}"]
    assert day.panel(title, letter) == expected(day)

    target = dashboard.targets()[title, letter]
    if target["range"]:
        query = day.fill_in(target["expr"], __interval="1s")
        assert day.prometheus.query_range(query, day.start, day.end)


def test_choosing_an_instance_leaves_out_the_other(day: Day) -> None:
    first = day.instances[0]
    shares = {name: share(day.after[0], name) for name in NAMES}
    assert day.panel("Ring share", instance=first) == approx(shares)
    assert day.panel("Different rings", instance=first) == {"": 1}
    assert day.panel("Disputed ring share", instance=first) == {}


def test_a_healthy_pool_shows_nothing_wrong(day: Day) -> None:
    assert day.panel("Upstreams down", pool="other") == {"": 0}
    assert day.panel("Errors", pool="other") == {"": 0}
    assert day.panel("Different rings", pool="other") == {"": 1}
    assert day.panel("Off the ring now", pool="other") == {}


def test_a_pool_with_sessions_shows_what_became_of_them(day: Day) -> None:
    once = 1 / day.seconds
    assert day.panel("Requests by how they were routed", pool="rooms") == near(
        {"key": 2 * once, "hold": once, "none": once, "pin": 0, "tag": 0}
    )
    assert day.panel("Lost sessions", pool="rooms") == near(
        NONE_LOST | {"hold unavailable": once, "tag signature": once}
    )
    closed = day.panel("Streams closed because their key moved", pool="rooms")
    assert closed == near(NONE_CLOSED | {"websocket": once})
    assert day.panel("Held keys", pool="rooms") == {"new": 1, "old": 0}


def test_the_variables_offer_every_job_instance_and_pool(day: Day) -> None:
    offered = {}
    for variable in dashboard.load()["templating"]["list"]:
        if variable["type"] == "query":
            parts = re.fullmatch(r"label_values\((.+), (\w+)\)", day.fill_in(variable["query"]))
            assert parts
            values = day.prometheus.api(f"label/{parts[2]}/values", {"match[]": parts[1]})
            offered[variable["name"]] = sorted(values)
    assert offered == {
        "job": ["decoy", "ringway"],
        "instance": sorted(day.instances),
        "pool": ["default", "other", "rooms"],
    }


def test_the_annotation_marks_each_change_once(day: Day) -> None:
    (annotation,) = dashboard.load()["annotations"]["list"]
    query = day.fill_in(annotation["expr"], instance=day.instances[0], __interval="1s")
    marks = day.prometheus.query_range(query, day.start, day.end + 1)
    assert {cause: sum(counts) for cause, counts in marks.items()} == {"reload": 3, "health": 1}


def test_every_alert_notices_its_part_of_the_day(day: Day) -> None:
    seen = 'group by (alertname, pool, upstream) (max_over_time(ALERTS{job="ringway"}[10m]))'
    assert day.prometheus.query(seen).keys() == {
        "RingwayErrors default",
        "RingwayPoolEmpty default",
        "RingwayReloadFailed",
        "RingwayReplicasDisagree default",
        "RingwayReplicasDisagree rooms",
        "RingwayTrafficFarFromShare default a",
        "RingwayTrafficFarFromShare default b",
        "RingwayUpstreamDown default c",
    }
