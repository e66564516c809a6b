"""Keys that `hold_keys` keeps: filling the table, and living with it full."""

import statistics
from functools import partial
from http import HTTPMethod
from pathlib import Path

from harness import origin
from harness.workloads import Workload
from tools.process import scratch_dir

from . import limits, numbered
from .proxy import Proxy, Settings
from .results import MIB, Round

_LIMIT = "hold_keys.max"
_GAUGE = "ringway_upstream_held_keys"
_PREFIX = "/key-"
# These pay for connections and buffers, which would otherwise be put down to the keys.
_WARM_UP_KEYS = 2_000
_RESTING_SECONDS = 5
# The median of so many leaves out those that met a sweep of the table.
_REPEATS = 9


def measure(binary: Path, count: int) -> Round:
    with origin.serve(Workload("held", "", upstreams=5)) as served, scratch_dir() as folder:
        grown: Settings = {
            "key": "path",
            "hold_keys": {"max": count},
            "health": "off",
            "upstreams": served.upstreams,
        }
        usual = {**grown, "upstreams": served.upstreams[:-1]}
        with Proxy(binary, folder, usual) as proxy:
            proxy.wait_until_serving()
            hold = partial(numbered.send, proxy.listen, HTTPMethod.GET, _PREFIX)
            hold(range(_WARM_UP_KEYS))
            proxy.wait_until_idle()
            empty = proxy.resident_bytes()

            keys = range(_WARM_UP_KEYS, count)
            filling = proxy.cpu_seconds_during(lambda: hold(keys))
            proxy.expect_metric(_GAUGE, count)
            resting = proxy.cpu_rate(_RESTING_SECONDS)
            full = proxy.resident_bytes()

            scrapes = [proxy.cpu_seconds_during(proxy.scrape) for _ in range(_REPEATS)]
            changes = [
                proxy.cpu_seconds_during(partial(proxy.reload, usual if turn % 2 else grown))
                for turn in range(_REPEATS)
            ]
            proxy.expect_metric("ringway_ring_changes_total", _REPEATS)

            refusal = limits.served_but_logged(proxy, _LIMIT, HTTPMethod.GET, f"{_PREFIX}{count}")
            with limits.going_past(_LIMIT):
                proxy.expect_metric("ringway_unheld_requests_total", 1)
                proxy.expect_metric(_GAUGE, count)
    figures = {
        "filling, CPU µs a request": 1e6 * filling / len(keys),
        "resident MiB when full": full / MIB,
        "bytes a key": (full - empty) / len(keys),
        "at rest, CPU ms a second in all": 1000 * resting,
        "ring change, CPU ms": 1000 * statistics.median(changes),
        "scrape, CPU ms": 1000 * statistics.median(scrapes),
    }
    return Round(figures, refusal)
