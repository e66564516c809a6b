"""Child processes: commands that finish, and servers that are stopped by their id."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self, TypeVar

from .errors import ToolError
from .wait import wait_for

T = TypeVar("T")
Command = Sequence[str | Path]


@contextlib.contextmanager
def scratch_dir() -> Iterator[Path]:
    """A temporary folder for configs and logs."""
    with tempfile.TemporaryDirectory(prefix="ringway-") as folder:
        yield Path(folder)


def exit_on_signals() -> None:
    """Makes TERM and HUP unwind the stack as INT does, so that every Server is stopped."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _frame: sys.exit(128 + received))


def run(command: Command, *, timeout: float = 60) -> str:
    """Runs a command to its end and returns all that it printed."""
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            timeout=timeout,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ToolError(f"{command[0]}: {error}") from error
    if done.returncode != 0:
        raise ToolError(f"{command[0]} exited with {done.returncode}:\n{done.stdout}")
    return done.stdout


def run_visibly(command: Command, *, cwd: Path | None = None) -> None:
    """Runs a slow command with its output on standard error, where progress belongs."""
    line = " ".join(map(str, command))
    print(f"+ {line}", file=sys.stderr, flush=True)
    try:
        status = subprocess.run(command, cwd=cwd, stdout=sys.stderr, check=False).returncode
    except OSError as error:
        raise ToolError(f"{command[0]}: {error}") from error
    if status != 0:
        raise ToolError(f"`{line}` exited with {status}")


class Server:
    """A program running in `folder` and logging to NAME.log there. Use it in a `with`."""

    def __init__(
        self,
        name: str,
        command: Command,
        folder: Path,
        *,
        env: Mapping[str, str] | None = None,
        cpus: Collection[int] | None = None,
    ) -> None:
        """`env` adds to this process's environment, and `cpus` pins the program."""
        self.name = name
        self._log = folder / f"{name}.log"
        pin = ["taskset", "--cpu-list", ",".join(map(str, cpus))] if cpus else []
        try:
            with self._log.open("wb") as log:
                self._child = subprocess.Popen(
                    [*pin, *command],
                    cwd=folder,
                    env={**os.environ, **(env or {})},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    # A group of its own, so that a forced stop reaches its workers and no more.
                    start_new_session=True,
                )
        except OSError as error:
            raise ToolError(f"{name}: {error}") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.stop()

    @property
    def pid(self) -> int:
        return self._child.pid

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def send_signal(self, number: signal.Signals) -> None:
        self._child.send_signal(number)

    def exit_status(self) -> int | None:
        """None while the program runs."""
        return self._child.poll()

    def check_running(self) -> None:
        if (status := self.exit_status()) is not None:
            raise ToolError(f"{self.name} exited with {status}")

    @contextlib.contextmanager
    def explaining_failures(self) -> Iterator[None]:
        """Adds the end of the log to a failure inside the block."""
        try:
            yield
        except (ToolError, OSError) as error:
            raise ToolError("\n".join([str(error), *self.log().splitlines()[-15:]])) from error

    def wait_until(self, condition: Callable[[], T | None], what: str, timeout: float = 20) -> T:
        """Like `wait_for`, but gives up at once if the program exits, and quotes its log."""

        def while_running() -> T | None:
            self.check_running()
            return condition()

        with self.explaining_failures():
            return wait_for(while_running, what, timeout)

    def kill(self) -> None:
        """Ends the program and its workers with no warning, as a crash would."""
        os.killpg(self.pid, signal.SIGKILL)
        self._child.wait()

    def stop(self, grace: float = 5) -> int:
        """Sends TERM, then KILL after `grace` seconds, and returns the exit status."""
        self._child.terminate()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._child.wait(grace)
        finally:
            if self._child.returncode is None:
                os.killpg(self.pid, signal.SIGKILL)
        return self._child.wait()
