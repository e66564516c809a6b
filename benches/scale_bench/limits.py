"""Insisting that a limit has its documented effect."""

import contextlib
from collections.abc import Iterator
from http import HTTPMethod, HTTPStatus

from tools.errors import ToolError

from .client import request
from .proxy import Proxy
from .results import Refusal


@contextlib.contextmanager
def going_past(limit: str) -> Iterator[None]:
    """Says of any failure inside the block which refusal was missed."""
    try:
        yield
    except (ToolError, OSError) as error:
        raise ToolError(f"the documented refusal past {limit} did not come: {error}") from error


def turned_away(proxy: Proxy, limit: str, counter: str, **labels: str) -> Refusal:
    """One more request must get 503, and be the first that `counter` counts."""
    with going_past(limit):
        response = request(proxy.listen, HTTPMethod.GET, "/")
        is_for_a_limit = "connection_limit_reached" in (response.proxy_status or "")
        if response.status != HTTPStatus.SERVICE_UNAVAILABLE or not is_for_a_limit:
            raise ToolError(f"the response was {response}")
        proxy.expect_metric(counter, 1, **labels)
    return Refusal(limit, str(response), response.seconds)


def served_but_logged(proxy: Proxy, limit: str, method: HTTPMethod, path: str) -> Refusal:
    """One more key must still be served, and be the first to make the log name the limit."""
    with going_past(limit):
        if early := proxy.log_entry(limit):
            raise ToolError(f"the log already has {early}")
        response = request(proxy.listen, method, path)
        if response.status != HTTPStatus.OK:
            raise ToolError(f"the response was {response}")
        entry = proxy.wait_until(lambda: proxy.log_entry(limit), "the log to name the limit", 5)
    return Refusal(limit, f"the client gets 200, and the log has {entry}", response.seconds)
