"""A private CA and a certificate for each role."""

from pathlib import Path

from tools.certificates import Authority, Certificate
from tools.ports import LOOPBACK

from .protocols import Protocol

UPSTREAM_NAME = "upstream.test"
CLIENT_NAME = "proxy.test"


class Pki(Authority):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.listener = self.issue("localhost", LOOPBACK, "::1")
        # With no IP address in it, verification passes only through `server_name`.
        self.upstream = self.issue(UPSTREAM_NAME)
        self.client = self.issue(CLIENT_NAME)

    def pool(self, protocol: Protocol, *ports: int) -> dict[str, object]:
        """ringway's settings for loopback upstreams that speak `protocol`."""
        settings: dict[str, object] = {
            "upstreams": [f"{protocol.scheme}://{LOOPBACK}:{port}" for port in ports]
        }
        if protocol.http2:
            settings["protocol"] = "http2"
        if protocol.tls:
            identity = files(self.client) if protocol.mutual else {}
            settings["tls"] = {"ca": str(self.cert), "server_name": UPSTREAM_NAME, **identity}
        return settings


def files(certificate: Certificate) -> dict[str, str]:
    """A certificate as ringway's config names it."""
    return {"cert": str(certificate.cert), "key": str(certificate.key)}
