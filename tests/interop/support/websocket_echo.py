"""A websockets server that sends back what it gets."""

import contextlib
import queue
import ssl
import threading
from collections.abc import Sequence
from typing import Self

from tools.ports import LOOPBACK
from websockets import ConnectionClosed, Subprotocol
from websockets.sync.server import ServerConnection, serve

from .pki import Pki
from .protocols import Protocol

SUBPROTOCOL = Subprotocol("echo.v2")


class EchoServer:
    """Hands out its end of each connection through `accepted`. Use it in a `with`."""

    def __init__(self, pki: Pki, protocol: Protocol) -> None:
        self.accepted: queue.Queue[ServerConnection] = queue.Queue()
        tls = None
        if protocol.tls:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            tls.load_cert_chain(pki.upstream.cert, pki.upstream.key)
        self._server = serve(
            self._echo, LOOPBACK, 0, ssl=tls, select_subprotocol=_choose, max_size=None
        )
        self.port: int = self._server.socket.getsockname()[1]

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_exception: object) -> None:
        self._server.shutdown()

    def _echo(self, connection: ServerConnection) -> None:
        self.accepted.put(connection)
        with contextlib.suppress(ConnectionClosed):
            for message in connection:
                connection.send(message)


def _choose(_connection: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    return SUBPROTOCOL if SUBPROTOCOL in offered else None
