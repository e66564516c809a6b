"""`nginx_ip_hash`, and upstreams on Unix sockets, against the programs that they match."""

import contextlib
import ipaddress
import random
import re
from collections.abc import Callable
from pathlib import Path

import pytest
import yaml
from support.curl import Curl
from support.nginx import StartNginx
from support.offline import Offline
from support.owners import SAYS_ITS_ADDRESS, ask, varied_keys
from support.peers import (
    DOCUMENTED_PORTS,
    Caddy,
    Envoy,
    Haproxy,
    NewerHaproxy,
    NewerNginx,
    NginxPeer,
    Peer,
    documented,
    with_ports,
)
from support.ringway import StartRingway

from tools.ports import LOOPBACK
from tools.process import scratch_dir

FORWARDED = "X-Forwarded-For"
FAST_PROBES = {"interval": "250ms", "timeout": "5s"}
_CHANCE = random.Random(1)
CLIENTS = [
    *(str(ipaddress.IPv4Address(_CHANCE.getrandbits(32))) for _ in range(5000)),
    *(str(ipaddress.IPv6Address(1 << 125 | _CHANCE.getrandbits(124))) for _ in range(5000)),
]


def differences(ours: dict[str, str], theirs: dict[str, str]) -> list[tuple[str, str, str]]:
    return [(key, ours[key], owner) for key, owner in theirs.items() if ours[key] != owner]


@pytest.mark.parametrize("program", [NginxPeer, NewerNginx])
@pytest.mark.parametrize("variant", ["weights", "equal_weights", "marked_down"])
def test_ip_hash_agrees_on_every_client(
    ringway: StartRingway,
    nginx: StartNginx,
    curl: Curl,
    binary: Path,
    tmp_path: Path,
    cleanup: contextlib.ExitStack,
    record_property: Callable[[str, object], None],
    program: type[Peer],
    variant: str,
) -> None:
    nodes = [nginx(directives=SAYS_ITS_ADDRESS) for _ in DOCUMENTED_PORTS]
    ports = {shown: node.port for shown, node in zip(DOCUMENTED_PORTS, nodes, strict=True)}
    theirs, ours = documented("nginx ip_hash")
    if variant == "equal_weights":
        theirs, ours = re.sub(r" weight=\d", "", theirs), re.sub(r", weight: \d", "", ours)
    if variant == "marked_down":
        theirs, ours = theirs.replace("9003", "9003 down"), ours.replace("9003", "9003, drain: on")
        nodes.pop(2)
    settings = yaml.safe_load(with_ports(ours, ports))
    believing = f"set_real_ip_from {LOOPBACK}; real_ip_header {FORWARDED};"
    peer = cleanup.enter_context(program(tmp_path, believing + with_ports(theirs, ports)))
    proxy = ringway(**settings, health=FAST_PROBES, trusted_proxies=[LOOPBACK])
    peer.wait_until_serving()

    def compare() -> dict[str, str]:
        ours, theirs = (ask(it.port, CLIENTS, FORWARDED) for it in (proxy, peer))
        assert set(theirs.values()) == {node.address for node in nodes}
        # An address that keeps hashing to a server that is down has no fixed place in nginx.
        for client, *_ in differences(ours, theirs):
            assert len({ask(peer.port, [client], FORWARDED)[client] for _ in range(12)}) > 1
        record_property("clients that differ", len(differences(ours, theirs)))
        assert len(differences(ours, theirs)) <= 10
        return ours

    offline = Offline(binary, tmp_path)
    assert not differences(offline.lookup(settings, CLIENTS), compare())
    for source in (f"127.{number}.{number}.9" for number in range(1, 11)):
        urls = (f"http://{LOOPBACK}:{port}/who" for port in (peer.port, proxy.port))
        assert len({curl.fetch(url, "--interface", source).body for url in urls}) == 1

    leaving = {"upstreams": settings["upstreams"]}
    moved = len(offline.moving_keys(settings, leaving, CLIENTS)) / len(CLIENTS)
    assert offline.plan(settings, leaving)["moved"] == pytest.approx(moved, abs=0.02)

    nodes.pop(1).kill()
    proxy.wait_for_metric("ringway_upstream_healthy", 4)
    compare()


@pytest.mark.parametrize(
    ("program", "spelling"),
    [
        (NginxPeer, "unix:{}"),
        (NewerNginx, "unix:{}"),
        (Haproxy, "unix@{}"),
        (NewerHaproxy, "unix@{}"),
        (Envoy, "pipe: {{path: {}}}"),
        (Caddy, "unix/{}"),
    ],
)
def test_each_scheme_agrees_on_unix_sockets(
    ringway: StartRingway,
    nginx: StartNginx,
    tmp_path: Path,
    cleanup: contextlib.ExitStack,
    program: type[Peer],
    spelling: str,
) -> None:
    # pytest's own folders can be too long for a socket's path.
    folder = cleanup.enter_context(scratch_dir())
    paths = [folder / f"{port}.sock" for port in DOCUMENTED_PORTS]
    listens = "".join(f"listen unix:{path};" for path in paths)
    nginx(directives=listens + SAYS_ITS_ADDRESS)

    def on_sockets(config: str, form: str) -> str:
        tcp = r"127\.0\.0\.1:(900\d)|socket_address: {.*?(900\d)}"
        return re.sub(tcp, lambda it: form.format(folder / f"{it[1] or it[2]}.sock"), config)

    theirs, ours = documented(program.heading)
    peer = cleanup.enter_context(program(tmp_path, on_sockets(theirs, spelling)))
    proxy = ringway(**yaml.safe_load(on_sockets(ours, "unix:{}")))
    peer.wait_until_serving()
    keys, everyone = varied_keys(10_000), {f"unix:{path}:" for path in paths}
    peer.wait_until(lambda: set(ask(peer.port, keys[:300]).values()) == everyone, "all to serve")
    assert not differences(ask(proxy.port, keys), ask(peer.port, keys))
