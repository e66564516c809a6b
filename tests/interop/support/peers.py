"""Other proxies that hash, each run on its config from docs/migration.md."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path

import yaml
from tools import debian, peers
from tools.nginx import one_worker_command
from tools.paths import ROOT
from tools.ports import LOOPBACK, free_port, is_listening
from tools.process import Command, Server, run

# The ports of the upstreams on that page.
DOCUMENTED_PORTS = range(9001, 9006)


def documented(heading: str) -> tuple[str, str]:
    """The other program's config and ringway's, from one section of the page."""
    page = (ROOT / "docs" / "migration.md").read_text()
    section = page.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    theirs, ours = re.findall(r"^```\w+\n(.*?)^```", section, re.DOTALL | re.MULTILINE)
    return theirs, ours


def with_ports(config: str, ports: Mapping[int, int]) -> str:
    return re.sub(r"\b900\d\b", lambda found: str(ports[int(found[0])]), config)


class Peer(Server, ABC):
    """Serves the upstreams in `pool`, a piece of its own config. It opens no admin listener."""

    heading: str
    version_option = "--version"

    def __init__(self, folder: Path, pool: str) -> None:
        self.port = free_port()
        command = self._configure(folder, pool)
        self._program = command[0]
        super().__init__(self.heading.lower(), command, folder, env=self._environment(folder))

    def wait_until_serving(self) -> None:
        self.wait_until(lambda: is_listening(self.port), f"{self.name} to listen")

    def name_and_version(self) -> str:
        banner = run([self._program, self.version_option])
        return self.name + " " + re.findall(r"\d+\.\d+\.\d+", banner)[0]

    @abstractmethod
    def _configure(self, folder: Path, pool: str) -> Command:
        """Writes the whole config and says how to run it."""

    def _environment(self, _folder: Path) -> dict[str, str]:
        return {}


class NginxPeer(Peer):
    heading = "nginx"
    version_option = "-v"

    def _configure(self, folder: Path, pool: str) -> Command:
        http = f"""
            {pool.replace("}", "keepalive 16; }")}
            server {{
                listen {LOOPBACK}:{self.port};
                keepalive_requests 1000000;
                proxy_http_version 1.1;
                proxy_set_header Connection "";
                location / {{ proxy_pass http://pool; }}
            }}
        """
        return one_worker_command(self._binary(), folder, http)

    def _binary(self) -> Path:
        return debian.program("nginx")


class NewerNginx(NginxPeer):
    def _binary(self) -> Path:
        return peers.newer_nginx()


class Haproxy(Peer):
    heading = "HAProxy"
    version_option = "-v"

    def _configure(self, folder: Path, pool: str) -> Command:
        config = folder / "haproxy.cfg"
        config.write_text(f"""
            global
                nbthread 1
                maxconn 100
            defaults
                mode http
                timeout connect 5s
                timeout client 60s
                timeout server 60s
                retries 0
                http-reuse always
                default-server inter 250ms
            frontend front
                bind {LOOPBACK}:{self.port}
                default_backend pool
            {pool}\n""")
        return [self._binary(), "-db", "-f", config]

    def _binary(self) -> Path:
        return debian.program("haproxy")


class NewerHaproxy(Haproxy):
    def _binary(self) -> Path:
        return peers.newer_haproxy()


class Envoy(Peer):
    heading = "Envoy"

    def _configure(self, folder: Path, pool: str) -> Command:
        given = yaml.safe_load(pool)
        check = {
            "tcp_health_check": {},
            "interval": "0.25s",
            "no_traffic_interval": "0.25s",
            "timeout": "5s",
            "unhealthy_threshold": 1,
            "healthy_threshold": 1,
            "reuse_connection": False,
        }
        route = {"match": {"prefix": "/"}, "route": given["route"]}
        manager = _envoy_filter(
            "network.http_connection_manager.v3.HttpConnectionManager",
            stat_prefix="front",
            route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
            http_filters=[_envoy_filter("http.router.v3.Router")],
        )
        listener = {
            "address": {"socket_address": {"address": LOOPBACK, "port_value": self.port}},
            "filter_chains": [{"filters": [manager]}],
        }
        clusters = [{"health_checks": [check], **cluster} for cluster in given["clusters"]]
        resources = {"listeners": [listener], "clusters": clusters}
        config = folder / "envoy.json"
        config.write_text(json.dumps({"static_resources": resources}))
        return [peers.envoy(), "-c", config, *peers.ENVOY_FLAGS]


def _envoy_filter(kind: str, **settings: object) -> dict[str, object]:
    type_url = f"type.googleapis.com/envoy.extensions.filters.{kind}"
    return {"name": kind, "typed_config": {"@type": type_url, **settings}}


class Caddy(Peer):
    heading = "Caddy"

    def _configure(self, folder: Path, pool: str) -> Command:
        config = folder / "Caddyfile"
        config.write_text(f"""
            {{
                admin off
                auto_https off
                persist_config off
            }}
            http://:{self.port} {{
                bind {LOOPBACK}
                {pool}
            }}
        """)
        return [peers.caddy(), "run", "--config", config]

    def _environment(self, folder: Path) -> dict[str, str]:
        return peers.caddy_home(folder)
