"""What `benches/duel` and `benches/count` share: who takes part, and a table as the result."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

from tools.errors import ToolError
from tools.process import exit_on_signals, scratch_dir

from . import lineup, machine
from .load import Load
from .proxies import ProxyName
from .proxies.base import Proxy

# Gives a workload's rows. ringway is the first of the proxies.
Measure = Callable[[str, list[Proxy], argparse.Namespace, machine.Cores], list[list[str]]]


def parser(program: str, description: str | None, workloads: list[str]) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(prog=program, description=description)
    made.add_argument("workload", nargs="+", choices=workloads)
    made.add_argument("--peers", action="store_true", help="compare with nginx and HAProxy")
    made.add_argument("--baseline", type=Path, help="another ringway binary to compare with")
    made.add_argument("--seconds", type=int, default=3, help="of load (default: %(default)s)")
    return made


def run(options: argparse.Namespace, titles: list[str], measure: Measure) -> int:
    exit_on_signals()
    names = [ProxyName.RINGWAY, *(lineup.RIVALS if options.peers else ())]
    try:
        with scratch_dir() as folder:
            cores, proxies = machine.choose_cores(), lineup.obtain(names, options.baseline, folder)
            machine.raise_file_limit()
            os.sched_setaffinity(0, cores.load)
            print(f"{machine.describe()}\n")
            _print_row(["workload", *titles])
            _print_row(["---"] * (len(titles) + 1))
            for name in options.workload:
                for row in measure(name, proxies, options, cores):
                    _print_row([name, *row])
    except (ToolError, OSError) as error:
        print(f"{Path(sys.argv[0]).name}: {error}", file=sys.stderr)
        return 1
    return 0


def served(load: Load) -> int:
    """The number of requests, all of which must have succeeded."""
    if load.socket_errors or load.bad_statuses or not load.requests:
        raise ToolError(f"requests failed: {load}")
    return load.requests


def _print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
