"""The ringway being measured."""

import json
import time
from pathlib import Path

from harness.fetch import Address, fetch
from harness.usage import cpu_time
from tools import metrics
from tools.ports import LOOPBACK, free_port
from tools.process import Server

# Longer than the wait before a changed file is read.
_QUIET_SECONDS = 1.2
_QUIET_CPU_SECONDS = 0.01


class Proxy(Server):
    def __init__(self, binary: Path, folder: Path, upstreams: list[Address], probes: bool) -> None:
        self._admin = Address(LOOPBACK, free_port())
        self._config = folder / "config.yaml"
        self._probes = probes
        self.configure(upstreams)
        super().__init__("ringway", [binary, "run"], folder, env={"RUST_LOG": "info"})

    def configure(self, upstreams: list[Address]) -> None:
        lines = [f"listen: {LOOPBACK}:0", f"admin: {self._admin}", "workers: 2"]
        lines += [f"health: {'on' if self._probes else 'off'}", "upstreams:"]
        lines += [f"  - {address}" for address in upstreams]
        draft = self._config.with_suffix(".new")
        draft.write_text("\n".join(lines))
        draft.replace(self._config)

    def cpu_seconds(self) -> float:
        return cpu_time(self.pid).nanoseconds / 1e9

    def wait_until_serving(self) -> None:
        self.wait_until(lambda: '"serving"' in self.log(), "ringway to serve", 60)

    def wait_until_idle(self) -> None:
        def is_idle() -> bool:
            before = self.cpu_seconds()
            time.sleep(_QUIET_SECONDS)
            return self.cpu_seconds() - before < _QUIET_CPU_SECONDS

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

    def ring_changes(self) -> float:
        return metrics.total(metrics.parse(self.scrape()), "ringway_ring_changes_total")
