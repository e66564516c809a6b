"""grpcio on both sides."""

import contextlib
import queue
import socket
from collections.abc import Callable
from dataclasses import dataclass

import grpc
import pytest
from support.data import KIB, MIB, noise
from support.grpc_echo import FAILURE, EchoServer
from support.pki import Pki
from support.protocols import HTTP2, HTTP2_TLS, Protocol
from support.ringway import Ringway, StartRingway
from tools.ports import LOOPBACK

TIMEOUT = 20
Connect = Callable[[Ringway], grpc.Channel]


@dataclass(frozen=True)
class Rig:
    channel: grpc.Channel
    proxy: Ringway
    server: EchoServer


@pytest.fixture(params=[HTTP2, HTTP2_TLS], ids=str)
def protocol(request: pytest.FixtureRequest) -> Protocol:
    assert isinstance(request.param, Protocol)
    return request.param


@pytest.fixture
def connect(pki: Pki, cleanup: contextlib.ExitStack) -> Connect:
    def open_channel(proxy: Ringway) -> grpc.Channel:
        # grpcio's own retries would hide a stream that ringway refused.
        options = [("grpc.enable_retries", 0), ("grpc.max_receive_message_length", -1)]
        target = f"ipv4:{proxy.address}"
        if not proxy.clients.tls:
            return cleanup.enter_context(grpc.insecure_channel(target, options))
        credentials = grpc.ssl_channel_credentials(pki.cert.read_bytes())
        return cleanup.enter_context(grpc.secure_channel(target, credentials, options))

    return open_channel


@pytest.fixture
def rig(
    ringway: StartRingway,
    connect: Connect,
    pki: Pki,
    cleanup: contextlib.ExitStack,
    protocol: Protocol,
) -> Rig:
    server = cleanup.enter_context(EchoServer(pki, protocol))
    proxy = ringway(protocol, **pki.pool(protocol, server.port))
    return Rig(connect(proxy), proxy, server)


def test_unary(rig: Rig) -> None:
    for message in (b"", b"hello", noise(8 * MIB)):
        assert rig.channel.unary_unary("/echo/Unary")(message, TIMEOUT) == message


def test_client_streaming(rig: Rig) -> None:
    parts = [noise(size * KIB) for size in range(60)]
    assert rig.channel.stream_unary("/echo/Join")(iter(parts), TIMEOUT) == b"".join(parts)


def test_server_streaming(rig: Rig) -> None:
    words = [b"%d" % number for number in range(500)]
    assert list(rig.channel.unary_stream("/echo/Split")(b" ".join(words), TIMEOUT)) == words


def test_both_directions_stream_at_once_and_outlive_a_reload(rig: Rig) -> None:
    outbox: queue.Queue[bytes | None] = queue.Queue()
    call = rig.channel.stream_stream("/echo/Chat")(iter(outbox.get, None), TIMEOUT)
    try:
        # Each message waits for the echo of the last, so any buffering is a deadlock.
        for turn in range(20):
            if turn == 10:
                rig.proxy.reload(key="path")
            outbox.put(b"%d" % turn)
            assert next(call) == b"%d" % turn
    finally:
        outbox.put(None)
    assert (list(call), call.code()) == ([], grpc.StatusCode.OK)


def test_metadata_and_trailing_metadata(rig: Rig) -> None:
    sent = (("x-text", "one"), ("x-text", "two"), ("x-blob-bin", bytes(range(256))))
    _, call = rig.channel.unary_unary("/echo/Unary").with_call(b"", TIMEOUT, sent)
    for prefix, got in {"head": call.initial_metadata(), "tail": call.trailing_metadata()}.items():
        echoed = [(key, value) for key, value in got if "-x-forwarded-" not in key]
        expected = [(f"{prefix}-{key}", value) for key, value in sent]
        assert [pair for pair in echoed if pair[0].startswith(prefix)] == expected


@pytest.mark.parametrize("first", [[], [b"a", b"b"]], ids=["trailers_only", "after_messages"])
def test_an_error_status(rig: Rig, first: list[bytes]) -> None:
    call = rig.channel.unary_stream("/echo/Fail")(b" ".join(first), TIMEOUT)
    assert [next(call) for _ in first] == first
    with pytest.raises(grpc.RpcError):
        next(call)
    assert (call.code(), call.details()) == (grpc.StatusCode.NOT_FOUND, FAILURE)
    assert ("x-reason", "asked") in call.trailing_metadata()


def test_the_server_sees_a_cancellation(rig: Rig) -> None:
    # No deadline, since that would end the call too.
    call = rig.channel.unary_stream("/echo/Hang")(b"cancelled")
    next(call)
    assert call.cancel()
    assert rig.server.abandoned.get(timeout=TIMEOUT) == b"cancelled"
    rig.proxy.wait_for_metric("ringway_upstream_in_flight", 0)
    assert rig.proxy.metric("ringway_upstream_failures_total") == 0


def test_a_deadline_reaches_the_server_and_ends_the_call(rig: Rig) -> None:
    # Connects both hops first, to leave the deadline for the call alone.
    rig.channel.unary_unary("/echo/Unary")(b"", TIMEOUT)
    call = rig.channel.unary_stream("/echo/Hang")(b"late", timeout=1)
    # grpcio rounds deadlines up.
    assert 0 < float(next(call)) < 1.1
    with pytest.raises(grpc.RpcError):
        next(call)
    assert call.code() == grpc.StatusCode.DEADLINE_EXCEEDED
    assert rig.server.abandoned.get(timeout=TIMEOUT) == b"late"
    rig.proxy.wait_for_metric("ringway_upstream_in_flight", 0)
    assert rig.proxy.metric("ringway_upstream_failures_total") == 0


def test_calls_on_one_channel_stick_by_metadata(
    ringway: StartRingway, connect: Connect, pki: Pki, cleanup: contextlib.ExitStack
) -> None:
    ports = [cleanup.enter_context(EchoServer(pki, HTTP2)).port for _ in range(3)]
    proxy = ringway(HTTP2, key="header:x-user", **pki.pool(HTTP2, *ports))
    who = connect(proxy).unary_unary("/echo/Who")

    def owners() -> list[int]:
        return [int(who(b"", TIMEOUT, (("x-user", f"user-{n}"),))) for n in range(60)]

    first = owners()
    assert set(first) == set(ports)
    assert owners() == owners() == first
    assert proxy.metric("ringway_connections_total") == 1


@pytest.mark.parametrize("probed", [False, True], ids=["refused", "known_down"])
def test_an_upstream_that_is_down_is_unavailable(
    ringway: StartRingway, connect: Connect, pki: Pki, cleanup: contextlib.ExitStack, probed: bool
) -> None:
    # Bound but not listening, so it refuses connections and nobody else can take the port.
    closed = cleanup.enter_context(socket.socket())
    closed.bind((LOOPBACK, 0))
    health = {"fall": 1} if probed else "off"
    proxy = ringway(HTTP2, health=health, **pki.pool(HTTP2, closed.getsockname()[1]))
    proxy.wait_for_metric("ringway_upstream_healthy", 0 if probed else 1)

    call = connect(proxy).unary_unary("/echo/Unary").future(b"", TIMEOUT)
    assert call.code() == grpc.StatusCode.UNAVAILABLE
    # grpcio makes up the same code for a bare 502, but then there are no trailers.
    assert "proxy-status" in dict(call.trailing_metadata())
    assert LOOPBACK not in call.details()


def test_an_upstream_that_stops_mid_call_is_unavailable(rig: Rig) -> None:
    call = rig.channel.unary_stream("/echo/Hang")(b"", TIMEOUT)
    next(call)
    rig.server.stop()
    with pytest.raises(grpc.RpcError):
        next(call)
    assert call.code() == grpc.StatusCode.UNAVAILABLE


def test_a_stream_whose_key_has_moved_is_unavailable(
    rig: Rig, pki: Pki, cleanup: contextlib.ExitStack, protocol: Protocol
) -> None:
    rig.proxy.reload(close_moved={"over": "100ms"})
    call = rig.channel.unary_stream("/echo/Hang")(b"", timeout=TIMEOUT)
    next(call)
    successor = cleanup.enter_context(EchoServer(pki, protocol))
    rig.proxy.reload(**pki.pool(protocol, successor.port))
    with pytest.raises(grpc.RpcError):
        next(call)
    assert call.code() == grpc.StatusCode.UNAVAILABLE
    assert call.details() == "the key has moved to another upstream"
    rig.server.abandoned.get(timeout=TIMEOUT)
    assert rig.channel.unary_unary("/echo/Who")(b"", timeout=TIMEOUT) == b"%d" % successor.port
