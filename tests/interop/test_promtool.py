"""Prometheus's own parser and linter on /metrics."""

import subprocess

from support.curl import Curl
from support.nginx import StartNginx
from support.ringway import StartRingway
from tools import debian

# Characters that a label's value has to escape, and one that is not ASCII.
AWKWARD_NAME = 'b"\\é'


def test_promtool_accepts_the_metrics_after_traffic(
    ringway: StartRingway, nginx: StartNginx, curl: Curl
) -> None:
    first, second = nginx(), nginx(directives="location /drop { return 444; }")
    awkward = {"name": AWKWARD_NAME, "address": second.address}
    proxy = ringway(key="query:user", upstreams=[first.address, awkward])
    for user in range(10):
        assert curl(proxy, f"/?user={user}").status == 200
    assert curl(proxy, "/files/missing").status == 404
    proxy.reload(upstreams=[awkward])
    assert curl(proxy, "/").status == 200
    assert curl(proxy, "/drop").status == 502
    proxy.wait_for_metric("ringway_requests_total", 1, code="502")
    assert proxy.metric("ringway_request_duration_seconds_count", upstream=AWKWARD_NAME) > 0

    check = subprocess.run(
        [debian.program("promtool", "prometheus"), "check", "metrics"],
        input=proxy.admin("/metrics").encode(),
        capture_output=True,
        timeout=60,
        check=False,
    )
    assert (check.returncode, check.stdout + check.stderr) == (0, b"")
