"""The ringway being measured."""

import json
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from http import HTTPMethod, HTTPStatus
from pathlib import Path

from harness.fetch import Address, fetch
from harness.usage import cpu_time, resident_bytes
from tools import metrics
from tools.errors import ToolError
from tools.ports import LOOPBACK, free_port
from tools.process import Server, run
from tools.wait import wait_for

from .client import Response, request

# The config's top level, less the listeners and the workers.
Settings = Mapping[str, object]

# Longer than the wait before a changed file is read.
_QUIET_SECONDS = 1.2
_QUIET_CPU_SECONDS = 0.01
_RELOAD_SECONDS = 60


@dataclass(frozen=True)
class LogEntry:
    time: datetime
    level: str
    message: str

    def __str__(self) -> str:
        return f"{self.level} `{self.message}`"


class Proxy(Server):
    def __init__(self, binary: Path, folder: Path, settings: Settings) -> None:
        self.listen = Address(LOOPBACK, free_port())
        self._admin = Address(LOOPBACK, free_port())
        self._binary = binary
        self._config = folder / "config.yaml"
        self.configure(settings)
        self._launched = time.time()
        super().__init__("ringway", [binary, "run"], folder, env={"RUST_LOG": "info"})

    def configure(self, settings: Settings) -> None:
        whole = {"listen": self.listen, "admin": self._admin, "workers": 2, **settings}
        draft = self._config.with_suffix(".new")
        draft.write_text("\n".join(f"{name}:{_yaml(value)}" for name, value in whole.items()))
        draft.replace(self._config)

    def try_reload(self) -> Response:
        return request(self._admin, HTTPMethod.POST, "/api/reload", _RELOAD_SECONDS)

    def reload(self, settings: Settings) -> None:
        self.configure(settings)
        if (response := self.try_reload()).status != HTTPStatus.OK:
            raise ToolError(f"a reload got {response}")

    def owners(self, keys: Iterable[str]) -> dict[str, str]:
        """By `ringway lookup` on the config file, so the running process has no say."""
        output = run([self._binary, "lookup", "-c", self._config, *keys])
        return dict(line.split("\t") for line in output.splitlines() if "\t" in line)

    def cpu_seconds(self) -> float:
        return cpu_time(self.pid).nanoseconds / 1e9

    def cpu_seconds_during(self, action: Callable[[], object]) -> float:
        before = self.cpu_seconds()
        action()
        return self.cpu_seconds() - before

    def cpu_rate(self, seconds: float) -> float:
        """CPU seconds a second, while nothing is asked of it."""
        began = time.monotonic()
        return self.cpu_seconds_during(lambda: time.sleep(seconds)) / (time.monotonic() - began)

    def resident_bytes(self) -> int:
        return resident_bytes(self.pid)

    def log_entry(self, text: str) -> LogEntry | None:
        """The first whose message holds `text`."""
        for line in self.log().splitlines(keepends=True):
            if line.endswith("}\n") and text in (fields := json.loads(line))["message"]:
                logged = datetime.fromisoformat(fields["timestamp"])
                return LogEntry(logged, fields["level"], fields["message"])
        return None

    def wait_until_serving(self) -> float:
        """Returns the seconds that the start took, by the log, which is finer than polling."""
        entry = self.wait_until(lambda: self.log_entry("serving"), "ringway to serve", 60)
        return entry.time.timestamp() - self._launched

    def wait_until_idle(self) -> None:
        def is_idle() -> bool:
            return self.cpu_seconds_during(lambda: time.sleep(_QUIET_SECONDS)) < _QUIET_CPU_SECONDS

        self.wait_until(is_idle, "ringway to be idle", 60)

    def wait_until_up(self, count: int) -> None:
        def is_so() -> bool:
            # Looking is work for ringway, so look seldom.
            time.sleep(1)
            [pool] = json.loads(fetch(self._admin, "/api/pools").body)["pools"]
            return sum(it["state"] == "up" for it in pool["upstreams"]) == count

        self.wait_until(is_so, f"{count} upstreams to be up", 60)

    def scrape(self) -> str:
        return fetch(self._admin, "/metrics").body.decode()

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series that have these labels."""
        samples = metrics.parse(self.scrape())
        for label, wanted in labels.items():
            samples = {it: value for it, value in samples.items() if f'{label}="{wanted}"' in it}
        return metrics.total(samples, name)

    def expect_metric(self, name: str, expected: int, **labels: str) -> None:
        """Waits a little, since a count can lag behind what a client has seen."""
        try:
            wait_for(lambda: self.metric(name, **labels) == expected, name, 5)
        except ToolError:
            found = self.metric(name, **labels)
            series = f"{name}{labels or ''}"
            raise ToolError(f"/metrics gives {found:,.0f} for {series}, not {expected:,}") from None

    def ring_changes(self) -> float:
        return self.metric("ringway_ring_changes_total")


def _yaml(value: object) -> str:
    """JSON is YAML, but a list gets a line for each item, as a person would write it."""
    if isinstance(value, list):
        return "".join(f"\n  -{_yaml(item)}" for item in value)
    return f" {json.dumps(value, default=str)}"
