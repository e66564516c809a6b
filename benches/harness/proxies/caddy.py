"""Caddy as a peer."""

import json
from typing import Any

from tools.peers import caddy_home

from ..deployment import Deployment
from ..machine import MAX_CONNECTIONS
from ..workloads import KEY_HEADER
from .base import Launch, Proxy


class Caddy(Proxy):
    def configure(self, deployment: Deployment) -> Launch:
        settings = {
            "admin": {"disabled": True, "config": {"persist": False}},
            "logging": {"logs": {"default": {"level": "PANIC"}}},
            "apps": _apps(deployment),
        }
        config = deployment.folder / "caddy.json"
        config.write_text(json.dumps(settings))
        env = {
            "GOMAXPROCS": "1",
            # Its heap is tiny, so by default it would collect garbage many times a second.
            "GOGC": "400",
            **caddy_home(deployment.folder),
        }
        return Launch([self.program, "run", "--config", config], env)


def _apps(deployment: Deployment) -> dict[str, Any]:
    server = {
        "listen": [str(deployment.listen)],
        "protocols": ["h1", "h2"] if deployment.certificate else ["h1"],
        "automatic_https": {"disable": True},
        "routes": [{"handle": [_reverse_proxy(deployment)]}],
    }
    apps: dict[str, Any] = {"http": {"servers": {"bench": server}}}
    if certificate := deployment.certificate:
        files = {"certificate": str(certificate.cert), "key": str(certificate.key)}
        apps["tls"] = {"certificates": {"load_files": [files]}, "disable_ocsp_stapling": True}
        server["tls_connection_policies"] = [{"protocol_min": "tls1.3"}]
    return apps


def _reverse_proxy(deployment: Deployment) -> dict[str, Any]:
    # Both policies are rendezvous hashes.
    policy = (
        {"policy": "uri_hash"}
        if deployment.workload.keyed_on_path
        else {"policy": "header", "field": KEY_HEADER}
    )
    return {
        "handler": "reverse_proxy",
        "upstreams": [{"dial": str(upstream)} for upstream in deployment.upstreams],
        "load_balancing": {"selection_policy": policy},
        "transport": {
            "protocol": "http",
            "compression": False,
            "network_proxy": {"from": "none"},
            "keep_alive": {"max_idle_conns_per_host": MAX_CONNECTIONS},
        },
    }
