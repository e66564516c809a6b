"""Running one workload: every proxy in turn, round after round."""

import os
import sys

from tools.errors import ToolError

from . import idle, streams, traffic
from .machine import Cores
from .options import Options
from .origin import Origin
from .proxies.base import Proxy
from .running import serve, start
from .samples import Outcome, Sample
from .workloads import Client, Workload


def run_workload(
    workload: Workload, proxies: list[Proxy], cores: Cores, options: Options
) -> Outcome:
    if workload.compares_workers:
        cores = Cores(proxy=cores.every, load=cores.every, every=cores.every)
    # The origin and the load generator inherit this.
    os.sched_setaffinity(0, cores.load)

    outcome = Outcome(workload, {proxy.label: [] for proxy in proxies})
    with serve(workload) as origin:
        for index in range(options.rounds):
            # Rotated, so that drift in the machine's speed favours nobody.
            first = index % len(proxies)
            for proxy in proxies[first:] + proxies[:first]:
                if proxy.label in outcome.failures:
                    continue
                try:
                    sample = _measure(proxy, workload, origin, cores, options.seconds)
                except ToolError as error:
                    del outcome.samples[proxy.label]
                    outcome.failures[proxy.label] = str(error)
                    news = f"FAILED: {error}"
                else:
                    outcome.samples[proxy.label].append(sample)
                    news = str(sample)
                step = f"{workload.name} {index + 1}/{options.rounds}"
                print(f"{step} {proxy.label}: {news}", file=sys.stderr)
    return outcome


def _measure(
    proxy: Proxy, workload: Workload, origin: Origin, cores: Cores, seconds: int
) -> Sample:
    with start(proxy, workload, origin, cores) as running:
        server, deployment = running.server, running.deployment
        if workload.client is Client.IDLE:
            return idle.measure(server, deployment)
        if workload.measures_memory:
            return streams.measure(server, deployment)
        return traffic.measure(server, deployment, origin, seconds)
