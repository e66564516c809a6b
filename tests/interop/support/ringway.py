"""The proxy under test."""

import contextlib
import http.client
import json
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from prometheus_client.parser import text_string_to_metric_families
from tools.errors import ToolError
from tools.ports import LOOPBACK
from tools.process import Server

from .pki import Pki, files
from .protocols import HTTP1, Protocol

ANY_PORT = f"{LOOPBACK}:0"


class Ringway(Server):
    """Listens for `clients`, unless `settings`, the config's top-level fields, say otherwise."""

    addresses: list[str]
    admin_address: str

    def __init__(
        self,
        binary: Path,
        folder: Path,
        pki: Pki,
        clients: Protocol,
        settings: Mapping[str, object],
    ) -> None:
        self.clients = clients
        listen = {"address": ANY_PORT, "tls": [files(pki.listener)]} if clients.tls else ANY_PORT
        self._settings = {"listen": [listen], "admin": ANY_PORT, "workers": 2, **settings}
        self._config = folder / "ringway.yaml"
        self._write_config()
        command: list[str | Path] = [binary, "run", "-c", self._config]
        super().__init__("ringway", command, folder, env={"RUST_LOG": "info"})

    def wait_until_serving(self) -> None:
        serving = self.wait_for_log("serving")
        self.addresses = serving["listen"].split()
        self.admin_address = serving["admin"]

    @property
    def address(self) -> str:
        return self.addresses[0]

    @property
    def port(self) -> int:
        return int(self.address.rpartition(":")[2])

    def url(self, target: str = "/") -> str:
        return f"{self.clients.scheme}://{self.address}{target}"

    def wait_for_log(self, prefix: str) -> dict[str, Any]:
        """The first log line whose message starts with `prefix`."""

        def find() -> dict[str, Any] | None:
            # The last piece may be half written.
            lines = self.log().split("\n")[:-1]
            events = (json.loads(line) for line in lines if line.startswith("{"))
            return next((it for it in events if it["message"].startswith(prefix)), None)

        return self.wait_until(find, f"ringway to log {prefix!r}")

    def admin(self, target: str, method: str = "GET") -> str:
        """The body of the admin listener's answer, which must be a 200."""
        connection = http.client.HTTPConnection(self.admin_address, timeout=20)
        with contextlib.closing(connection):
            connection.request(method, target)
            answer = connection.getresponse()
            body = answer.read().decode()
        if answer.status != 200:
            raise ToolError(f"{method} {target} gave {answer.status}: {body}")
        return body

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series that have these labels, or 0 if there is none."""
        families = text_string_to_metric_families(self.admin("/metrics"))
        samples = (sample for family in families for sample in family.samples)
        return sum(
            it.value for it in samples if it.name == name and labels.items() <= it.labels.items()
        )

    def wait_for_metric(self, name: str, value: float, **labels: str) -> None:
        what = f"{name}{labels or ''} to be {value}"
        self.wait_until(lambda: self.metric(name, **labels) == value, what)

    def reload(self, **changes: object) -> None:
        """Replaces top-level settings, and returns once they are in force."""
        self._settings.update(changes)
        self._write_config()
        self.admin("/api/reload", "POST")

    def memory(self, field: typing.Literal["VmRSS", "VmHWM"]) -> int:
        """Resident bytes, now or at their peak."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024

    def _write_config(self) -> None:
        draft = self._config.with_suffix(".new")
        draft.write_text("".join(f"{k}: {json.dumps(v)}\n" for k, v in self._settings.items()))
        draft.replace(self._config)


class StartRingway(typing.Protocol):
    def __call__(self, clients: Protocol = HTTP1, /, **settings: object) -> Ringway: ...
