"""The processes: upstreams and replicas that keep their addresses across restarts."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from harness.fetch import Address, fetch
from tools import metrics
from tools.errors import ToolError
from tools.paths import ROOT
from tools.ports import LOOPBACK, free_port, is_listening
from tools.process import Command, Server


class Member:
    server: Server

    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        self.address = Address(LOOPBACK, free_port())
        self._folder = folder
        self._lives = 0

    def stop(self) -> None:
        """Gracefully, and it must go well."""
        with self.server.explaining_failures():
            self.server.check_running()
            if status := self.server.stop(grace=20):
                raise ToolError(f"{self.name} stopped with status {status}")

    def kill(self) -> None:
        if self._lives and self.server.exit_status() is None:
            self.server.kill()

    def _launch(self, command: Command, env: Mapping[str, str]) -> None:
        self.server = Server(f"{self.name}.{self._lives}", command, self._folder, env=env)
        self._lives += 1


class Upstream(Member):
    def __init__(self, name: str, folder: Path, ledger: Path) -> None:
        super().__init__(name, folder)
        self._ledger = ledger

    def start(self) -> None:
        port = self.address.port
        command: Command = [sys.executable, "-m", "soak.origin", str(port), self._ledger]
        self._launch(command, {"PYTHONPATH": str(ROOT / "tests")})
        self.server.wait_until(lambda: is_listening(port), f"{self.name} to listen")


class Replica(Member):
    def __init__(self, name: str, folder: Path, binary: Path) -> None:
        super().__init__(name, folder)
        self.admin = Address(LOOPBACK, free_port())
        self._binary = binary
        self._config = folder / f"{name}.yaml"

    def configure(self, settings: Mapping[str, object]) -> None:
        own = {"listen": str(self.address), "admin": str(self.admin)}
        draft = self._config.with_suffix(".new")
        draft.write_text(json.dumps({**own, **settings}))
        draft.replace(self._config)

    def start(self) -> None:
        self._launch([self._binary, "run", "-c", self._config], {"RUST_LOG": "info"})
        self.server.wait_until(self.is_ready, f"{self.name} to be ready")

    def is_ready(self) -> bool:
        try:
            return fetch(self.admin, "/readyz").status == 200
        except OSError:
            return False

    def status(self) -> dict[str, Any]:
        return json.loads(fetch(self.admin, "/api/pools").body)

    def metrics(self) -> dict[str, float]:
        return metrics.parse(fetch(self.admin, "/metrics").body.decode())
