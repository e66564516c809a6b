"""Many requests at once, of which none may fail."""

import re
from pathlib import Path

import pytest
from support.data import KIB, noise_file
from support.nginx import StartNginx
from support.protocols import CLIENTS, HTTP1, HTTP2, HTTP2_TLS, Protocol
from support.ringway import Ringway, StartRingway
from tools import debian
from tools.process import run

REQUESTS_A_CONNECTION = 40
RESTLESS = f"""
    keepalive_requests {REQUESTS_A_CONNECTION};
    http2_max_concurrent_streams 4;
"""
# nginx reads a body only to pass it on, so this asks a second nginx and keeps the file.
KEEP_BODIES = """
    location /keep {
        client_body_temp_path bodies;
        client_body_in_file_only on;
        proxy_pass_request_body off;
        proxy_set_header Content-Length "";
        proxy_pass http://%s/;
    }
"""


def load(proxy: Ringway, target: str, requests: int, *options: str | Path) -> None:
    """Sends requests, 32 at a time, and checks that each of them succeeded."""
    shape = "--clients=4 --max-concurrent-streams=8" if proxy.clients.http2 else "--clients=32 --h1"
    program = debian.program("h2load", "nghttp2-client")
    report = run([program, f"--requests={requests}", *shape.split(), *options, proxy.url(target)])
    assert f" {requests} succeeded, 0 failed, 0 errored, 0 timeout" in report, report
    assert f"status codes: {requests} 2xx" in report, report
    spoken = re.findall(r"Application protocol: (\S+)", report)
    assert spoken[0].startswith("h2") == proxy.clients.http2
    proxy.wait_for_metric("ringway_requests_total", requests, code="200")
    assert proxy.metric("ringway_upstream_failures_total") == 0


@pytest.mark.parametrize("upstream", [HTTP1, HTTP2], ids=str)
@pytest.mark.parametrize("client", CLIENTS, ids=str)
def test_no_request_fails(
    ringway: StartRingway, nginx: StartNginx, client: Protocol, upstream: Protocol
) -> None:
    load(ringway(client, **nginx(upstream).pool), "/", 5000)


@pytest.mark.parametrize("upstream", [HTTP2, HTTP2_TLS], ids=str)
@pytest.mark.parametrize("client", [HTTP1, HTTP2], ids=str)
class TestGoawayAndAStreamLimit:
    def test_get(
        self, ringway: StartRingway, nginx: StartNginx, client: Protocol, upstream: Protocol
    ) -> None:
        load(ringway(client, **nginx(upstream, RESTLESS).pool), "/", 3000)

    @pytest.mark.parametrize("size", [KIB, 100 * KIB], ids=["small", "over_a_window"])
    def test_each_post_arrives_whole_and_once(
        self,
        ringway: StartRingway,
        nginx: StartNginx,
        tmp_path: Path,
        client: Protocol,
        upstream: Protocol,
        size: int,
    ) -> None:
        requests = 15 * REQUESTS_A_CONNECTION
        origin = nginx(upstream, RESTLESS + KEEP_BODIES % nginx().address)
        upload = noise_file(tmp_path / "upload", size)
        load(ringway(client, **origin.pool), "/keep", requests, "--data", upload)
        body = upload.read_bytes()
        kept = [file.read_bytes() == body for file in (origin.folder / "bodies").iterdir()]
        assert (len(kept), sum(kept)) == (requests, requests)
