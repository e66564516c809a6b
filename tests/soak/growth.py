"""Whether the replica that is never restarted ends as large as it was."""

import contextlib
import os
import re
import statistics
import time

from harness.usage import resident_bytes
from tools.errors import ToolError
from tools.wait import wait_for

from .fleet import Replica
from .tally import Tally

_MIB = 1 << 20
# The allocator keeps and returns memory in steps, whatever the program holds.
_MEMORY_SLACK = 4 * _MIB
# Longer than ringway keeps an unused upstream connection.
_IDLE_SECONDS = 40


class Growth:
    def __init__(self, replica: Replica, tally: Tally) -> None:
        """Call before any traffic."""
        self._replica = replica
        self._tally = tally
        self._pid = replica.server.pid
        self._memory: list[float] = []
        self._series: list[set[str]] = []
        # The least of several looks, since probes come and go.
        self._descriptors = [min(self._descriptors_soon() for _ in range(20))]

    def measure(self) -> None:
        """Call under traffic, each time with the same config."""
        samples = []
        for _ in range(10):
            time.sleep(0.1)
            samples.append(resident_bytes(self._pid))
        self._memory.append(statistics.median(samples))
        self._series.append(set(self._replica.metrics()))

    def check(self) -> None:
        """Call once clients and upstreams have gone."""
        before = self._descriptors[0]
        with contextlib.suppress(ToolError):
            wait_for(lambda: self._descriptors_soon() <= before, "descriptors", _IDLE_SECONDS)
        self._descriptors.append(min(self._descriptors_soon() for _ in range(20)))
        if self._descriptors[-1] > before:
            self._tally.problem(f"descriptors grew: {self._descriptors}")
        if self._memory[-1] > self._memory[0] + _MEMORY_SLACK:
            self._tally.problem("memory grew")
        if added := _lasting(self._series[-1]) - _lasting(self._series[0]):
            self._tally.problem(f"{len(added)} series were added, such as {min(added)}")
        busy = [it for pool in self._replica.status()["pools"] for it in pool["upstreams"]]
        if in_flight := sum(it["in_flight"] for it in busy):
            self._tally.problem(f"{in_flight} requests still count as in flight")

    def figures(self) -> dict[str, str]:
        return {
            "resident MiB": ", ".join(f"{size / _MIB:.1f}" for size in self._memory),
            "series": ", ".join(str(len(series)) for series in self._series),
            "descriptors": " before, ".join(map(str, self._descriptors)) + " after",
        }

    def _descriptors_soon(self) -> int:
        time.sleep(0.02)
        return len(os.listdir(f"/proc/{self._pid}/fd"))


def _lasting(series: set[str]) -> set[str]:
    """Less the bounded few that appear on first use: a status code, or "no upstream"."""
    return {re.sub(r',?code="\d+",?', "", it) for it in series if 'upstream=""' not in it}
