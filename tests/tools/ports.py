"""Free loopback ports, for programs that cannot bind port 0 and say what they got."""

import random
import socket
from collections.abc import Sequence

from .errors import ToolError

LOOPBACK = "127.0.0.1"

# Below Linux's ephemeral range, so that no outgoing connection takes the port before its owner.
_CANDIDATES = range(15_000, 32_000)
_ATTEMPTS = 200
_handed_out: set[int] = set()


def free_port(hosts: Sequence[str] = (LOOPBACK,)) -> int:
    """A TCP port that is free on all these IPv4 addresses and was not returned before."""
    for port in random.SystemRandom().sample(_CANDIDATES, _ATTEMPTS):
        if port not in _handed_out and all(_can_bind(host, port) for host in hosts):
            _handed_out.add(port)
            return port
    raise ToolError("found no free loopback port")


def is_listening(port: int, host: str = LOOPBACK) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex((host, port)) == 0


def _can_bind(host: str, port: int) -> bool:
    with socket.socket() as probe:
        try:
            probe.bind((host, port))
        except OSError:
            return False
    return True
