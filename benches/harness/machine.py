"""The machine: its cores, its limits and how to describe it."""

import os
import platform
import re
import resource
from dataclasses import dataclass
from pathlib import Path

from tools.errors import ToolError

# Clients that each proxy must admit: the idle workload's 5,000, with room to spare.
MAX_CONNECTIONS = 6000
# HAProxy insists on two files for each client and for each checked upstream.
_OPEN_FILES = 16_384


@dataclass(frozen=True)
class Cores:
    proxy: frozenset[int]
    load: frozenset[int]
    every: frozenset[int]


def choose_cores() -> Cores:
    allowed = sorted(os.sched_getaffinity(0))
    # The first core tends to take the interrupts, so the proxy gets the last.
    proxy = allowed[-1]
    others = [cpu for cpu in allowed if _siblings(cpu) != _siblings(proxy)] or allowed[:-1]
    if not others:
        raise ToolError("needs two cores: one for the proxy and one for the load")
    return Cores(frozenset({proxy}), frozenset({others[-1]}), frozenset(allowed))


def raise_file_limit() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < _OPEN_FILES:
        raise ToolError(f"needs {_OPEN_FILES} open files, but `ulimit -Hn` is {hard}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def check_port_reuse() -> None:
    """A connection a request would otherwise leave every client port in TIME_WAIT at once."""
    if Path("/proc/sys/net/ipv4/tcp_tw_reuse").read_text().strip() == "0":
        raise ToolError("the connect workload needs net.ipv4.tcp_tw_reuse=2, Linux's default")


def describe() -> str:
    model = re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory / 2**30:.0f} GiB, Linux {platform.release()}"
    )


def _siblings(cpu: int) -> str:
    """The hardware threads that share a physical core with this one."""
    path = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list")
    return path.read_text() if path.exists() else str(cpu)
