"""Upstreams: a start, a reload, a scrape, probing and a mass failure."""

from pathlib import Path

from harness.fetch import Address
from tools import metrics
from tools.errors import ToolError
from tools.process import scratch_dir

from . import upstreams
from .proxy import Proxy, Settings
from .results import MIB, Figures, Round

_SCRAPES = 5
# A whole number of default intervals.
_PROBING_SECONDS = 6
_PROBING_ROW = "probing, CPU ms a second"


def upstream_costs(binary: Path, count: int) -> Round:
    upkeep = _upkeep(binary, count)
    half, both = (_probing(binary, count, halves_killed) for halves_killed in (1, 2))
    probing = {_PROBING_ROW: (half[_PROBING_ROW] + both[_PROBING_ROW]) / 2}
    return Round(upkeep | half | both | probing)


def _without_probes(addresses: list[Address]) -> Settings:
    return {"health": "off", "upstreams": addresses}


def _upkeep(binary: Path, count: int) -> Figures:
    """With probes off, since they would drown the rest."""
    with (
        upstreams.serve(count) as (addresses, _),
        scratch_dir() as folder,
        Proxy(binary, folder, _without_probes(addresses)) as proxy,
    ):
        proxy.wait_until_serving()
        proxy.wait_until_idle()
        started, resident = proxy.cpu_seconds(), proxy.resident_bytes()
        proxy.configure(_without_probes(addresses[1:]))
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
        "resident MiB after start": resident / MIB,
    }


def _probing(binary: Path, count: int, halves_killed: int) -> Figures:
    with (
        upstreams.serve(count) as (addresses, halves),
        scratch_dir() as folder,
        Proxy(binary, folder, {"upstreams": addresses}) as proxy,
    ):
        proxy.wait_until_serving()
        proxy.wait_until_up(count)
        changes = proxy.ring_changes()
        rate = proxy.cpu_rate(_PROBING_SECONDS)
        if proxy.ring_changes() != changes:
            raise ToolError("probes failed while every upstream was running")

        for half in halves[:halves_killed]:
            half.kill()
        proxy.wait_until_up(count - halves_killed * count // 2)
        proxy.wait_until(lambda: proxy.ring_changes() > changes, "the ring to change")
        failing = "half" if halves_killed == 1 else "all"
        return {
            _PROBING_ROW: 1000 * rate,
            f"rebuilds when {failing} fail": proxy.ring_changes() - changes,
        }
