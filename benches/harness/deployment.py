"""One start of one proxy: where it listens and what it fronts."""

from dataclasses import dataclass
from pathlib import Path

from tools.certificates import Certificate

from .fetch import Address, Answer, fetch
from .workloads import KEY_HEADER, Workload


@dataclass(frozen=True)
class Deployment:
    workload: Workload
    folder: Path
    listen: Address
    upstreams: list[Address]
    certificate: Certificate | None

    @property
    def url(self) -> str:
        return f"{'https' if self.certificate else 'http'}://{self.listen}"

    def ask(self, key: str, prefix: str = "/") -> Answer:
        """One request through the proxy, with the key where this workload puts it."""
        ca = self.certificate.cert if self.certificate else None
        if self.workload.keyed_on_path:
            return fetch(self.listen, prefix + key, ca=ca)
        return fetch(self.listen, prefix, {KEY_HEADER: key}, ca)
