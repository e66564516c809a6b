"""Running one workload: every proxy in turn, round after round."""

import os
import sys

from tools.certificates import make_certificate
from tools.errors import ToolError
from tools.ports import LOOPBACK, free_port
from tools.process import Server, scratch_dir

from . import idle, streams, traffic
from .deployment import Deployment
from .fetch import Address
from .machine import Cores
from .options import Options
from .origin import WHO, Origin, serve
from .proxies.base import Proxy
from .samples import Outcome, Sample
from .workloads import KEYS, Client, Workload

_KEYS_CHECKED = 24


def run_workload(
    workload: Workload, proxies: list[Proxy], cores: Cores, options: Options
) -> Outcome:
    if workload.compares_workers:
        cores = Cores(proxy=cores.every, load=cores.every, every=cores.every)
    # The origin and the load generator inherit this.
    os.sched_setaffinity(0, cores.load)

    outcome = Outcome(workload, {proxy.label: [] for proxy in proxies})
    with (streams.serve if workload.streams else serve)(workload) as origin:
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
    """Starts the proxy afresh, so that it has its core to itself and inherits nothing."""
    with scratch_dir() as folder:
        # A new port also leaves behind the TIME_WAIT sockets of earlier rounds.
        listen = Address(LOOPBACK, free_port())
        certificate = make_certificate(folder) if workload.tls else None
        deployment = Deployment(workload, folder, listen, origin.upstreams, certificate)
        launch = proxy.configure(deployment)
        with Server(
            proxy.label, launch.command, folder, env=launch.env, cpus=cores.proxy
        ) as server:
            server.wait_until(
                lambda: launch.is_ready() and deployment.ask(KEYS[0]).status == 200,
                f"{proxy.label} to be ready",
            )
            with server.explaining_failures():
                _check_routing(deployment)
                if workload.streams:
                    sample = streams.measure(server, deployment)
                elif workload.client is Client.IDLE:
                    sample = idle.measure(server, deployment)
                else:
                    sample = traffic.measure(server, deployment, origin, seconds)
                server.check_running()
            return sample


def _check_routing(deployment: Deployment) -> None:
    """A proxy that is not doing the job would look fast."""
    if (size := len(deployment.ask(KEYS[0]).body)) != deployment.workload.body_bytes:
        raise ToolError(f"the answer has {size} bytes, not {deployment.workload.body_bytes}")
    keys = KEYS[:_KEYS_CHECKED]
    owners = {key: deployment.ask(key, WHO).body for key in keys}
    if any(deployment.ask(key, WHO).body != owners[key] for key in reversed(keys)):
        raise ToolError("keys do not stick to one upstream")
    if len(set(owners.values())) == 1:
        raise ToolError("every key goes to the same upstream")
