"""An exact number of distinct requests. The harness's load repeats a few keys for a set time."""

from http import HTTPMethod
from pathlib import Path

from harness.fetch import Address
from tools import debian
from tools.errors import ToolError
from tools.process import run

_SCRIPT = Path(__file__).with_name("numbered.lua")
_CONNECTIONS = 64
_DEADLINE_SECONDS = 300


def send(address: Address, method: HTTPMethod, prefix: str, numbers: range) -> None:
    """Each path is `prefix` and a number. Fails unless every response is a 200."""
    flags = ["-t1", f"-c{_CONNECTIONS}", f"-d{_DEADLINE_SECONDS}s", "-s", _SCRIPT]
    arguments = [method, prefix, str(numbers.start), str(len(numbers))]
    command = [debian.program("wrk"), *flags, f"http://{address}", "--", *arguments]
    try:
        run(command, timeout=_DEADLINE_SECONDS + 10)
    except ToolError as error:
        raise ToolError(f"not all of {len(numbers):,} requests were served: {error}") from error
