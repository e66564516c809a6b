"""WebSockets that are open when the ring changes under `close_moved`."""

import contextlib
import resource
import selectors
import socket
from collections.abc import Collection, Mapping
from pathlib import Path

from harness import streams
from harness.fetch import TIMEOUT_SECONDS, Address
from harness.messages import CLIENT_FRAME, SERVER_FRAME, expect
from harness.workloads import KEY_HEADER, Workload
from tools.errors import ToolError
from tools.process import scratch_dir

from . import client, limits
from .proxy import Proxy, Settings
from .results import KIB, MIB, Round

_SPARE_DESCRIPTORS = 200
# With status 1012, Service Restart.
_CLOSE_FRAME = b"\x88\x02\x03\xf4"
_OPEN = "ringway_upstream_in_flight"


def affordable(wanted: int) -> int:
    """A tunnel takes two descriptors in ringway, and two here, where both its ends are."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    return min(wanted, (hard - _SPARE_DESCRIPTORS) // 2 // 100 * 100)


def measure(binary: Path, count: int) -> Round:
    with (
        streams.serve(Workload("tunnels", "", upstreams=5)) as served,
        scratch_dir() as folder,
        Proxy(binary, folder, _settings(served.upstreams[:-1], count)) as proxy,
        contextlib.ExitStack() as cleanup,
    ):
        proxy.wait_until_serving()
        keys = [f"key-{number}" for number in range(count)]
        old_owners, empty = proxy.owners(keys), proxy.resident_bytes()
        tunnels = {key: cleanup.enter_context(client.websocket(proxy.listen, key)) for key in keys}
        proxy.wait_until_idle()
        full = proxy.resident_bytes()
        proxy.expect_metric(_OPEN, count)

        refusal = limits.turned_away(
            proxy, "client.max_connections", "ringway_connections_refused_total"
        )

        began = proxy.cpu_seconds()
        proxy.reload(_settings(served.upstreams, count))
        moved = {key for key, owner in proxy.owners(keys).items() if owner != old_owners[key]}
        _follow_closes(tunnels, moved)
        proxy.wait_until_idle()
        change, changed = proxy.cpu_seconds() - began, proxy.resident_bytes()

        _check_echoes([tunnel for key, tunnel in tunnels.items() if key not in moved])
        proxy.expect_metric("ringway_moved_streams_total", len(moved))
        proxy.expect_metric(_OPEN, count - len(moved))
    figures = {
        "resident MiB when open": full / MIB,
        "KiB a tunnel": (full - empty) / count / KIB,
        "ring change, CPU ms in all": 1000 * change,
        "resident MiB after it": changed / MIB,
        "moved and closed, with no others": len(moved),
    }
    return Round(figures, refusal)


def _settings(upstreams: list[Address], count: int) -> Settings:
    return {
        "key": f"header:{KEY_HEADER}",
        # Shorter than a wait for idleness, so that no closing is still to come after one.
        "close_moved": {"over": "1s"},
        "client": {"max_connections": count},
        "health": "off",
        # Named, so that the same keys move whatever the ports are.
        "upstreams": [
            {"name": f"node-{number}", "address": address}
            for number, address in enumerate(upstreams)
        ],
    }


def _follow_closes(tunnels: Mapping[str, socket.socket], moved: Collection[str]) -> None:
    """Hangs up each tunnel that is told to close, which must be just those that have moved."""
    if not moved:
        raise ToolError("the ring change moved no key")
    awaited = set(moved)
    with selectors.DefaultSelector() as selector:
        for key, tunnel in tunnels.items():
            selector.register(tunnel, selectors.EVENT_READ, key)
        while awaited:
            if not (ready := selector.select(TIMEOUT_SECONDS)):
                raise ToolError(f"{len(awaited):,} tunnels whose keys moved were not closed")
            for key in (registered.data for registered, _ in ready):
                if key not in awaited:
                    raise ToolError(f"the tunnel of {key} was closed, though its key did not move")
                expect(tunnels[key], _CLOSE_FRAME)
                selector.unregister(tunnels[key])
                tunnels[key].close()
                awaited.remove(key)


def _check_echoes(tunnels: list[socket.socket]) -> None:
    try:
        for tunnel in tunnels:
            tunnel.sendall(CLIENT_FRAME)
        for tunnel in tunnels:
            expect(tunnel, SERVER_FRAME)
    except OSError as error:
        raise ToolError(f"a tunnel whose key did not move stopped working: {error}") from error
