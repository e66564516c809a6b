"""Waiting for a condition instead of for a fixed time."""

import time
from collections.abc import Callable
from typing import TypeVar

from .errors import ToolError

T = TypeVar("T")

_POLL_SECONDS = 0.02


def wait_for(condition: Callable[[], T | None], what: str, timeout: float = 20) -> T:
    """The first true value of `condition`. An OSError, such as a refusal, means "not yet"."""
    deadline = time.monotonic() + timeout
    while True:
        cause = ""
        try:
            if value := condition():
                return value
        except OSError as error:
            cause = f": {error}"
        if time.monotonic() >= deadline:
            raise ToolError(f"waited {timeout:g} s for {what}{cause}")
        time.sleep(_POLL_SECONDS)
