"""Measuring a proxy under load."""

import time

from tools.errors import ToolError
from tools.process import Server

from .deployment import Deployment
from .load import generate
from .origin import Origin
from .samples import TrafficSample
from .usage import cpu_time

_WARM_UP_SECONDS = 1
# Lets the proxy finish closing a run's connections, so that each run pays for its own.
_SETTLE_SECONDS = 0.1


def measure(server: Server, deployment: Deployment, origin: Origin, seconds: int) -> TrafficSample:
    warm_up = generate(deployment, _WARM_UP_SECONDS)
    time.sleep(_SETTLE_SECONDS)

    # The origin of streams keeps no count.
    count = (lambda: 0) if deployment.workload.streams else origin.connections_accepted
    accepted = count()
    before = cpu_time(server.pid)
    load = generate(deployment, seconds)
    time.sleep(_SETTLE_SECONDS)
    cpu = cpu_time(server.pid) - before

    if load.requests == 0:
        raise ToolError("no request was answered")
    return TrafficSample(
        load,
        cpu,
        warm_up_errors=warm_up.socket_errors + warm_up.bad_statuses,
        # Asking for the count takes a connection too.
        origin_connections=max(count() - accepted - 1, 0),
    )
