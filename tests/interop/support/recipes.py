"""A recipe from the docs, on two replicas that HAProxy deals connections to in turn."""

import contextlib
import json
import re
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import yaml

from tools import debian, dotnet
from tools.paths import ROOT
from tools.ports import LOOPBACK, free_port, is_listening
from tools.process import Command, Server

from .pki import Pki
from .protocols import HTTP1
from .ringway import Ringway

APPS = ROOT / "tests/interop/apps"

# From an instance's name and port.
Application = Callable[[str, int], Command]


def recipe(heading: str, place: int = 0) -> dict[str, Any]:
    section = (ROOT / "docs/recipes.md").read_text().split(f"\n## {heading}\n")[1]
    examples = re.findall(r"```yaml\n(.*?)```", section.split("\n## ")[0], re.DOTALL)
    return yaml.safe_load(examples[place])


def script(name: str) -> Command:
    return [sys.executable if name.endswith(".py") else debian.program("node"), APPS / name]


def application(app: str, servers: str = "servers.js") -> Application:
    if app == "signalr":
        hub = dotnet.program(APPS / "signalr.cs")
        return lambda name, port: [*hub, name, str(port)]
    return lambda name, port: [*script(servers), app, name, str(port)]


class Site:
    """Only the addresses differ from the recipe. It begins with the instances a, b and c."""

    def __init__(self, binary: Path, pki: Pki, folder: Path, cleanup: contextlib.ExitStack) -> None:
        self._binary, self._pki, self._folder, self._cleanup = binary, pki, folder, cleanup
        self._secret = secrets.token_hex(32)
        self._upstreams: list[dict[str, object]] = []
        self._instances: dict[str, tuple[Server, int, Path]] = {}
        self.replicas: list[Ringway] = []

    def start(self, settings: dict[str, Any], app: Application, replicas: int = 2) -> None:
        self._settings, self._app = settings, app
        self.grow("a", "b", "c")
        self.replicas = [self._replica(free_port()) for _ in range(replicas)]
        port = free_port()
        servers = "".join(f"server s{it.port} {it.address}\n" for it in self.replicas)
        config = self._folder / "haproxy.cfg"
        config.write_text(
            "global\nmaxconn 1000\nlisten dealer\nmode tcp\nbalance roundrobin\n"
            "timeout connect 5s\ntimeout client 5m\ntimeout server 5m\noption redispatch 1\n"
            f"bind {LOOPBACK}:{port}\n{servers}"
        )
        self._wait(self.run("haproxy", [debian.program("haproxy"), "-db", "-f", config]), port)
        self.url = f"http://{LOOPBACK}:{port}"

    def run(self, name: str, command: Command) -> Server:
        return self._own(Server(name, command, self._new_folder()))

    def grow(self, *names: str) -> None:
        for name in names:
            self._launch(name, free_port(), self._new_folder())
        for name in names:
            server, port, _ = self._instances[name]
            self._wait(server, port)
            self._upstreams.append({"name": name, "address": f"{LOOPBACK}:{port}"})
        self._reload()

    @contextlib.contextmanager
    def without(self, name: str) -> Iterator[None]:
        """Kills an instance, and afterwards starts it again with its files."""
        server, port, folder = self._instances[name]
        server.kill()
        yield
        self._launch(name, port, folder)

    def _launch(self, name: str, port: int, folder: Path) -> None:
        server = self._own(Server(name, self._app(name, port), folder))
        self._instances[name] = (server, port, folder)

    def drain(self, name: str) -> None:
        next(it for it in self._upstreams if it["name"] == name)["drain"] = True
        self._reload()

    def replace_replica(self) -> None:
        """Starts another on the port of the first, which must have stopped listening."""
        old = self.replicas[0]
        self.replicas[0] = self._replica(old.port)

    def metric(self, name: str, **labels: str) -> list[float]:
        return [replica.metric(name, **labels) for replica in self.replicas]

    def clients(self, kind: str, program: str = "clients.js") -> Callable[[int], list[str]]:
        """Opens so many more clients, and gives every client's instance or error."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        child = subprocess.Popen([*script(program), kind, self.url], **pipes)
        self._cleanup.enter_context(child)
        self._cleanup.callback(child.kill)

        def ask(more: int) -> list[str]:
            print(more, file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        return ask

    def _reload(self) -> None:
        for replica in self.replicas:
            replica.reload(upstreams=self._upstreams)

    def _replica(self, port: int) -> Ringway:
        folder = self._new_folder()
        (folder / "ringway.secret").write_text(self._secret)
        addresses = {"listen": f"{LOOPBACK}:{port}", "upstreams": self._upstreams}
        replica = Ringway(self._binary, folder, self._pki, HTTP1, self._settings | addresses)
        self._own(replica)
        replica.wait_until_serving()
        assert '"WARN"' not in replica.log()
        return replica

    def _new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._folder))

    def _own(self, server: Server) -> Server:
        # pytest shows this output only for a test that failed.
        self._cleanup.callback(lambda: print(server.name, server.log()[-1500:], sep="\n"))
        return self._cleanup.enter_context(server)

    @staticmethod
    def _wait(server: Server, port: int) -> None:
        server.wait_until(lambda: is_listening(port), f"{server.name} to listen", timeout=60)
