"""Driving the load generators."""

import itertools
import json
import math
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from tools import debian
from tools.errors import ToolError
from tools.process import run

from .deployment import Deployment
from .proxies.base import version_in
from .workloads import BROWSER_HEADERS, HTTP2_STREAMS, KEY_HEADER, KEYS, Client

_SCRIPT = Path(__file__).with_name("keys.lua")
_MESSAGES = Path(__file__).with_name("messages.py")
# wrk drops answers slower than its timeout from the latencies, so keep it out of reach.
_SLACK_SECONDS = 10
# wrk holds a whole request for each key.
_KEYS_OF_LARGE_UPLOADS = 32


@dataclass(frozen=True)
class Load:
    """What the load generator saw."""

    requests: int
    seconds: float
    p99_us: int
    socket_errors: int
    bad_statuses: int


@dataclass(frozen=True)
class Requests:
    """What wrk sends: one for each key, and a POST if there is a body, in which $KEY is replaced."""

    keys: tuple[str, ...] = tuple(KEYS)
    body: str = ""


def generate(deployment: Deployment, seconds: int, requests: Requests = Requests()) -> Load:
    if deployment.workload.http2:
        return _h2load(deployment, seconds)
    if deployment.workload.client is Client.MESSAGES:
        return _messages(deployment, seconds)
    return _wrk(deployment, seconds, requests)


def versions(clients: set[Client]) -> dict[str, str]:
    """Installs the load generators that these clients need, and says which they are."""
    found = {}
    for client in (Client.WRK, Client.H2LOAD):
        if client in clients:
            program = _program(client)
            # `wrk --version` exits with 1.
            done = subprocess.run([program, "--version"], capture_output=True, check=False)
            found[program.name] = version_in(done.stdout.decode())
    return found


def _program(client: Client) -> Path:
    if client is Client.H2LOAD:
        return debian.program("h2load", "nghttp2-client")
    return debian.program("wrk")


def _wrk(deployment: Deployment, seconds: int, requests: Requests) -> Load:
    workload = deployment.workload
    keys, body = deployment.folder / "keys", deployment.folder / "upload"
    paths = itertools.cycle(f"{prefix}/" for prefix in workload.prefixes or [""])
    used = requests.keys[:_KEYS_OF_LARGE_UPLOADS] if workload.large_uploads else requests.keys
    keys.write_text("".join(f"{key} {next(paths)}\n" for key in used))
    body.write_text(requests.body or "x" * workload.upload_bytes)
    limit = seconds + _SLACK_SECONDS
    flags = ["-t1", f"-c{workload.connections}", f"-d{seconds}s", f"--timeout={limit}s"]
    if not workload.keep_alive:
        flags += ["-H", "Connection: close"]
    if workload.browser_headers:
        for name, value in BROWSER_HEADERS.items():
            flags += ["-H", f"{name}: {value}"]
    arguments = [KEY_HEADER, keys, body]
    output = run(
        [_program(Client.WRK), *flags, "-s", _SCRIPT, deployment.url, "--", *arguments],
        timeout=limit,
    )
    return Load(**json.loads(_search(r"(?m)^\{.*\}$", output)[0]))


def _h2load(deployment: Deployment, seconds: int) -> Load:
    uris = deployment.folder / "uris"
    uris.write_text("".join(f"{deployment.url}/{key}\n" for key in KEYS))
    # The log is its only source of percentiles, and is appended to.
    log = deployment.folder / "h2load.tsv"
    log.unlink(missing_ok=True)
    flags = ["-t1", f"-c{deployment.workload.connections}", f"-m{HTTP2_STREAMS}", f"-D{seconds}"]
    output = run(
        [_program(Client.H2LOAD), *flags, "-i", uris, f"--log-file={log}"],
        timeout=seconds + _SLACK_SECONDS,
    )
    # It would fall back to HTTP/1.1 without complaint.
    _search(r"Application protocol: h2\b", output)
    good, *bad = map(int, _search(r"(\d+) 2xx, (\d+) 3xx, (\d+) 4xx, (\d+) 5xx", output).groups())
    latencies = sorted(int(line.split("\t")[2]) for line in log.read_text().splitlines())
    return Load(
        requests=good + sum(bad),
        seconds=seconds,
        p99_us=latencies[math.ceil(0.99 * len(latencies)) - 1] if latencies else 0,
        socket_errors=int(_search(r"(\d+) errored", output)[1]),
        bad_statuses=sum(bad),
    )


def _messages(deployment: Deployment, seconds: int) -> Load:
    headers = [f"{KEY_HEADER}: {key}" for key in KEYS[: deployment.workload.connections]]
    command = [sys.executable, _MESSAGES, str(deployment.listen), str(seconds), *headers]
    return Load(**json.loads(run(command, timeout=seconds + _SLACK_SECONDS)))


def _search(pattern: str, output: str) -> re.Match[str]:
    if (found := re.search(pattern, output)) is None:
        raise ToolError(f"the load generator did not print {pattern!r}:\n{output}")
    return found
