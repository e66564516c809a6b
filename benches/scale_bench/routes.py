"""Routes: loading them, and finding the last."""

from http import HTTPMethod, HTTPStatus
from pathlib import Path

from harness import load, origin
from harness.deployment import Deployment
from harness.fetch import Address
from harness.workloads import KEY_HEADER, Workload
from tools.errors import ToolError
from tools.process import scratch_dir

from . import limits, numbered
from .proxy import Proxy, Settings
from .results import MIB, Refusal, Round

LIMIT = 10_000

# Its load asks only for route 0, which is listed last.
_WORKLOAD = Workload("routes", "", routes=1)
_PREFIX = _WORKLOAD.prefixes[0].removesuffix("0")
_REQUESTS = "ringway_requests_total"
_LOAD_SECONDS = 2


def measure(binary: Path, count: int) -> Round:
    with origin.serve(_WORKLOAD) as served, scratch_dir() as folder:
        settings = _settings(served.upstreams, count)
        with Proxy(binary, folder, settings) as proxy:
            start_seconds = proxy.wait_until_serving()
            proxy.wait_until_idle()
            start, resident = proxy.cpu_seconds(), proxy.resident_bytes()

            # No series counts routes, so each is used once. A missing one would give 404.
            numbered.send(proxy.listen, HTTPMethod.GET, _PREFIX, range(count))
            proxy.expect_metric(_REQUESTS, count - 1, pool="earlier", code="200")
            proxy.expect_metric(_REQUESTS, 1, pool="last", code="200")

            deployment = Deployment(_WORKLOAD, folder, proxy.listen, served.upstreams, None)
            last_route = _cpu_seconds_a_request(proxy, deployment)
            proxy.expect_metric(_REQUESTS, count - 1, pool="earlier")

            reload = proxy.cpu_seconds_during(lambda: proxy.reload({**settings, "retries": 1}))
            # The file's watcher reads it again, which the next reload would have to wait for.
            proxy.wait_until_idle()
            refusal = _reload_too_many(proxy, served.upstreams)
    figures = {
        "start, ms until serving": 1000 * start_seconds,
        "start, CPU ms until idle": 1000 * start,
        "reload, CPU ms": 1000 * reload,
        "resident MiB after start": resident / MIB,
        "last route, CPU µs a request": 1e6 * last_route,
    }
    return Round(figures, refusal)


def _settings(upstreams: list[Address], count: int) -> Settings:
    return {
        "key": f"header:{KEY_HEADER}",
        "health": "off",
        "pools": {name: {"upstreams": upstreams} for name in ("earlier", "last")},
        "routes": [
            {"prefix": f"{_PREFIX}{number}", "pool": "earlier" if number else "last"}
            for number in reversed(range(count))
        ],
    }


def _cpu_seconds_a_request(proxy: Proxy, deployment: Deployment) -> float:
    before = proxy.cpu_seconds()
    seen = load.generate(deployment, _LOAD_SECONDS)
    if seen.requests == 0 or seen.socket_errors or seen.bad_statuses:
        raise ToolError(f"requests for the last route failed: {seen}")
    return (proxy.cpu_seconds() - before) / seen.requests


def _reload_too_many(proxy: Proxy, upstreams: list[Address]) -> Refusal:
    limit = f"{LIMIT:,} routes"
    proxy.configure(_settings(upstreams, LIMIT + 1))
    with limits.going_past(limit):
        response = proxy.try_reload()
        if response.status != HTTPStatus.BAD_REQUEST or f"{LIMIT} routes" not in response.text:
            raise ToolError(f"the reload got {response}")
        proxy.expect_metric("ringway_config_last_reload_successful", 0)
    return Refusal(limit, f"the reload gets {response}", response.seconds)
