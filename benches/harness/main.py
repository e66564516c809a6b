"""From the command line to an exit status."""

import json
import sys
from dataclasses import asdict

from tools import debian
from tools.errors import ToolError
from tools.process import exit_on_signals, scratch_dir

from . import lineup, load, machine, report
from .options import Options, parse
from .proxies.base import Proxy
from .proxies.nginx import Nginx
from .proxies.ringway import Ringway
from .rounds import run_workload
from .samples import Outcome


def main() -> int:
    options = parse()
    exit_on_signals()
    try:
        problems = _compare(options)
    except (ToolError, OSError) as error:
        problems = [str(error)]
    except KeyboardInterrupt:
        return 130
    for problem in problems:
        print(f"compare: {problem}", file=sys.stderr)
    return 1 if problems else 0


def _compare(options: Options) -> list[str]:
    cores = machine.choose_cores()
    machine.raise_file_limit()
    if not all(workload.keep_alive for workload in options.workloads):
        machine.check_port_reuse()

    with scratch_dir() as folder:
        proxies = lineup.obtain(options.proxies, options.baseline, folder)
        hardware = machine.describe()
        versions = {proxy.label: proxy.version() for proxy in proxies}
        versions["origin nginx"] = Nginx("origin", debian.program("nginx")).version()
        versions |= load.versions({workload.client for workload in options.workloads})
        print(report.heading(hardware, versions, options), flush=True)

        outcomes: list[Outcome] = []
        problems: list[str] = []
        for workload in options.workloads:
            contestants = lineup.contestants(workload, proxies)
            outcome = run_workload(workload, contestants, cores, options)
            print(report.section(outcome), flush=True)
            problems += _problems(outcome, contestants)
            outcomes.append(outcome)
            # After every workload, so that an interrupted run keeps what it measured.
            _save(options, hardware, versions, outcomes)
    return problems


def _problems(outcome: Outcome, contestants: list[Proxy]) -> list[str]:
    name = outcome.workload.name
    problems = [f"{name}: {label} failed" for label in outcome.failures]
    for proxy in contestants:
        if isinstance(proxy, Ringway) and (errors := outcome.errors(proxy.label)):
            problems.append(f"{name}: {proxy.label} had {errors:,} errors")
    return problems


def _save(
    options: Options, hardware: str, versions: dict[str, str], outcomes: list[Outcome]
) -> None:
    if options.json is None:
        return
    data = {
        "hardware": hardware,
        "versions": versions,
        "rounds": options.rounds,
        "seconds": options.seconds,
        "workloads": [asdict(outcome) for outcome in outcomes],
    }
    options.json.write_text(json.dumps(data, indent=2, default=lambda kind: kind.name) + "\n")
