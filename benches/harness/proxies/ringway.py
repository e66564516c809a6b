"""ringway, with its default settings."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

from tools.ports import LOOPBACK, free_port

from ..deployment import Deployment
from ..fetch import Address, fetch
from ..workloads import ADDED_RESPONSE_HEADER, KEY_HEADER, REMOVED_HEADER, Workload
from .base import Launch, Proxy


@dataclass(frozen=True)
class Ringway(Proxy):
    workers: int = 1
    settings: Mapping[str, object] = field(default_factory=dict)

    @property
    def has_own_key(self) -> bool:
        return "key" in self.settings

    def configure(self, deployment: Deployment) -> Launch:
        admin = Address(LOOPBACK, free_port())
        settings = {
            "listen": _listen(deployment),
            "admin": str(admin),
            "workers": self.workers,
            "key": "path" if deployment.workload.keyed_on_path else f"header:{KEY_HEADER}",
            "upstreams": [str(upstream) for upstream in deployment.upstreams],
            **_extras(deployment.workload),
            **self.settings,
        }
        config = deployment.folder / "ringway.yaml"
        config.write_text("".join(f"{name}: {json.dumps(it)}\n" for name, it in settings.items()))
        return Launch(
            [self.program, "run", "-c", config],
            is_ready=lambda: fetch(admin, "/readyz").status == 200,
        )


def _extras(workload: Workload) -> dict[str, object]:
    settings: dict[str, object] = {"access_log": "access.log"} if workload.access_log else {}
    if workload.routes:
        settings["routes"] = [{"prefix": each, "pool": "default"} for each in workload.prefixes]
        settings["headers"] = {
            "request": {"set": {"X-Real-IP": "{client_ip}"}, "remove": [REMOVED_HEADER]},
            "response": {"set": dict([ADDED_RESPONSE_HEADER])},
        }
    return settings


def _listen(deployment: Deployment) -> object:
    if deployment.certificate is None:
        return str(deployment.listen)
    tls = {"cert": str(deployment.certificate.cert), "key": str(deployment.certificate.key)}
    return [{"address": str(deployment.listen), "tls": [tls]}]
