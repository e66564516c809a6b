"""curl in each of its dialects."""

from pathlib import Path

import pytest
from support.curl import Curl
from support.data import MIB, noise_file, sparse_file
from support.nginx import StartNginx
from support.pki import Pki, files
from support.protocols import CLIENTS, HTTP1, HTTP1_TLS, HTTP2, Protocol
from support.ringway import ANY_PORT, StartRingway
from tools.ports import LOOPBACK

# Longer than curl may run, so that it cannot give up waiting and send the body regardless.
EXPECT = ("--header", "Expect: 100-continue", "--expect100-timeout", "100")
SMALL_BODIES_ONLY = "client_max_body_size 1m;"


@pytest.mark.parametrize(
    ("listener", "versions"),
    [
        (HTTP1, {"--http1.1": "1.1", "--http2-prior-knowledge": "2"}),
        (HTTP1_TLS, {"--http1.1": "1.1", "--http2": "2", "--no-alpn": "1.1"}),
    ],
    ids=["prior_knowledge", "alpn"],
)
def test_one_listener_speaks_both_versions(
    ringway: StartRingway,
    nginx: StartNginx,
    curl: Curl,
    listener: Protocol,
    versions: dict[str, str],
) -> None:
    proxy = ringway(listener, **nginx().pool)
    for option, version in versions.items():
        answer = curl.fetch(proxy.url("/a"), option)
        assert (answer.version, answer.json()["target"]) == (version, "/a")


@pytest.mark.parametrize("listener", [HTTP1, HTTP1_TLS], ids=str)
@pytest.mark.parametrize("host", ["Host: app.test", "Host:"], ids=["host", "no_host"])
def test_http_1_0_is_served_and_never_chunked(
    ringway: StartRingway, nginx: StartNginx, curl: Curl, listener: Protocol, host: str
) -> None:
    # Includes hide the length from nginx, which then sends chunks.
    proxy = ringway(listener, **nginx(directives="ssi on; ssi_types *;").pool)
    assert curl(proxy, "/a").headers["transfer-encoding"] == ["chunked"]

    answer = curl.fetch(proxy.url("/a"), "--http1.0", "--header", host)
    assert answer.json()["target"] == "/a"
    assert "transfer-encoding" not in answer.headers


@pytest.mark.parametrize("upstream", [HTTP1, HTTP2], ids=str)
def test_an_offer_of_h2c_is_served_as_http_1_1(
    ringway: StartRingway, nginx: StartNginx, curl: Curl, upstream: Protocol
) -> None:
    answer = curl.fetch(ringway(**nginx(upstream).pool).url(), "--http2")
    assert (answer.version, answer.interim) == ("1.1", [])
    # An upstream that took the offer would get requests that ringway never routed.
    assert answer.json()["upgrade"] == ""


def test_sni_chooses_the_certificate(
    ringway: StartRingway, nginx: StartNginx, curl: Curl, pki: Pki
) -> None:
    tls = [pki.listener, pki.issue("a.test"), pki.issue("b.test", "*.b.test")]
    listen = [{"address": ANY_PORT, "tls": [files(each) for each in tls]}]
    proxy = ringway(HTTP1_TLS, listen=listen, **nginx().pool)
    # An IP address is sent as no name at all, which gets the first certificate.
    subjects = {"a.test": "a.test", "b.test": "b.test", "x.b.test": "b.test", LOOPBACK: "localhost"}
    for name, subject in subjects.items():
        answer = curl.fetch(f"https://{name}/", "--connect-to", f"::{proxy.address}")
        assert answer.json()["host"] == name
        assert answer.certificates.splitlines()[0].endswith(subject)


@pytest.mark.parametrize("client", CLIENTS, ids=str)
def test_ipv6_loopback(
    ringway: StartRingway, nginx: StartNginx, curl: Curl, pki: Pki, client: Protocol
) -> None:
    listener = {"address": "[::1]:0", "tls": [files(pki.listener)]} if client.tls else "[::1]:0"
    proxy = ringway(client, listen=[listener], **nginx().pool)
    seen = curl(proxy, "/").json()
    assert (seen["forwarded_for"], seen["host"]) == ("::1", f"[::1]:{proxy.port}")


@pytest.mark.parametrize("upstream", [HTTP1, HTTP2], ids=str)
@pytest.mark.parametrize("client", [HTTP1, HTTP1_TLS], ids=str)
class TestExpect:
    def test_continue_comes_before_the_body(
        self,
        ringway: StartRingway,
        nginx: StartNginx,
        curl: Curl,
        tmp_path: Path,
        client: Protocol,
        upstream: Protocol,
    ) -> None:
        origin = nginx(upstream)
        upload = noise_file(tmp_path / "upload", 2 * MIB)
        answer = curl(ringway(client, **origin.pool), "/files/a", *EXPECT, "-T", upload)
        assert (answer.interim, answer.status) == ([100], 201)
        assert (origin.files / "a").read_bytes() == upload.read_bytes()

    def test_a_refusal_spares_the_upload(
        self,
        ringway: StartRingway,
        nginx: StartNginx,
        curl: Curl,
        tmp_path: Path,
        client: Protocol,
        upstream: Protocol,
    ) -> None:
        proxy = ringway(client, **nginx(upstream, SMALL_BODIES_ONLY).pool)
        answer = curl(proxy, "/files/a", *EXPECT, "-T", noise_file(tmp_path / "upload", 2 * MIB))
        assert (answer.interim, answer.status, answer.uploaded) == ([], 413, 0)


@pytest.mark.parametrize("upstream", [HTTP1, HTTP2], ids=str)
@pytest.mark.parametrize("client", CLIENTS, ids=str)
def test_an_early_413_reaches_a_client_that_is_still_uploading(
    ringway: StartRingway,
    nginx: StartNginx,
    curl: Curl,
    tmp_path: Path,
    client: Protocol,
    upstream: Protocol,
) -> None:
    proxy = ringway(client, **nginx(upstream, SMALL_BODIES_ONLY).pool)
    upload = sparse_file(tmp_path / "upload", 64 * MIB)
    # The answer races the upload, so one success would prove little.
    for _ in range(5):
        answer = curl(proxy, "/files/a", "--header", "Expect:", "-T", upload)
        assert (answer.status, answer.headers["server"]) == (413, ["nginx"])
        assert answer.body.rstrip().endswith(b"</html>")
    assert proxy.metric("ringway_upstream_failures_total") == 0
