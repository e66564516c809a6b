"""Requests that wait under `max_in_flight`, each on its own connection."""

import contextlib
import socket
from pathlib import Path

from harness import streams
from harness.fetch import Address
from harness.messages import expect
from harness.workloads import Workload
from tools.process import scratch_dir

from . import client, limits
from .proxy import Proxy, Settings
from .results import KIB, MIB, Round

_WORKLOAD = Workload("queued", "", upstreams=1)
_MAX_IN_FLIGHT = 16
_WAITING = "ringway_upstream_queued"
_EXITS = "ringway_queue_requests_total"


def measure(binary: Path, count: int) -> Round:
    with (
        streams.serve(_WORKLOAD) as served,
        scratch_dir() as folder,
        Proxy(binary, folder, _settings(served.upstreams, count)) as proxy,
        contextlib.ExitStack() as cleanup,
    ):
        proxy.wait_until_serving()
        # A tunnel counts as in flight for as long as its client likes.
        blockers = [
            cleanup.enter_context(client.websocket(proxy.listen, "blocker"))
            for _ in range(_MAX_IN_FLIGHT)
        ]
        proxy.wait_until_idle()
        empty, began = proxy.resident_bytes(), proxy.cpu_seconds()

        waiting = [cleanup.enter_context(_send_request(proxy)) for _ in range(count)]
        proxy.wait_until_idle()
        full, queueing = proxy.resident_bytes(), proxy.cpu_seconds() - began
        proxy.expect_metric(_WAITING, count)

        refusal = limits.turned_away(proxy, "queue.size", _EXITS, result="full")

        draining = proxy.cpu_seconds_during(lambda: _drain(blockers, waiting))
        proxy.expect_metric(_EXITS, count, result="admitted")
        proxy.expect_metric("ringway_requests_total", count, code="200")
    figures = {
        "queueing, CPU µs a request": 1e6 * queueing / count,
        "draining, CPU µs a request": 1e6 * draining / count,
        "resident MiB when full": full / MIB,
        "KiB a request": (full - empty) / count / KIB,
    }
    return Round(figures, refusal)


def _settings(upstreams: list[Address], count: int) -> Settings:
    return {
        "upstreams": upstreams,
        "health": "off",
        "max_in_flight": _MAX_IN_FLIGHT,
        "queue": {"size": count, "timeout": "5m"},
        # `auto` keeps a descriptor for each client's upstream, and could refuse before the queue.
        "client": {"max_connections": 2 * count},
    }


def _send_request(proxy: Proxy) -> socket.socket:
    connection = client.connect(proxy.listen)
    connection.sendall(b"GET / HTTP/1.1\r\nHost: bench\r\n\r\n")
    return connection


def _drain(blockers: list[socket.socket], waiting: list[socket.socket]) -> None:
    for blocker in blockers:
        blocker.close()
    for connection in waiting:
        expect(connection, b"x" * _WORKLOAD.body_bytes)
