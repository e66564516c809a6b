"""CPU time and memory of a server, over all its threads and processes."""

import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class CpuTime:
    nanoseconds: int
    # The kernel only samples the split, so use these as a proportion.
    user_ticks: int
    system_ticks: int

    def __sub__(self, earlier: "CpuTime") -> "CpuTime":
        return CpuTime(
            self.nanoseconds - earlier.nanoseconds,
            self.user_ticks - earlier.user_ticks,
            self.system_ticks - earlier.system_ticks,
        )


def cpu_time(leader: int) -> CpuTime:
    members = list(_group(leader))
    return CpuTime(
        nanoseconds=sum(time.clock_gettime_ns(_cpu_clock(member.pid)) for member in members),
        user_ticks=sum(member.user_ticks for member in members),
        system_ticks=sum(member.system_ticks for member in members),
    )


def process_ids(leader: int) -> list[int]:
    return [member.pid for member in _group(leader)]


def resident_bytes(leader: int) -> int:
    # smaps_rollup walks the page tables, whereas statm and status are estimates.
    rollups = (Path(f"/proc/{member.pid}/smaps_rollup").read_text() for member in _group(leader))
    return sum(int(rollup.split("\nRss:")[1].split()[0]) * 1024 for rollup in rollups)


@dataclass(frozen=True)
class _Member:
    pid: int
    user_ticks: int
    system_ticks: int


def _group(leader: int) -> Iterator[_Member]:
    for pid in map(int, filter(str.isdecimal, os.listdir("/proc"))):
        try:
            if os.getpgid(pid) != leader:
                continue
            fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        except (ProcessLookupError, FileNotFoundError):
            continue
        yield _Member(pid, user_ticks=int(fields[11]), system_ticks=int(fields[12]))


def _cpu_clock(pid: int) -> int:
    """What clock_getcpuclockid(3) returns. Unlike schedstat it counts threads that have ended."""
    return (~pid << 3) | 2
