"""Thousands of upstreams on distinct loopback addresses, in two halves that can die apart."""

import contextlib
from collections.abc import Iterator

from harness.fetch import Address
from harness.nginx_conf import nginx_command
from tools import debian
from tools.ports import free_port, is_listening
from tools.process import Server, scratch_dir

_HOSTS_IN_A_BLOCK = 250


@contextlib.contextmanager
def serve(count: int) -> Iterator[tuple[list[Address], list[Server]]]:
    first, second = (_addresses(network, count // 2) for network in (1, 2))
    with _nginx(first) as one, _nginx(second) as other:
        yield first + second, [one, other]


def _addresses(network: int, count: int) -> list[Address]:
    places = (divmod(index, _HOSTS_IN_A_BLOCK) for index in range(count))
    hosts = [f"127.{network}.{block}.{host + 1}" for block, host in places]
    port = free_port(hosts)
    return [Address(host, port) for host in hosts]


@contextlib.contextmanager
def _nginx(addresses: list[Address]) -> Iterator[Server]:
    # One wildcard listener would be quicker to start, but reachable from other machines.
    listeners = "\n".join(f"listen {address};" for address in addresses)
    with scratch_dir() as folder:
        http = f"server {{ {listeners} return 204; }}"
        command = nginx_command(debian.program("nginx"), folder, http)
        with Server("origin", command, folder) as server:
            last = addresses[-1]
            server.wait_until(lambda: is_listening(last.port, last.host), "nginx to listen", 60)
            yield server
