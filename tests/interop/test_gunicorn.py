"""gunicorn on Unix sockets."""

import contextlib
import hashlib
import random
import sys
from pathlib import Path

import pytest
from support.curl import Curl
from support.protocols import HTTP2_TLS
from support.recipes import APPS
from support.ringway import StartRingway

from tools.process import Server, scratch_dir


def gunicorn(folder: Path, name: str, worker: str) -> Server:
    options = ["--bind", f"unix:{name}.sock", "--worker-class", worker, "--no-control-socket"]
    command = [sys.executable, "-B", "-m", "gunicorn", "--pythonpath", str(APPS), *options, "wsgi"]
    return Server(name, command, folder, env={"NAME": name})


@pytest.mark.parametrize("worker", ["sync", "gthread"])
def test_it_serves_is_probed_and_is_failed_over(
    ringway: StartRingway, curl: Curl, cleanup: contextlib.ExitStack, worker: str
) -> None:
    folder = cleanup.enter_context(scratch_dir())
    servers = {name: cleanup.enter_context(gunicorn(folder, name, worker)) for name in "ab"}
    for name, server in servers.items():
        server.wait_until((folder / f"{name}.sock").exists, "gunicorn to listen")
    proxy = ringway(
        HTTP2_TLS,
        key="path",
        upstreams=[{"name": name, "address": f"unix:{folder}/{name}.sock"} for name in servers],
        health={"path": "/", "interval": "250ms", "timeout": "10s"},
        max_in_flight=1,
        headers={"request": {"set": {"X-Real-IP": "{client_ip}"}}},
        routes=[{"prefix": "/internal", "respond": 403}],
    )

    upload = folder / "upload"
    upload.write_bytes(random.Random(1).randbytes(3 << 20))
    forged = ["-H", "X-Real-IP: 192.0.2.1", "-H", "X_Real_IP: 192.0.2.2"]
    seen = curl(proxy, "/a%2Fb", "--data-binary", f"@{upload}", *forged).json()
    assert seen["digest"] == hashlib.sha256(upload.read_bytes()).hexdigest()
    assert (seen["HTTP_X_REAL_IP"], seen["wsgi.url_scheme"]) == ("127.0.0.1", "https")
    # It takes %2F for a slash, so a denial has to as well.
    assert seen["PATH_INFO"] == "/a/b"
    assert curl(proxy, "/internal%2Fb").status == 403

    def owners() -> list[str]:
        return [curl(proxy, f"/{number}", "--data", "x").json()["name"] for number in range(20)]

    before = owners()
    assert set(before) == {"a", "b"}
    servers["a"].stop()
    assert set(owners()) == {"b"}
    proxy.wait_for_metric("ringway_upstream_healthy", 0, upstream="a")
    cleanup.enter_context(gunicorn(folder, "a", worker))
    proxy.wait_for_metric("ringway_upstream_healthy", 1, upstream="a")
    assert owners() == before
