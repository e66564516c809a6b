"""Starting the origin, and a proxy in front of it."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from tools.certificates import make_certificate
from tools.errors import ToolError
from tools.ports import LOOPBACK, free_port
from tools.process import Command, Server, scratch_dir

from . import origin as nginx_origin
from . import streams
from .deployment import Deployment
from .fetch import Address
from .machine import Cores
from .origin import WHO, Origin
from .proxies.base import Proxy
from .workloads import KEYS, Workload

_KEYS_CHECKED = 24


@dataclass(frozen=True)
class Running:
    server: Server
    deployment: Deployment


def serve(workload: Workload) -> contextlib.AbstractContextManager[Origin]:
    return (streams if workload.streams else nginx_origin).serve(workload)


@contextlib.contextmanager
def start(
    proxy: Proxy, workload: Workload, origin: Origin, cores: Cores, under: Command = ()
) -> Iterator[Running]:
    """Afresh, so that it inherits nothing. `under` is a program to run it in."""
    with scratch_dir() as folder:
        # A new port also leaves behind the TIME_WAIT sockets of earlier rounds.
        listen = Address(LOOPBACK, free_port())
        certificate = make_certificate(folder) if workload.tls else None
        deployment = Deployment(workload, folder, listen, origin.upstreams, certificate)
        launch = proxy.configure(deployment)
        command = [*under, *launch.command]
        with Server(proxy.label, command, folder, env=launch.env, cpus=cores.proxy) as server:
            server.wait_until(
                lambda: launch.is_ready() and deployment.ask(KEYS[0]).status == 200,
                f"{proxy.label} to be ready",
            )
            with server.explaining_failures():
                if not proxy.has_own_key:
                    _check_routing(deployment)
                yield Running(server, deployment)
                server.check_running()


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
