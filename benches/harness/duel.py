"""Compares the CPU a request of ringway with that of other proxies or another build, or of a
setting on and off.

A shared machine's speed drifts by more than such a difference from one second to the next. So all
run at once, and take turns on one core that are too short for it to drift."""

import argparse
import contextlib
import itertools
import math
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from statistics import mean, stdev

from . import contest
from .features import FEATURES
from .load import Requests, generate
from .machine import Cores
from .proxies.base import Proxy
from .running import Running, serve, start
from .usage import cpu_time
from .workloads import LOADS, WORKLOADS

_TURN_SECONDS = 0.1
# For each side: time enough for a slow one's TLS handshakes.
_WARM_UP_SECONDS = 0.5


def main() -> int:
    parser = contest.parser("benches/duel", __doc__, [*LOADS, *FEATURES])
    parser.add_argument("--rounds", type=int, default=8, help="at least 2 (default: %(default)s)")
    options = parser.parse_args()
    if options.rounds < 2 or options.seconds < 1:
        parser.error("needs at least 2 rounds of 1 second")
    titles = ["against", "CPU µs a request", "the other's", "ratio", "standard error"]
    return contest.run(options, titles, _duel)


def _duel(
    name: str, proxies: list[Proxy], options: argparse.Namespace, cores: Cores
) -> list[list[str]]:
    feature = FEATURES.get(name)
    workload = feature.workload if feature else WORKLOADS[name]
    ours, *others = proxies
    others = others or [replace(ours, label="itself")]
    if feature:
        ours = replace(ours, settings=feature.settings)
    rounds = []
    with serve(workload) as origin:
        for index in range(options.rounds):
            # Afresh each round, since where a process's memory lies is worth a percent or two.
            with contextlib.ExitStack() as cleanup:
                sides = [
                    cleanup.enter_context(start(each, workload, origin, cores))
                    for each in (ours, *others)
                ]
                requests = feature.requests(sides[0].deployment) if feature else Requests()
                order = -1 if index % 2 else 1
                take_turns(sides[::order], requests, math.ceil(_WARM_UP_SECONDS * len(sides)))
                rounds.append(take_turns(sides[::order], requests, options.seconds)[::order])
    own, *theirs = zip(*rounds, strict=True)
    return [[other.label, *_figures(own, its)] for other, its in zip(others, theirs, strict=True)]


def _figures(own: tuple[float, ...], other: tuple[float, ...]) -> list[str]:
    ratios = [first / second for first, second in zip(own, other, strict=True)]
    error = stdev(ratios) / math.sqrt(len(ratios))
    return [f"{mean(own):.1f}", f"{mean(other):.1f}", f"{mean(ratios):.3f}", f"{error:.3f}"]


def take_turns(sides: list[Running], requests: Requests, seconds: int) -> list[float]:
    """Each side's microseconds of CPU a request."""
    before = [cpu_time(side.server.pid) for side in sides]
    with ThreadPoolExecutor() as threads:
        runs = [threads.submit(generate, side.deployment, seconds, requests) for side in sides]
        try:
            for active in itertools.cycle(sides):
                if all(run.done() for run in runs):
                    break
                for side in sides:
                    os.killpg(side.server.pid, signal.SIGCONT if side is active else signal.SIGSTOP)
                time.sleep(_TURN_SECONDS)
        finally:
            for side in sides:
                os.killpg(side.server.pid, signal.SIGCONT)
    return [
        (cpu_time(side.server.pid) - start).nanoseconds / 1000 / contest.served(run.result())
        for side, start, run in zip(sides, before, runs, strict=True)
    ]
