"""The schemes that match other programs, against those programs."""

import contextlib
import importlib.metadata
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml
from support.nginx import StartNginx
from support.offline import Offline, Settings, to_yaml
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
from tools.paths import ROOT
from uhashring import HashRing

KEYS = varied_keys(10_000)
RECORDED_KEYS = KEYS[:40]
# The place in each list of the upstream that goes down.
DOWN = 1

Edits = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Case:
    """The documented pair of configs, after substitutions in each."""

    name: str
    peer: type[Peer]
    theirs: Edits = ()
    ours: Edits = ()

    def __str__(self) -> str:
        return self.name


def envoy_sizes(least: int, most: int) -> Case:
    sizes = f"ring_hash_lb_config: {{minimum_ring_size: {least}, maximum_ring_size: {most}}}"
    return Case(
        f"envoy_{least}_to_{most}_points",
        Envoy,
        theirs=(("RING_HASH", f"RING_HASH\n    {sizes}"),),
        ours=(("scheme: envoy", f"scheme: envoy, min_size: {least}, max_size: {most}"),),
    )


NO_IDS = (r"id: \d, ", "")
# The default ids must step over one taken further up, and over one taken further down.
SOME_IDS = (("9002", 3), ("9004", 70), ("9005", 1))
CASES = (
    Case("nginx", NginxPeer),
    Case("newer_nginx", NewerNginx),
    Case("haproxy", Haproxy),
    Case("newer_haproxy", NewerHaproxy),
    Case("haproxy_default_ids", Haproxy, ours=(NO_IDS,)),
    Case(
        "haproxy_mixed_ids",
        Haproxy,
        theirs=tuple((port, f"{port} id {number}") for port, number in SOME_IDS),
        ours=(NO_IDS, *((port, f"{port}, id: {number}") for port, number in SOME_IDS)),
    ),
    Case("envoy", Envoy),
    envoy_sizes(5000, 100_000),
    envoy_sizes(100, 103),
    Case("caddy", Caddy),
)
KETAMA_CASES = {"ketama": (), "ketama_equal_weights": ((r", weight: \d", ""),)}


class Recording:
    """Other programs' answers, for `cargo test` to check without them."""

    def __init__(self) -> None:
        self._cases: list[dict[str, object]] = []

    def add(self, peer: str, settings: Settings, owners: dict[str, str]) -> None:
        sample = {key: owners[key] for key in RECORDED_KEYS}
        self._cases.append({"peer": peer, "config": to_yaml(settings), "owners": sample})

    def save(self, path: Path) -> None:
        expected = 2 * (len(CASES) + len(KETAMA_CASES))
        assert len(self._cases) == expected, f"some cases did not run, so {path} is left alone"
        text = json.dumps(self._cases, indent=1, ensure_ascii=False)
        path.write_text(text + "\n", encoding="utf-8")


@pytest.fixture(scope="module")
def recording(pytestconfig: pytest.Config) -> Iterator[Recording]:
    yield (made := Recording())
    if pytestconfig.getoption("--record-peers"):
        made.save(ROOT / "tests" / "data" / "peers.json")


def edited(config: str, edits: Edits) -> str:
    for pattern, replacement in edits:
        config, count = re.subn(pattern, replacement, config)
        assert count, f"the documented config has no {pattern!r}"
    return config


def draining_one(settings: Settings) -> Settings:
    upstreams = list(settings["upstreams"])
    upstreams[DOWN] = {**upstreams[DOWN], "drain": True}
    return {**settings, "upstreams": upstreams}


def assert_same(ours: dict[str, str], theirs: dict[str, str]) -> None:
    wrong = [(key, ours[key], theirs[key]) for key in KEYS if ours[key] != theirs[key]]
    if wrong:
        pytest.fail(f"{len(wrong)} of {len(KEYS)} differ; as (key, ringway, peer): {wrong[:5]}")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_running_proxy_agrees_on_every_key(
    ringway: StartRingway,
    nginx: StartNginx,
    binary: Path,
    tmp_path: Path,
    cleanup: contextlib.ExitStack,
    recording: Recording,
    record_property: Callable[[str, object], None],
    case: Case,
) -> None:
    nodes = [nginx(directives=SAYS_ITS_ADDRESS) for _ in DOCUMENTED_PORTS]
    ports = {shown: node.port for shown, node in zip(DOCUMENTED_PORTS, nodes, strict=True)}
    theirs, ours = documented(case.peer.heading)
    settings = yaml.safe_load(with_ports(edited(ours, case.ours), ports))
    pool = with_ports(edited(theirs, case.theirs), ports)
    peer = cleanup.enter_context(case.peer(tmp_path, pool))
    health = {**settings.get("health", {}), "interval": "250ms", "timeout": "5s"}
    proxy = ringway(**{**settings, "health": health})
    peer.wait_until_serving()
    version = peer.name_and_version()

    def compare(live: set[str], offline: Settings) -> None:
        peer.wait_until(lambda: set(ask(peer.port, KEYS[:300]).values()) == live, f"{live} alone")
        proxy.wait_for_metric("ringway_upstream_healthy", len(live))
        with peer.explaining_failures():
            owners = ask(peer.port, KEYS)
        assert set(owners.values()) == live
        recording.add(version, offline, owners)
        assert_same(ask(proxy.port, KEYS), owners)
        assert_same(Offline(binary, tmp_path).lookup(offline, KEYS), owners)

    compare({node.address for node in nodes}, settings)
    nodes.pop(DOWN).kill()
    compare({node.address for node in nodes}, draining_one(settings))
    record_property("agrees with", version)


@pytest.mark.parametrize("case", KETAMA_CASES)
def test_uhashring_agrees_on_every_key(
    binary: Path, tmp_path: Path, recording: Recording, case: str
) -> None:
    whole = yaml.safe_load(edited(documented("ketama")[1], KETAMA_CASES[case]))
    for settings in (whole, draining_one(whole)):
        live = (it for it in settings["upstreams"] if not it.get("drain"))
        ring = HashRing({it["name"]: it.get("weight", 1) for it in live}, hash_fn="ketama")
        owners = {key: ring.get_node(key) for key in KEYS}
        recording.add(f"uhashring {importlib.metadata.version('uhashring')}", settings, owners)
        assert_same(Offline(binary, tmp_path).lookup(settings, KEYS), owners)
