"""Every client protocol against every upstream protocol."""

from pathlib import Path

import pytest
from support.curl import Curl
from support.data import MIB, noise_file
from support.nginx import StartNginx
from support.pki import CLIENT_NAME, UPSTREAM_NAME, Pki
from support.protocols import CLIENTS, HTTP1_TLS, HTTP2_TLS, UPSTREAMS, Protocol
from support.ringway import StartRingway
from tools.certificates import Authority

TARGET = "//a/%2F/../b;c?x=%20+&&y"
COOKIES = "add_header Set-Cookie a=1; add_header Set-Cookie b=2;"
SIZED = ("-H", "Expect:")
UNSIZED = (*SIZED, "-H", "Content-Length:", "-H", "Transfer-Encoding: chunked")


@pytest.mark.parametrize("upstream", UPSTREAMS, ids=str)
@pytest.mark.parametrize("client", CLIENTS, ids=str)
def test_messages_cross_intact(
    ringway: StartRingway,
    nginx: StartNginx,
    curl: Curl,
    tmp_path: Path,
    client: Protocol,
    upstream: Protocol,
) -> None:
    origin = nginx(upstream, COOKIES)
    proxy = ringway(client, **origin.pool)

    answer = curl(proxy, TARGET, "--header", "Host: app.test", "--cookie", "c=3; d=4")
    assert answer.headers["set-cookie"] == ["a=1", "b=2"]
    assert answer.json() == {
        "port": str(origin.port),
        "protocol": "HTTP/2.0" if upstream.http2 else "HTTP/1.1",
        "scheme": upstream.scheme,
        "server_name": UPSTREAM_NAME if upstream.tls else "",
        "client": f"CN={CLIENT_NAME}" if upstream.mutual else "",
        "target": TARGET,
        "host": "app.test",
        "cookie": "c=3; d=4",
        "upgrade": "",
        "forwarded_for": "127.0.0.1",
        "forwarded_proto": client.scheme,
    }

    # Larger than any flow-control window on the way.
    upload = noise_file(tmp_path / "upload", 3 * MIB + 1)
    body = upload.read_bytes()
    for name, options in {"sized": SIZED, "unsized": UNSIZED}.items():
        assert curl(proxy, f"/files/{name}", *options, "-T", upload).status == 201
        assert (origin.files / name).read_bytes() == body

    assert curl(proxy, "/files/sized").body == body
    head = curl(proxy, "/files/sized", "--head")
    assert head.headers["content-length"] == [str(len(body))]
    part = curl(proxy, "/files/sized", "--range", "10-19")
    assert (part.status, part.body) == (206, body[10:20])
    unchanged = curl(proxy, "/files/sized", "-H", f"If-None-Match: {head.headers['etag'][0]}")
    assert (unchanged.status, unchanged.body) == (304, b"")
    assert curl(proxy, "/files/sized", "--request", "DELETE").status == 204
    assert proxy.metric("ringway_upstream_failures_total") == 0


@pytest.mark.parametrize("upstream", UPSTREAMS, ids=str)
def test_probes_use_the_protocol_of_the_pool(
    ringway: StartRingway, nginx: StartNginx, upstream: Protocol
) -> None:
    origin = nginx(upstream)
    health = {"path": "/files/up", "interval": "100ms", "fall": 1, "rise": 1}
    proxy = ringway(health=health, **origin.pool)
    proxy.wait_for_metric("ringway_upstream_healthy", 0)
    (origin.files / "up").touch()
    proxy.wait_for_metric("ringway_upstream_healthy", 1)


@pytest.mark.parametrize("upstream", [HTTP1_TLS, HTTP2_TLS], ids=str)
@pytest.mark.parametrize("wrong", ["ca", "server_name"])
def test_an_upstream_that_fails_verification_is_not_used(
    ringway: StartRingway,
    nginx: StartNginx,
    curl: Curl,
    pki: Pki,
    tmp_path: Path,
    upstream: Protocol,
    wrong: str,
) -> None:
    tls = {"ca": str(pki.cert), "server_name": UPSTREAM_NAME}
    tls[wrong] = str(Authority(tmp_path).cert) if wrong == "ca" else "other.test"
    answer = curl(ringway(health="off", **nginx(upstream).pool | {"tls": tls}), "/")
    assert answer.status == 502
    assert "error=tls_" in answer.headers["proxy-status"][0]
