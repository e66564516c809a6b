"""Envoy as a peer. With no `admin` section it opens no admin listener."""

import json
from typing import Any

from tools.certificates import Certificate
from tools.peers import ENVOY_FLAGS

from ..deployment import Deployment
from ..fetch import Address
from ..machine import MAX_CONNECTIONS
from ..workloads import KEY_HEADER
from .base import Launch, Proxy

Json = dict[str, Any]

_TCP_CHECK = {
    "tcp_health_check": {},
    "interval": "2s",
    "no_traffic_interval": "2s",
    "timeout": "1s",
    "unhealthy_threshold": 3,
    "healthy_threshold": 2,
    "reuse_connection": False,
}


class Envoy(Proxy):
    def configure(self, deployment: Deployment) -> Launch:
        bootstrap = {
            "stats_config": {"stats_matcher": {"reject_all": True}},
            "static_resources": {
                "listeners": [_listener(deployment)],
                "clusters": [_cluster(deployment)],
            },
        }
        config = deployment.folder / "envoy.json"
        config.write_text(json.dumps(bootstrap))
        return Launch([self.program, "-c", config, *ENVOY_FLAGS])


def _listener(deployment: Deployment) -> Json:
    header = ":path" if deployment.workload.keyed_on_path else KEY_HEADER
    route = {
        "match": {"prefix": "/"},
        "route": {"cluster": "pool", "hash_policy": [{"header": {"header_name": header}}]},
        "request_headers_to_add": [{"header": {"key": "x-forwarded-host", "value": "%REQ(host)%"}}],
    }
    if deployment.workload.streams:
        route["route"]["timeout"] = "0s"
    router = _extension(
        "filters.http.router.v3.Router", dynamic_stats=False, suppress_envoy_headers=True
    )
    manager = _extension(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="bench",
        generate_request_id=False,
        use_remote_address=True,
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        http_filters=[router],
        upgrade_configs=[{"upgrade_type": "websocket"}],
    )
    chain: Json = {"filters": [manager]}
    if deployment.certificate:
        chain["transport_socket"] = _tls(deployment.certificate)
    return {"address": _address(deployment.listen), "filter_chains": [chain]}


def _tls(certificate: Certificate) -> Json:
    files = {
        "certificate_chain": {"filename": str(certificate.cert)},
        "private_key": {"filename": str(certificate.key)},
    }
    return _extension(
        "transport_sockets.tls.v3.DownstreamTlsContext",
        common_tls_context={
            "tls_params": {"tls_minimum_protocol_version": "TLSv1_3"},
            "tls_certificates": [files],
            "alpn_protocols": ["h2", "http/1.1"],
        },
    )


def _cluster(deployment: Deployment) -> Json:
    endpoints = [{"endpoint": {"address": _address(each)}} for each in deployment.upstreams]
    limits = ("max_connections", "max_pending_requests", "max_requests")
    return {
        "name": "pool",
        "connect_timeout": "2s",
        # The faster of its two consistent hashes.
        "lb_policy": "MAGLEV",
        "load_assignment": {"cluster_name": "pool", "endpoints": [{"lb_endpoints": endpoints}]},
        "circuit_breakers": {"thresholds": [dict.fromkeys(limits, MAX_CONNECTIONS)]},
        "health_checks": [_TCP_CHECK] if deployment.workload.peers_check_health else [],
    }


def _extension(kind: str, **settings: object) -> Json:
    type_url = f"type.googleapis.com/envoy.extensions.{kind}"
    return {"name": kind, "typed_config": {"@type": type_url, **settings}}


def _address(address: Address) -> Json:
    return {"socket_address": {"address": address.host, "port_value": address.port}}
