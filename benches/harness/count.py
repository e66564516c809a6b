"""Counts the instructions and system calls of a request, which hardly vary from run to run.

Instructions are those outside the kernel, under valgrind's callgrind. System calls are counted by
strace, which has to be allowed to attach. Both slow the proxy down, so it is as if at full load."""

import argparse
import contextlib
import re
import shutil
from pathlib import Path

from tools import debian
from tools.process import Server, run

from . import contest
from .load import generate
from .machine import Cores
from .origin import Origin
from .proxies.base import Proxy
from .running import serve, start
from .usage import process_ids
from .workloads import LOADS, WORKLOADS, Workload

_WARM_UP_SECONDS = 2
# Calls that are rarer than this, for each request, are counted but not named.
_NAMED_FROM = 0.05


def main() -> int:
    parser = contest.parser("benches/count", __doc__, LOADS)
    parser.add_argument("--profiles", type=Path, help="a folder to keep callgrind's profiles in")
    titles = ["proxy", "instructions", "system calls", "which"]
    return contest.run(parser.parse_args(), titles, _count)


def _count(
    name: str, proxies: list[Proxy], options: argparse.Namespace, cores: Cores
) -> list[list[str]]:
    workload, rows = WORKLOADS[name], []
    with serve(workload) as origin:
        for proxy in proxies:
            instructions = _instructions(proxy, workload, origin, cores, options)
            calls = _system_calls(proxy, workload, origin, cores, options.seconds)
            named = [f"{call} {each:.2f}" for call, each in calls.items() if each >= _NAMED_FROM]
            total = sum(calls.values())
            rows.append([proxy.label, f"{instructions:,.0f}", f"{total:.2f}", ", ".join(named)])
    return rows


def _instructions(
    proxy: Proxy, workload: Workload, origin: Origin, cores: Cores, options: argparse.Namespace
) -> float:
    callgrind = [debian.program("valgrind"), "--tool=callgrind", "--fair-sched=yes"]
    # Or nginx's worker would take no commands.
    callgrind += ["--trace-children=yes"]
    with start(proxy, workload, origin, cores, under=callgrind) as running:

        def tell(command: str) -> None:
            for pid in process_ids(running.server.pid):
                run([debian.program("vgdb", "valgrind"), f"--pid={pid}", command])

        generate(running.deployment, _WARM_UP_SECONDS)
        tell("zero")
        requests = contest.served(generate(running.deployment, options.seconds))
        tell("dump")
        totals = {
            profile: int(re.findall(r"(?m)^totals: (\d+)", profile.read_text())[0])
            for profile in running.deployment.folder.glob("callgrind.out.*.1")
        }
        if options.profiles:
            kept = options.profiles / f"{workload.name}.{proxy.label}.callgrind"
            shutil.copy(max(totals, key=totals.__getitem__), kept)
        return sum(totals.values()) / requests


def _system_calls(
    proxy: Proxy, workload: Workload, origin: Origin, cores: Cores, seconds: int
) -> dict[str, float]:
    """By name, the commonest first."""
    with start(proxy, workload, origin, cores) as running, contextlib.ExitStack() as cleanup:
        folder, pids = running.deployment.folder, process_ids(running.server.pid)
        generate(running.deployment, _WARM_UP_SECONDS)
        command = [debian.program("strace"), "--follow-forks", "--summary-only"]
        command += ["--summary-columns=calls,name", "--summary-sort-by=calls"]
        command += [f"--attach={pid}" for pid in pids]
        strace = cleanup.enter_context(Server("strace", command, folder, cpus=cores.proxy))
        strace.wait_until(lambda: strace.log().count("attached") >= len(pids), "strace to attach")
        requests = contest.served(generate(running.deployment, seconds))
        strace.stop()
        counts = re.findall(r"(?m)^ *(\d+) (\w+)$", strace.log())
        return {call: int(count) / requests for count, call in counts if call != "total"}
