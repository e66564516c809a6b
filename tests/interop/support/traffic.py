"""Keyed requests to a proxy whose config includes KEYED."""

import collections
import contextlib
import http.client
from collections.abc import Iterable

from .ringway import Ringway

KEYED = {"key": "header:X-Key", "expose_upstream": True}


def send(proxy: Ringway, keys: Iterable[str], path: str = "/") -> collections.Counter[str]:
    """How many each upstream answered with 200. Others count under their status."""
    answers: collections.Counter[str] = collections.Counter()
    connection = http.client.HTTPConnection(proxy.address, timeout=20)
    with contextlib.closing(connection):
        for key in keys:
            connection.request("GET", path, headers={"X-Key": key})
            answer = connection.getresponse()
            answer.read()
            served = answer.status == http.HTTPStatus.OK
            answers[answer.headers["X-Ringway-Upstream"] if served else str(answer.status)] += 1
    return answers


def users(count: int) -> list[str]:
    return [f"user-{number}" for number in range(count)]
