"""nghttp, which checks every frame that it gets."""

import json
import re
from pathlib import Path

import pytest
from support.data import KIB, MIB, sparse_file
from support.nginx import StartNginx
from support.protocols import HTTP1, HTTP2, HTTP2_TLS, Protocol
from support.ringway import Ringway, StartRingway
from tools import debian
from tools.process import run

pytestmark = [
    pytest.mark.parametrize("upstream", [HTTP1, HTTP2], ids=str),
    pytest.mark.parametrize("client", [HTTP2, HTTP2_TLS], ids=str),
]

TEXT = "".join(f"{line}\n" for line in range(50_000))


def nghttp(proxy: Ringway, target: str, *options: str | Path) -> str:
    program = debian.program("nghttp", "nghttp2-client")
    return run([program, "--no-verify-peer", "--timeout=20", *options, proxy.url(target)])


def received(trace: str, field: str) -> list[str]:
    return re.findall(rf"recv \(stream_id=\d+\) {field}: (.*)", trace)


def test_streams_share_a_connection(
    ringway: StartRingway, nginx: StartNginx, client: Protocol, upstream: Protocol
) -> None:
    proxy = ringway(client, **nginx(upstream).pool)
    trace = nghttp(proxy, "/", "--verbose", "--null-out", "--multiply=50")
    assert received(trace, ":status") == ["200"] * 50
    assert "RST_STREAM" not in trace
    assert proxy.metric("ringway_connections_total") == 1


def test_a_tiny_window_gets_the_whole_body(
    ringway: StartRingway, nginx: StartNginx, client: Protocol, upstream: Protocol
) -> None:
    origin = nginx(upstream)
    (origin.files / "a").write_text(TEXT)
    assert nghttp(ringway(client, **origin.pool), "/files/a", "--window-bits=10") == TEXT


def test_a_padded_upload_of_unknown_length_arrives(
    ringway: StartRingway, nginx: StartNginx, tmp_path: Path, client: Protocol, upstream: Protocol
) -> None:
    origin = nginx(upstream)
    (upload := tmp_path / "upload").write_text(TEXT)
    options = ["--verbose", "--header=:method: PUT", "--padding=200", "--no-content-length"]
    trace = nghttp(ringway(client, **origin.pool), "/files/a", *options, "--data", upload)
    assert received(trace, ":status") == ["201"]
    assert (origin.files / "a").read_text() == TEXT


def test_split_cookies_are_joined(
    ringway: StartRingway, nginx: StartNginx, client: Protocol, upstream: Protocol
) -> None:
    proxy = ringway(client, key="cookie:b", **nginx(upstream).pool)
    seen = json.loads(nghttp(proxy, "/", "--header=cookie: a=1", "--header=cookie: b=2"))
    assert seen["cookie"] == "a=1; b=2"
    assert proxy.metric("ringway_keyless_requests_total") == 0


def test_a_header_larger_than_a_frame_passes(
    ringway: StartRingway, nginx: StartNginx, client: Protocol, upstream: Protocol
) -> None:
    proxy = ringway(client, **nginx(upstream, "large_client_header_buffers 4 64k;").pool)
    # Huffman coding cannot shorten this letter, so the header needs a CONTINUATION frame.
    cookie = "a=" + "X" * (20 * KIB)
    assert json.loads(nghttp(proxy, "/", f"--header=cookie: {cookie}"))["cookie"] == cookie


def test_an_early_413_arrives_whole(
    ringway: StartRingway, nginx: StartNginx, tmp_path: Path, client: Protocol, upstream: Protocol
) -> None:
    proxy = ringway(client, **nginx(upstream, "client_max_body_size 1m;").pool)
    upload = sparse_file(tmp_path / "upload", 64 * MIB)
    page = nghttp(proxy, "/files/a", "--data", upload)
    assert "413 Request Entity Too Large" in page
    assert page.rstrip().endswith("</html>")
