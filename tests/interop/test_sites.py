"""The whole sites in docs/migration.md, each beside its ringway form."""

import contextlib
import json
import re
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml
from support.curl import Curl
from support.mirror import Mirror
from support.peers import documented, with_ports
from support.pki import Pki
from support.ringway import StartRingway

from tools import debian, peers
from tools.nginx import one_worker_command
from tools.ports import LOOPBACK, free_port, is_listening
from tools.process import Server
from tools.wait import wait_for

SITE = "example.com"
NAMES = {9001: "a", 9002: "b", 9003: "c", 9004: "backup"}
RESPONSE_HEADERS = ("location", "strict-transport-security", "x-powered-by")
FORGED = ("X-Real-IP: 192.0.2.1", "X-Forwarded-For: 192.0.2.2", "X-Forwarded-Proto: gopher")


@dataclass(frozen=True)
class Ports:
    http: int
    https: int

    def bind(self, config: str, pattern: str) -> str:
        ports = {"80": self.http, "443": self.https}
        return re.sub(pattern, lambda it: f"{it[1]}{LOOPBACK}:{ports[it[2]]}", config)


def start_nginx(folder: Path, site: str, ports: Ports) -> Server:
    site = ports.bind(site, r"(listen )(\d+)")
    return Server("nginx", one_worker_command(debian.program("nginx"), folder, site), folder)


def start_haproxy(folder: Path, site: str, ports: Ports) -> Server:
    timeouts = "".join(f"timeout {kind} 20s\n" for kind in ("connect", "client", "server"))
    start = f"global\nmaxconn 100\ndefaults\nmode http\ndefault-server inter 250ms\n{timeouts}"
    (folder / "haproxy.cfg").write_text(start + ports.bind(site, r"(bind ):(\d+)"))
    return Server("haproxy", [debian.program("haproxy"), "-db", "-f", "haproxy.cfg"], folder)


def start_caddy(folder: Path, site: str, ports: Ports) -> Server:
    options = [
        *("admin off", "auto_https off", "persist_config off", f"default_bind {LOOPBACK}"),
        *(f"http_port {ports.http}", f"https_port {ports.https}"),
    ]
    (folder / "Caddyfile").write_text("\n".join(["{", *options, "}", site]))
    command: list[str | Path] = [peers.caddy(), "run", "--config", "Caddyfile"]
    return Server("caddy", command, folder, env=peers.caddy_home(folder))


def requests() -> Iterator[tuple[str, list[str]]]:
    """Each URL, with curl's options."""
    for number in range(1, 25):
        keys = ["-H", f"X-User-Id: user-{number}", "-b", f"user=user-{number}"]
        yield f"https://{SITE}/page?n={number}", [*keys, "--interface", f"127.0.0.{number}"]
    keyed = ["-H", "X-User-Id: alice", "-b", "user=alice"]
    for path in ("/", "/a%20b/?c=d&e", "/apix", "/api/", "/api/v1/a?b=c", "/internal/x"):
        yield f"https://{SITE}{path}", keyed
        yield f"http://{SITE}{path}", keyed
    for path in ("/form", "/api/form", "/api/busy/c"):
        yield f"https://{SITE}{path}", [*keyed, "--data", "a=b"]
        yield f"https://{SITE}{path}", [*keyed, *(it for line in FORGED for it in ("-H", line))]


def outcome(curl: Curl, ports: Ports, url: str, options: list[str]) -> dict[str, object]:
    port = ports.https if url.startswith("https") else ports.http
    response = curl.fetch(url, "--connect-to", f"::{LOOPBACK}:{port}", *options)
    found: dict[str, object] = {name: response.headers.get(name) for name in RESPONSE_HEADERS}
    if response.body.startswith(b"{"):
        seen = json.loads(response.body)
        is_forwarded = re.compile("host|cookie|x-.*").fullmatch
        found |= seen | {"headers": [it for it in seen["headers"] if is_forwarded(it[0])]}
    return {"status": response.status, **found}


@pytest.mark.parametrize(
    ("name", "start"), [("nginx", start_nginx), ("HAProxy", start_haproxy), ("Caddy", start_caddy)]
)
def test_a_site_and_its_ringway_form_treat_requests_alike(
    ringway: StartRingway,
    curl: Curl,
    pki: Pki,
    tmp_path: Path,
    cleanup: contextlib.ExitStack,
    name: str,
    start: Callable[[Path, str, Ports], Server],
) -> None:
    mirrors = {shown: cleanup.enter_context(Mirror(it)) for shown, it in NAMES.items()}
    moved = {shown: mirror.server_port for shown, mirror in mirrors.items()}
    theirs, ours = (with_ports(it, moved) for it in documented(f"A whole {name} site"))
    certificate = pki.issue(SITE)
    shutil.copy(certificate.cert, tmp_path / "site.pem")
    shutil.copy(certificate.key, tmp_path / "site.pem.key")

    peer_ports, own_ports = Ports(free_port(), free_port()), Ports(free_port(), free_port())
    peer = cleanup.enter_context(start(tmp_path, theirs, peer_ports))
    ours = ours.replace("site.pem", f"{tmp_path}/site.pem")
    ours = own_ports.bind(ours, r"(- |address: )(80|443)\b")
    proxy = ringway(**yaml.safe_load(ours.replace("port: 80,", f"port: {own_ports.http},")))
    peer.wait_until(lambda: is_listening(peer_ports.https), f"{name} to listen")
    assert all("expires soon" in it for it in proxy.log().splitlines() if '"WARN"' in it)

    def compare(upstreams: set[str]) -> None:
        seen = []
        for url, options in requests():
            seen.append(outcome(curl, peer_ports, url, options))
            assert outcome(curl, own_ports, url, options) == seen[-1], (url, options)
        assert {it.get("upstream") for it in seen} >= upstreams
        assert {it["status"] for it in seen} > {200, 403}

    compare({"a", "b", "c"})
    for shown in (9002, 9003):
        mirrors[shown].server_close()
    proxy.wait_for_metric("ringway_upstream_healthy", 2)
    wait_for(
        lambda: all(outcome(curl, peer_ports, *it)["status"] < 500 for it in requests()),
        f"{name} to notice",
    )
    compare({"a", "backup"})
