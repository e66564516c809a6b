"""The websockets library on both sides."""

import contextlib
import signal
import ssl
from dataclasses import dataclass

import pytest
from support.curl import Curl
from support.data import MIB, noise
from support.nginx import StartNginx
from support.pki import Pki
from support.protocols import HTTP1, HTTP1_TLS
from support.ringway import Ringway, StartRingway
from support.websocket_echo import SUBPROTOCOL, EchoServer
from tools.ports import is_listening
from tools.wait import wait_for
from websockets import ConnectionClosed, Subprotocol
from websockets.sync.client import ClientConnection, connect
from websockets.sync.connection import Connection
from websockets.sync.server import ServerConnection

TIMEOUT = 20


@dataclass(frozen=True)
class Tunnel:
    client: ClientConnection
    proxy: Ringway
    server: ServerConnection

    def assert_echoes(self, message: str | bytes) -> None:
        self.client.send(message)
        assert self.client.recv(TIMEOUT) == message


@pytest.fixture(
    params=[(HTTP1, HTTP1), (HTTP1, HTTP1_TLS), (HTTP1_TLS, HTTP1), (HTTP1_TLS, HTTP1_TLS)],
    ids=["ws-ws", "ws-wss", "wss-ws", "wss-wss"],
)
def tunnel(
    request: pytest.FixtureRequest, ringway: StartRingway, pki: Pki, cleanup: contextlib.ExitStack
) -> Tunnel:
    front, back = request.param
    server = cleanup.enter_context(EchoServer(pki, back))
    # The server would log each TCP probe as a failed handshake.
    proxy = ringway(front, health="off", **pki.pool(back, server.port))
    opening = connect(
        proxy.url("/room?id=1").replace("http", "ws", 1),
        ssl=ssl.create_default_context(cafile=pki.cert) if front.tls else None,
        subprotocols=[Subprotocol("echo.v1"), SUBPROTOCOL],
        max_size=None,
        proxy=None,
    )
    return Tunnel(cleanup.enter_context(opening), proxy, server.accepted.get(timeout=TIMEOUT))


def wait_for_close(connection: Connection) -> None:
    wait_for(lambda: connection.close_code is not None, "the connection to close")


def test_the_handshake_is_between_client_and_server(tunnel: Tunnel) -> None:
    assert tunnel.client.subprotocol == tunnel.server.subprotocol == SUBPROTOCOL
    assert [it.name for it in tunnel.client.protocol.extensions] == ["permessage-deflate"]
    assert tunnel.server.request is not None
    assert tunnel.server.request.path == "/room?id=1"
    assert tunnel.server.request.headers["X-Forwarded-Proto"] == tunnel.proxy.clients.scheme


def test_messages_and_pings_cross_both_ways(tunnel: Tunnel) -> None:
    tunnel.server.send("the server speaks first")
    assert tunnel.client.recv(TIMEOUT) == "the server speaks first"
    for message in ("", "naïve ☃", noise(8 * MIB)):
        tunnel.assert_echoes(message)
    assert tunnel.client.ping(b"from the client").wait(TIMEOUT)
    assert tunnel.server.ping(b"from the server").wait(TIMEOUT)


@pytest.mark.parametrize("side", ["client", "server"])
def test_a_close_code_reaches_the_other_side(tunnel: Tunnel, side: str) -> None:
    ends: list[Connection] = [tunnel.client, tunnel.server]
    closing, other = ends if side == "client" else reversed(ends)
    assert tunnel.proxy.metric("ringway_upstream_in_flight") == 1
    closing.close(4321, "done")
    wait_for_close(other)
    assert (other.close_code, other.close_reason) == (4321, "done")
    tunnel.proxy.wait_for_metric("ringway_upstream_in_flight", 0)
    assert tunnel.proxy.metric("ringway_upstream_failures_total") == 0


def test_a_tunnel_outlives_the_removal_of_its_upstream(
    tunnel: Tunnel, nginx: StartNginx, curl: Curl
) -> None:
    successor = nginx()
    tunnel.proxy.reload(**successor.pool)
    assert curl(tunnel.proxy, "/").json()["port"] == str(successor.port)
    tunnel.assert_echoes("still here")


def test_shutdown_waits_for_the_tunnel(tunnel: Tunnel) -> None:
    proxy = tunnel.proxy
    proxy.send_signal(signal.SIGTERM)
    proxy.wait_until(lambda: not is_listening(proxy.port), "the listener to close")
    for turn in range(100):
        tunnel.assert_echoes(f"turn {turn}")
    assert proxy.exit_status() is None

    tunnel.client.close()
    assert tunnel.client.close_code == 1000
    wait_for(lambda: proxy.exit_status() is not None, "ringway to exit")
    assert proxy.exit_status() == 0


def test_shutdown_cuts_the_tunnel_at_its_timeout(tunnel: Tunnel) -> None:
    tunnel.proxy.reload(shutdown_timeout="100ms")
    tunnel.proxy.send_signal(signal.SIGTERM)
    with pytest.raises(ConnectionClosed):
        tunnel.client.recv(TIMEOUT)
    wait_for(lambda: tunnel.proxy.exit_status() is not None, "ringway to exit")
