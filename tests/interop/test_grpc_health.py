"""Probes against grpcio's own health service."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from support.grpc_echo import EchoServer
from support.pki import Pki
from support.protocols import HTTP2
from support.ringway import StartRingway

from tools.ports import LOOPBACK

STATUS = health_pb2.HealthCheckResponse
FAST = {"interval": "50ms", "timeout": "5s"}


def test_probes_follow_what_the_service_says(
    ringway: StartRingway, cleanup: contextlib.ExitStack
) -> None:
    server, service = grpc.server(ThreadPoolExecutor(2)), health.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(service, server)
    port = server.add_insecure_port(f"{LOOPBACK}:0")
    server.start()
    cleanup.callback(lambda: server.stop(grace=None).wait())
    # Its length takes two bytes in the request.
    name = "shop." + "Cart" * 40
    proxy = ringway(upstreams=f"{LOOPBACK}:{port}", health={**FAST, "grpc": name})
    assert "does not know the service" in proxy.wait_for_log("upstream is down")["error"]

    for status, healthy in [(STATUS.SERVING, 1), (STATUS.NOT_SERVING, 0)]:
        service.set(name, status)
        proxy.wait_for_metric("ringway_upstream_healthy", healthy)
    assert "NOT_SERVING" in proxy.admin("/api/pools")
    proxy.reload(health={**FAST, "grpc": True})
    proxy.wait_for_metric("ringway_upstream_healthy", 1)
    service.enter_graceful_shutdown()
    proxy.wait_for_metric("ringway_upstream_healthy", 0)


def test_a_server_with_no_health_service_is_told_apart(
    ringway: StartRingway, pki: Pki, cleanup: contextlib.ExitStack
) -> None:
    server = cleanup.enter_context(EchoServer(pki, HTTP2))
    proxy = ringway(**pki.pool(HTTP2, server.port), health={**FAST, "grpc": True})
    assert "no gRPC health service" in proxy.wait_for_log("upstream is down")["error"]
