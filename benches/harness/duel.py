"""Compares the CPU a request of two ringway builds, or of a setting on and off.

A shared machine's speed drifts by more than such a difference from one second to the next. So both
run at once, and take turns on one core that are too short for it to drift."""

import argparse
import contextlib
import itertools
import math
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, stdev

from tools.certificates import make_certificate
from tools.errors import ToolError
from tools.ports import LOOPBACK, free_port
from tools.process import Server, exit_on_signals, scratch_dir
from tools.ringway import release_binary

from . import machine
from .deployment import Deployment
from .features import FEATURES
from .fetch import Address
from .load import Requests, generate
from .origin import Origin, serve
from .proxies.ringway import Ringway
from .usage import cpu_time
from .workloads import WORKLOADS, Client, Workload

_TURN_SECONDS = 0.1
_WARM_UP_SECONDS = 1
_LOADS = [
    name
    for name, each in WORKLOADS.items()
    if each.client in (Client.WRK, Client.H2LOAD) and not each.compares_workers
]


@dataclass(frozen=True)
class _Side:
    server: Server
    deployment: Deployment


def main() -> int:
    parser = argparse.ArgumentParser(prog="benches/duel", description=__doc__)
    parser.add_argument("workload", nargs="+", choices=[*_LOADS, *FEATURES])
    parser.add_argument("--baseline", type=Path, help="the other binary (default: the same one)")
    parser.add_argument("--rounds", type=int, default=8, help="at least 2 (default: %(default)s)")
    parser.add_argument("--seconds", type=int, default=3, help="of a round (default: %(default)s)")
    options = parser.parse_args()
    if options.rounds < 2 or options.seconds < 1:
        parser.error("needs at least 2 rounds of 1 second")
    exit_on_signals()
    try:
        cores, binary = machine.choose_cores(), release_binary()
        machine.raise_file_limit()
        os.sched_setaffinity(0, cores.load)
        print(f"{machine.describe()}\n")
        print("| workload | CPU µs a request | the other's | ratio | standard error |")
        print("| --- | ---: | ---: | ---: | ---: |")
        for name in options.workload:
            print(_duel(name, binary, options, cores), flush=True)
    except (ToolError, OSError) as error:
        print(f"duel: {error}", file=sys.stderr)
        return 1
    return 0


def _duel(name: str, binary: Path, options: argparse.Namespace, cores: machine.Cores) -> str:
    feature = FEATURES.get(name)
    workload = feature.workload if feature else WORKLOADS[name]
    ours = Ringway("ringway", binary, settings=feature.settings if feature else {})
    other = Ringway("other", options.baseline or binary)
    rounds = []
    with serve(workload) as origin:
        for index in range(options.rounds):
            # Afresh each round, since where a process's memory lies is worth a percent or two.
            with contextlib.ExitStack() as cleanup:
                sides = [_start(each, workload, origin, cores, cleanup) for each in (ours, other)]
                requests = feature.requests(sides[0].deployment) if feature else Requests()
                order = -1 if index % 2 else 1
                _take_turns(sides[::order], requests, _WARM_UP_SECONDS)
                rounds.append(_take_turns(sides[::order], requests, options.seconds)[::order])
    ratios = [first / second for first, second in rounds]
    costs = " | ".join(f"{mean(side):.1f}" for side in zip(*rounds, strict=True))
    return (
        f"| {name} | {costs} | {mean(ratios):.3f} | {stdev(ratios) / math.sqrt(len(ratios)):.3f} |"
    )


def _start(
    proxy: Ringway,
    workload: Workload,
    origin: Origin,
    cores: machine.Cores,
    cleanup: contextlib.ExitStack,
) -> _Side:
    folder = cleanup.enter_context(scratch_dir())
    certificate = make_certificate(folder) if workload.tls else None
    listen = Address(LOOPBACK, free_port())
    deployment = Deployment(workload, folder, listen, origin.upstreams, certificate)
    launch = proxy.configure(deployment)
    server = cleanup.enter_context(Server(proxy.label, launch.command, folder, cpus=cores.proxy))
    server.wait_until(launch.is_ready, f"{proxy.label} to be ready")
    return _Side(server, deployment)


def _take_turns(sides: list[_Side], requests: Requests, seconds: int) -> list[float]:
    """Each side's microseconds of CPU a request."""
    before = [cpu_time(side.server.pid) for side in sides]
    with ThreadPoolExecutor() as threads:
        runs = [threads.submit(generate, side.deployment, seconds, requests) for side in sides]
        for resting in itertools.cycle(sides):
            if all(run.done() for run in runs):
                break
            resting.server.send_signal(signal.SIGSTOP)
            try:
                time.sleep(_TURN_SECONDS)
            finally:
                resting.server.send_signal(signal.SIGCONT)
    loads = [run.result() for run in runs]
    if any(load.socket_errors or load.bad_statuses or not load.requests for load in loads):
        raise ToolError(f"requests failed: {loads}")
    return [
        (cpu_time(side.server.pid) - start).nanoseconds / 1000 / load.requests
        for side, start, load in zip(sides, before, loads, strict=True)
    ]
