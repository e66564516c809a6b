"""The measurements. Each gives figures by the name of their row."""

import time
from pathlib import Path

from harness.usage import resident_bytes
from tools import metrics
from tools.errors import ToolError
from tools.process import scratch_dir

from . import upstreams
from .proxy import Proxy

Figures = dict[str, float]

_SCRAPES = 5
# A whole number of default intervals.
_PROBING_SECONDS = 6


def upkeep(binary: Path, count: int) -> Figures:
    """With probes off, since they would drown the rest."""
    with (
        upstreams.serve(count) as (addresses, _),
        scratch_dir() as folder,
        Proxy(binary, folder, addresses, probes=False) as proxy,
    ):
        proxy.wait_until_serving()
        proxy.wait_until_idle()
        started, resident = proxy.cpu_seconds(), resident_bytes(proxy.pid)
        proxy.configure(addresses[1:])
        proxy.wait_until_idle()
        reloaded = proxy.cpu_seconds()
        pages = [proxy.scrape() for _ in range(_SCRAPES)]
        scraped = proxy.cpu_seconds()
    samples = metrics.parse(pages[0])
    if metrics.total(samples, "ringway_upstream_weight") != count - 1:
        raise ToolError("the reload was not applied")
    return {
        "start, CPU ms": 1000 * started,
        "reload, CPU ms": 1000 * (reloaded - started),
        "scrape, CPU ms": 1000 * (scraped - reloaded) / _SCRAPES,
        "series": len(samples),
        "resident MiB after start": resident / 2**20,
    }


def probing(binary: Path, count: int, halves_killed: int) -> Figures:
    with (
        upstreams.serve(count) as (addresses, halves),
        scratch_dir() as folder,
        Proxy(binary, folder, addresses, probes=True) as proxy,
    ):
        proxy.wait_until_serving()
        proxy.wait_until_up(count)
        changes = proxy.ring_changes()
        before, began = proxy.cpu_seconds(), time.monotonic()
        time.sleep(_PROBING_SECONDS)
        rate = (proxy.cpu_seconds() - before) / (time.monotonic() - began)
        if proxy.ring_changes() != changes:
            raise ToolError("probes failed while every upstream was running")

        for half in halves[:halves_killed]:
            half.kill()
        proxy.wait_until_up(count - halves_killed * count // 2)
        proxy.wait_until(lambda: proxy.ring_changes() > changes, "the ring to change")
        failing = "half" if halves_killed == 1 else "all"
        return {
            "probing, CPU ms a second": 1000 * rate,
            f"rebuilds when {failing} fail": proxy.ring_changes() - changes,
        }
