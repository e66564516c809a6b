"""HAProxy in front, as a TCP balancer."""

import contextlib
from pathlib import Path

import pytest
from support.curl import Curl
from support.nginx import StartNginx
from support.pki import Pki, files
from support.ringway import ANY_PORT, StartRingway

from tools import debian
from tools.ports import LOOPBACK, free_port, is_listening
from tools.process import Server, scratch_dir


@pytest.mark.parametrize("listener", ["plain", "tls", "unix"])
@pytest.mark.parametrize(
    "version", ["send-proxy", "send-proxy-v2", "send-proxy-v2 proxy-v2-options crc32c,unique-id"]
)
def test_the_client_behind_haproxy_is_the_one_forwarded(
    ringway: StartRingway,
    nginx: StartNginx,
    curl: Curl,
    pki: Pki,
    tmp_path: Path,
    cleanup: contextlib.ExitStack,
    listener: str,
    version: str,
) -> None:
    path = cleanup.enter_context(scratch_dir()) / "http.sock"
    listen = {
        "address": f"unix:{path}" if listener == "unix" else ANY_PORT,
        "tls": files(pki.listener) if listener == "tls" else False,
        "proxy_protocol": True,
    }
    proxy = ringway(**nginx().pool, listen=listen, trusted_proxies=[LOOPBACK])
    port, address = free_port(), proxy.address.replace("unix:", "unix@")
    checked = "" if listener == "tls" else "option httpchk GET /"
    (tmp_path / "haproxy.cfg").write_text(f"""
        global
            maxconn 100
        listen front
            mode tcp
            timeout connect 20s
            timeout client 20s
            timeout server 20s
            unique-id-format %ci:%cp
            bind {LOOPBACK}:{port},::1:{port}
            {checked}
            server ringway {address} {version} check inter 100ms\n""")
    command: list[str | Path] = [debian.program("haproxy"), "-db", "-f", "haproxy.cfg"]
    haproxy = cleanup.enter_context(Server("haproxy", command, tmp_path))
    haproxy.wait_until(lambda: is_listening(port), "HAProxy to listen")
    proxy.wait_until(lambda: proxy.metric("ringway_connections_total") > 5, "HAProxy's probes")

    scheme = "https" if listener == "tls" else "http"
    for host, client in [(LOOPBACK, "127.0.0.7"), ("[::1]", "::1")]:
        options = ["--interface", client, "-H", "X-Forwarded-For: 192.0.2.1"]
        seen = curl.fetch(f"{scheme}://{host}:{port}/", *options).json()
        assert (seen["forwarded_for"], seen["forwarded_proto"]) == (client, scheme)
    assert proxy.metric("ringway_proxy_protocol_errors_total") == 0
