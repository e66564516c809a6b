"""Whether the access log says of each response what its client saw."""

import contextlib
import json
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http import HTTPStatus

from tools.errors import ToolError
from tools.wait import wait_for

from .door import Door
from .fleet import Replica
from .message import Pool
from .tally import Event, Logged, Tally

_POLL_SECONDS = 0.1
# How long a line and its client's report wait for each other, which bounds what is kept.
_PATIENCE_SECONDS = 40
_LAST_LINES_SECONDS = 10


@dataclass(frozen=True)
class Report:
    outcome: Logged
    status: int
    door: Door

    def __str__(self) -> str:
        return f"a {self.status} ({self.outcome.value}) to {self.door.client_ip} at {self.door}"


@dataclass(frozen=True)
class Line:
    path: str
    protocol: str
    status: int
    client: str
    error: str | None
    rerouted: str | None

    @classmethod
    def parse(cls, text: bytes) -> "Line":
        fields = json.loads(text)
        return cls(*(fields[name] for name in cls.__annotations__))

    def agrees_with(self, report: Report) -> bool:
        if (self.status, self.client) != (report.status, report.door.client_ip):
            return False
        match report.outcome:
            case Logged.WHOLE | Logged.RELAYED:
                return self.error is None
            case Logged.CUT_BY_ORIGIN:
                return self.error not in (None, "client_left", "key_moved")
            case Logged.CUT_BY_CLIENT:
                return self.error == "client_left"
            case Logged.TIMED_OUT:
                return self.error == "http_request_error"
            case Logged.MOVED:
                return self.error == "key_moved"


class _Tail:
    """An open file, which may lose its name meanwhile."""

    def __init__(self, replica: Replica) -> None:
        self._descriptor = os.open(replica.access_log, os.O_RDONLY)
        self._unfinished = b""

    def new_lines(self) -> list[bytes]:
        while data := os.read(self._descriptor, 1 << 20):
            self._unfinished += data
        *lines, self._unfinished = self._unfinished.split(b"\n")
        return lines

    def close(self) -> None:
        os.close(self._descriptor)


class AccessLogs:
    def __init__(self, replicas: Sequence[Replica], tally: Tally) -> None:
        self._replicas = replicas
        self._tally = tally
        self._tails = [_Tail(it) for it in replicas]
        # Read until the next rotation, in case a last line was on its way.
        self._rotated: list[_Tail] = []
        # By path and oldest first, each with when it came.
        self._lines: dict[str, tuple[float, Line]] = {}
        self._reports: dict[str, tuple[float, Report]] = {}
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def followed(self) -> Iterator[None]:
        done = threading.Event()

        def follow() -> None:
            while not done.wait(_POLL_SECONDS):
                with self._lock:
                    self._read()
                    self._expire(time.monotonic() - _PATIENCE_SECONDS)

        with ThreadPoolExecutor(1) as thread:
            job = thread.submit(follow)
            try:
                yield
                with contextlib.suppress(ToolError):
                    wait_for(lambda: not self._reports, "the last lines", _LAST_LINES_SECONDS)
            finally:
                done.set()
        job.result()
        self._expire(time.monotonic())

    def expect(self, path: str, report: Report) -> None:
        """The path must be one that no other request has."""
        with self._lock:
            self._reports[path] = (time.monotonic(), report)
            self._match(path)

    def has_line(self, path: str) -> bool:
        """For a path that has not been reported yet."""
        return path in self._lines

    def rotate(self) -> None:
        """Keeps the files small. Every replica must be running."""
        for replica in self._replicas:
            replica.access_log.unlink()
            replica.server.send_signal(signal.SIGUSR1)
            replica.server.wait_until(replica.access_log.exists, "a new access log")
        with self._lock:
            self._read()
            for tail in self._rotated:
                tail.close()
            self._rotated, self._tails = self._tails, [_Tail(it) for it in self._replicas]
        self._tally.count(Event.LOGS_ROTATED)

    def _read(self) -> None:
        for tail in (*self._rotated, *self._tails):
            for line in map(Line.parse, tail.new_lines()):
                if line.path.startswith(f"/{Pool.STORES}/"):
                    self._check_store(line)
                else:
                    self._lines.pop(line.path, None)
                    self._lines[line.path] = (time.monotonic(), line)
                    self._match(line.path)

    def _check_store(self, line: Line) -> None:
        """Their paths repeat, but their clients always read the whole response."""
        if line.error:
            self._tally.problem(f"the access log has an error for a store: {line}")
        elif (line.rerouted, line.status) == ("relay", HTTPStatus.OK):
            self._tally.count(Logged.RELAYED)

    def _match(self, path: str) -> None:
        if path in self._lines and path in self._reports:
            (_, line), (_, report) = self._lines.pop(path), self._reports.pop(path)
            if line.agrees_with(report):
                self._tally.count(report.outcome)
            else:
                self._tally.problem(f"the access log has {line} for {report}")

    def _expire(self, before: float) -> None:
        for path in _older(self._lines, before):
            del self._lines[path]
        for path in _older(self._reports, before):
            _, report = self._reports.pop(path)
            self._tally.problem(f"the access log has no line for {path}: {report}")


def _older(waiting: dict[str, tuple[float, object]], moment: float) -> list[str]:
    return [path for path, (came, _) in waiting.items() if came <= moment]
