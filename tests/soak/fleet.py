"""The processes: upstreams and replicas that keep their addresses across restarts."""

import contextlib
import json
import sys
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any

from harness.fetch import TIMEOUT_SECONDS, Address, fetch
from tools import metrics
from tools.certificates import Certificate
from tools.errors import ToolError
from tools.paths import ROOT
from tools.ports import LOOPBACK, free_port
from tools.process import Command, Server

from .message import Pool, Transport


class Member:
    server: Server

    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        self._folder = folder
        self._has_run = False

    def stop(self) -> None:
        """Gracefully, and it must go well."""
        with self.server.explaining_failures():
            self.server.check_running()
            if status := self.server.stop(grace=20):
                raise ToolError(f"{self.name} stopped with status {status}")

    def kill(self) -> None:
        if self._has_run and self.server.exit_status() is None:
            self.server.kill()

    def _launch(self, command: Command, env: Mapping[str, str] | None = None) -> None:
        self.server = Server(self.name, command, self._folder, env=env)
        self._has_run = True


class Upstream(Member):
    def __init__(
        self,
        name: str,
        folder: Path,
        ledger: Path,
        certificate: Certificate,
        transports: Sequence[Transport],
    ) -> None:
        """It has an address for each of `transports`."""
        super().__init__(name, folder)
        self.addresses = [
            f"{it}{folder / name}.sock" if it is Transport.UNIX else f"{it}{_free_address()}"
            for it in transports
        ]
        self._arguments = [ledger, certificate.cert, certificate.key, *self.addresses]

    def start(self) -> None:
        command: Command = [sys.executable, "-m", "soak.origin", *self._arguments]
        self._launch(command, {"PYTHONPATH": str(ROOT / "tests")})
        self.server.wait_until(lambda: "listening" in self.server.log(), f"{self.name} to listen")


class Replica(Member):
    def __init__(self, name: str, folder: Path, binary: Path, certificate: Certificate) -> None:
        super().__init__(name, folder)
        self.address = _free_address()
        self.tls_address = _free_address()
        self.proxy_address = _free_address()
        self.unix_socket = folder / f"{name}.sock"
        self.admin = _free_address()
        self.access_log = folder / f"{name}.access"
        self._binary = binary
        self._certificate = certificate
        self._config = folder / f"{name}.yaml"

    def configure(self, settings: Mapping[str, object]) -> None:
        tls = {"cert": str(self._certificate.cert), "key": str(self._certificate.key)}
        own = {
            "listen": [
                str(self.address),
                {"address": str(self.tls_address), "tls": tls},
                {"address": str(self.proxy_address), "proxy_protocol": True},
                f"unix:{self.unix_socket}",
            ],
            "admin": str(self.admin),
            "access_log": str(self.access_log),
            "state_dir": f"{self.name}.state",
        }
        draft = self._config.with_suffix(".new")
        draft.write_text(json.dumps({**own, **settings}))
        draft.replace(self._config)

    def start(self) -> None:
        self._launch([self._binary, "run", "-c", self._config], {"RUST_LOG": "info"})
        self.server.wait_until(self.is_ready, f"{self.name} to be ready")

    def reload(self) -> bool:
        """Whether the file is now in force."""
        admin = HTTPConnection(str(self.admin), timeout=TIMEOUT_SECONDS)
        with contextlib.closing(admin), contextlib.suppress(HTTPException):
            admin.request("POST", "/api/reload")
            return admin.getresponse().status == HTTPStatus.OK
        return False

    def is_ready(self) -> bool:
        try:
            return fetch(self.admin, "/readyz").status == 200
        except OSError:
            return False

    def status(self) -> dict[str, Any]:
        return json.loads(fetch(self.admin, "/api/pools").body)

    def owner(self, pool: Pool, key: str) -> str:
        return json.loads(fetch(self.admin, f"/api/lookup?pool={pool}&key={key}").body)["upstream"]

    def metrics(self) -> dict[str, float]:
        return metrics.parse(fetch(self.admin, "/metrics").body.decode())


def _free_address() -> Address:
    return Address(LOOPBACK, free_port())
