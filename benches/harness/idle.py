"""Measuring the memory that idle keep-alive connections hold."""

import contextlib
import itertools
import socket
import time
from http.client import HTTPConnection

from tools.process import Server

from .deployment import Deployment
from .fetch import TIMEOUT_SECONDS, get
from .samples import IdleSample
from .usage import resident_bytes
from .workloads import IDLE_SECONDS, KEY_HEADER, KEYS


def measure(server: Server, deployment: Deployment) -> IdleSample:
    # No warm-up under load: the memory that it freed would be reused and hide the growth.
    count = deployment.workload.connections
    listen = deployment.listen
    before = resident_bytes(server.pid)
    with contextlib.ExitStack() as cleanup:
        answered = []
        for key in itertools.islice(itertools.cycle(KEYS), count):
            connection = HTTPConnection(listen.host, listen.port, timeout=TIMEOUT_SECONDS)
            cleanup.callback(connection.close)
            if get(connection, "/", {KEY_HEADER: key}).status == 200:
                answered.append(connection)
        time.sleep(IDLE_SECONDS)
        after = resident_bytes(server.pid)
        still_open = sum(_is_open(connection.sock) for connection in answered)
    return IdleSample(count, before, after, errors=count - still_open)


def _is_open(peer: socket.socket | None) -> bool:
    if peer is None:
        return False
    peer.setblocking(False)
    try:
        peer.recv(1)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
