"""Crowds of clients, after which ringway must still serve."""

import contextlib
import http.client
import os
import resource
import socket
from collections.abc import Iterator
from pathlib import Path

import pytest
from support.nginx import StartNginx
from support.pki import Pki
from support.protocols import HTTP1
from support.ringway import Ringway, StartRingway
from tools.ports import LOOPBACK

STALLED = 5000
# Silent, inside an HTTP/1 head, after a whole request, and inside HTTP/2's preface.
STALLS = [
    b"",
    b"GET / HTTP/1.1\r\nHost:",
    b"GET / HTTP/1.1\r\nHost: a\r\n\r\n",
    b"PRI * HTTP/2.0\r\n",
]
LOW_LIMIT = 128


@pytest.fixture
def many_descriptors() -> Iterator[None]:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    assert hard > 2 * STALLED + 1000, "raise `ulimit -Hn`"
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def test_stalled_clients_starve_nobody_and_are_cut_off(
    ringway: StartRingway, nginx: StartNginx, cleanup: contextlib.ExitStack, many_descriptors: None
) -> None:
    limits = {"header_timeout": "10s", "idle_timeout": "10s"}
    proxy = ringway(upstreams=[nginx().address], client=limits)
    for number in range(STALLED):
        cleanup.enter_context(connect(proxy)).sendall(STALLS[number % len(STALLS)])
    proxy.wait_for_metric("ringway_connections_total", STALLED)
    assert status(proxy) == 200
    assert proxy.metric("ringway_connections_open") >= STALLED

    # The clients never close, so this is ringway's doing.
    proxy.wait_until(lambda: proxy.metric("ringway_connections_open") == 0, "a cut-off", 60)
    assert status(proxy) == 200


def test_it_serves_again_after_running_out_of_descriptors(
    binary: Path, nginx: StartNginx, pki: Pki, cleanup: contextlib.ExitStack, tmp_path: Path
) -> None:
    limited = tmp_path / "limited"
    limited.write_text(f'#!/bin/sh\nulimit -n {LOW_LIMIT} && exec "{binary}" "$@"\n')
    limited.chmod(0o755)
    settings = {
        "upstreams": [nginx().address, nginx().address],
        "client": {"max_connections": 10 * LOW_LIMIT, "header_timeout": "1m"},
        # One probe or request held against an upstream would change the ring.
        "health": {"interval": "50ms", "fall": 1},
        "eject": {"after": 1},
    }
    proxy = cleanup.enter_context(Ringway(limited, tmp_path, pki, HTTP1, settings))
    proxy.wait_until_serving()

    with contextlib.ExitStack() as crowd:
        clients = [crowd.enter_context(connect(proxy)) for _ in range(2 * LOW_LIMIT)]
        folder = f"/proc/{proxy.pid}/fd"
        proxy.wait_until(lambda: len(os.listdir(folder)) == LOW_LIMIT, "descriptors to run out")
        statuses = set()
        for client in clients[:10]:
            client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
            statuses.add(client.recv(1000).split()[1])
        assert statuses - {b"200"} == {b"503"}

    proxy.wait_for_metric("ringway_connections_total", len(clients))
    proxy.wait_for_metric("ringway_connections_open", 0)
    assert status(proxy) == 200
    assert proxy.metric("ringway_upstream_failures_total") == 0
    assert proxy.metric("ringway_ring_changes_total") == 0


def connect(proxy: Ringway) -> socket.socket:
    return socket.create_connection((LOOPBACK, proxy.port), timeout=20)


def status(proxy: Ringway) -> int:
    with contextlib.closing(http.client.HTTPConnection(proxy.address, timeout=5)) as connection:
        connection.request("GET", "/")
        return connection.getresponse().status
