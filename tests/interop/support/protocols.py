"""The ways that one hop can speak HTTP."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Protocol:
    name: str
    http2: bool = False
    tls: bool = False
    mutual: bool = False

    def __str__(self) -> str:
        return self.name

    @property
    def scheme(self) -> str:
        return "https" if self.tls else "http"


HTTP1 = Protocol("http1")
HTTP1_TLS = Protocol("http1_tls", tls=True)
HTTP1_MTLS = Protocol("http1_mtls", tls=True, mutual=True)
HTTP2 = Protocol("http2", http2=True)
HTTP2_TLS = Protocol("http2_tls", http2=True, tls=True)
HTTP2_MTLS = Protocol("http2_mtls", http2=True, tls=True, mutual=True)

CLIENTS = (HTTP1, HTTP1_TLS, HTTP2, HTTP2_TLS)
UPSTREAMS = (*CLIENTS, HTTP1_MTLS, HTTP2_MTLS)
