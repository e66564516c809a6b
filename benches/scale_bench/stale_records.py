"""Records of the writes that one node has missed: making them, and restarting with their file."""

import contextlib
import socket
from collections.abc import Iterator
from functools import partial
from http import HTTPMethod
from pathlib import Path

from harness import origin
from harness.fetch import Address
from harness.workloads import Workload
from tools.ports import LOOPBACK
from tools.process import scratch_dir

from . import limits, numbered
from .proxy import Proxy, Settings
from .results import MIB, Round

_LIMIT = "max_stale_keys"
_RECORDS = "ringway_upstream_stale_keys"
_WHOLLY_STALE = "ringway_upstream_stale"
_PREFIX = "/key-"
# These pay for connections and threads. The heap goes on settling for much longer, which
# overstates a record's bytes at the smaller size.
_WARM_UP_KEYS = 1_000


def measure(binary: Path, count: int) -> Round:
    with (
        origin.serve(Workload("stale", "", upstreams=1)) as served,
        _dead_node() as dead,
        scratch_dir() as folder,
    ):
        # With as many copies as nodes, the dead one misses every key.
        settings: Settings = {
            "key": "path",
            "replicate": {"copies": 2},
            "state_dir": "state",
            _LIMIT: count,
            "upstreams": [*served.upstreams, dead],
        }
        with Proxy(binary, folder, settings) as proxy:
            proxy.wait_until_serving()
            proxy.wait_until_up(1)
            write = partial(numbered.send, proxy.listen, HTTPMethod.PUT, _PREFIX)
            write(range(_WARM_UP_KEYS))
            proxy.wait_until_idle()
            empty = proxy.resident_bytes()

            keys = range(_WARM_UP_KEYS, count)
            writing = proxy.cpu_seconds_during(lambda: write(keys))
            proxy.expect_metric(_RECORDS, count, upstream=str(dead))
            proxy.wait_until_idle()
            full = proxy.resident_bytes()
        file_bytes = (folder / "state" / "default.stale").stat().st_size

        with Proxy(binary, folder, settings) as proxy:
            restart_seconds = proxy.wait_until_serving()
            restart_cpu, restarted = proxy.cpu_seconds(), proxy.resident_bytes()
            proxy.expect_metric(_RECORDS, count, upstream=str(dead))
            proxy.expect_metric(_WHOLLY_STALE, 0)
            proxy.wait_until_up(1)

            refusal = limits.served_but_logged(proxy, _LIMIT, HTTPMethod.PUT, f"{_PREFIX}{count}")
            with limits.going_past(_LIMIT):
                proxy.expect_metric(_WHOLLY_STALE, 1, upstream=str(dead))
                proxy.expect_metric(_RECORDS, 0)
    figures = {
        "CPU µs a write": 1e6 * writing / len(keys),
        "resident MiB when full": full / MIB,
        "bytes a record": (full - empty) / len(keys),
        "file, MiB": file_bytes / MIB,
        "restart, ms": 1000 * restart_seconds,
        "restart, CPU ms": 1000 * restart_cpu,
        "resident MiB after restart": restarted / MIB,
    }
    return Round(figures, refusal)


@contextlib.contextmanager
def _dead_node() -> Iterator[Address]:
    """Bound but not listening, so that it refuses connections and nothing else takes its port."""
    with socket.socket() as bound:
        bound.bind((LOOPBACK, 0))
        yield Address(*bound.getsockname())
