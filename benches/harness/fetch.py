"""Single requests, for readiness and sanity checks."""

import contextlib
import http.client
import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

TIMEOUT_SECONDS = 5


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Answer:
    status: int
    body: bytes


def fetch(
    address: Address, path: str, headers: Mapping[str, str] | None = None, ca: Path | None = None
) -> Answer:
    """GETs a path on a new connection: over TLS 1.3 if there is a `ca` to trust."""
    with contextlib.closing(_connection(address, ca)) as connection:
        return get(connection, path, headers or {})


def get(connection: http.client.HTTPConnection, path: str, headers: Mapping[str, str]) -> Answer:
    try:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return Answer(response.status, response.read())
    except http.client.HTTPException as error:
        raise ConnectionError(f"bad answer: {error!r}") from error


def _connection(address: Address, ca: Path | None) -> http.client.HTTPConnection:
    if ca is None:
        return http.client.HTTPConnection(address.host, address.port, timeout=TIMEOUT_SECONDS)
    context = ssl.create_default_context(cafile=ca)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    return http.client.HTTPSConnection(
        address.host, address.port, timeout=TIMEOUT_SECONDS, context=context
    )
