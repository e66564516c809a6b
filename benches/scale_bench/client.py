"""Single timed requests of any method, and connections that stay open."""

import contextlib
import socket
import time
from dataclasses import dataclass
from http import HTTPMethod
from http.client import HTTPConnection, HTTPException

from harness.fetch import TIMEOUT_SECONDS, Address
from harness.messages import open_websocket
from harness.workloads import KEY_HEADER
from tools.errors import ToolError


@dataclass(frozen=True)
class Response:
    status: int
    proxy_status: str | None
    text: str
    seconds: float

    def __str__(self) -> str:
        header = f" with `Proxy-Status: {self.proxy_status}`" if self.proxy_status else ""
        return f"{self.status}{header}, `{self.text}`"


def request(
    address: Address, method: HTTPMethod, path: str, timeout: float = TIMEOUT_SECONDS
) -> Response:
    began = time.perf_counter()
    with contextlib.closing(HTTPConnection(address.host, address.port, timeout)) as connection:
        try:
            connection.request(method, path)
            response = connection.getresponse()
            text = response.read().decode().strip()
        except (OSError, HTTPException) as error:
            raise ToolError(f"{method} {path} got no response: {error}") from error
        seconds = time.perf_counter() - began
        return Response(response.status, response.getheader("Proxy-Status"), text, seconds)


def connect(address: Address) -> socket.socket:
    return socket.create_connection((address.host, address.port), TIMEOUT_SECONDS)


def websocket(address: Address, key: str) -> socket.socket:
    stream = connect(address)
    open_websocket(stream, f"Host: bench\r\n{KEY_HEADER}: {key}\r\n".encode())
    return stream
