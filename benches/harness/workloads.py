"""What is asked of the proxies."""

from dataclasses import dataclass
from enum import Enum, auto

KEY_HEADER = "X-Key"
KEYS = [f"key-{number:04}" for number in range(4096)]
IDLE_SECONDS = 5
HTTP2_STREAMS = 8
# As a browser's `fetch` sends them. With Host and the key's there are 17.
BROWSER_HEADERS = {
    "Connection": "keep-alive",
    "sec-ch-ua-platform": '"Linux"',
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/140.0.0.0 Safari/537.36",
    "sec-ch-ua": '"Chromium";v="140", "Not=A?Brand";v="24", "Google Chrome";v="140"',
    "Content-Type": "application/json",
    "sec-ch-ua-mobile": "?0",
    "Accept": "application/json, text/plain, */*",
    "Origin": "https://shop.example.com",
    "Sec-Fetch-Site": "same-origin",
    "Sec-Fetch-Mode": "cors",
    "Sec-Fetch-Dest": "empty",
    "Referer": "https://shop.example.com/basket/review?step=2",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-GB,en;q=0.9,de;q=0.8",
    "Cookie": f"session={'5f' * 24}; csrf={'a7' * 16}; theme=dark; consent=1",
}
# Each proxy applies these in the `routes` workload, and also sets X-Real-IP.
REMOVED_HEADER = "X-Debug"
ADDED_RESPONSE_HEADER = ("Strict-Transport-Security", "max-age=31536000")


class Client(Enum):
    WRK = auto()
    H2LOAD = auto()
    IDLE = auto()
    WEBSOCKET = auto()
    EVENTS = auto()
    MESSAGES = auto()


@dataclass(frozen=True)
class Workload:
    name: str
    summary: str
    client: Client = Client.WRK
    connections: int = 64
    body_bytes: int = 128
    # A request with a body is a POST.
    upload_bytes: int = 0
    browser_headers: bool = False
    chunked: bool = False
    access_log: bool = False
    routes: int = 0
    upstreams: int = 4
    keep_alive: bool = True
    tls: bool = False
    peers_check_health: bool = False
    compares_workers: bool = False
    echoes_key: bool = False
    note: str = ""

    @property
    def http2(self) -> bool:
        return self.client is Client.H2LOAD

    @property
    def keyed_on_path(self) -> bool:
        # h2load cannot vary a header.
        return self.client is Client.H2LOAD

    @property
    def streams(self) -> bool:
        return self.client in (Client.WEBSOCKET, Client.EVENTS, Client.MESSAGES)

    @property
    def measures_memory(self) -> bool:
        return self.client in (Client.IDLE, Client.WEBSOCKET, Client.EVENTS)

    @property
    def prefixes(self) -> list[str]:
        return [f"/service-{number}" for number in range(self.routes)]

    @property
    def large_uploads(self) -> bool:
        return self.upload_bytes > 16 * 1024

    @property
    def large_answers(self) -> bool:
        return self.body_bytes > 16 * 1024


_ALL = [
    Workload("small", "128-byte answers, 64 connections"),
    Workload("many", "128-byte answers, 1,000 connections", connections=1000),
    Workload(
        "api",
        "a 1 KiB POST with 17 browser headers, and 2 KiB back",
        upload_bytes=1024,
        body_bytes=2048,
        browser_headers=True,
    ),
    Workload(
        "page",
        "the same headers, and 30 KiB back in three chunks",
        body_bytes=30 * 1024,
        browser_headers=True,
        chunked=True,
    ),
    Workload("upload", "256 KiB POSTs, 64 connections", upload_bytes=256 * 1024),
    Workload("logged", "as small, with the access log written to a file", access_log=True),
    Workload("routes", "as small, over 100 routes and with three header rules", routes=100),
    Workload(
        "messages",
        "100-byte WebSocket messages, echoed over 64 connections",
        client=Client.MESSAGES,
        note="A request is a message and its echo.",
    ),
    Workload("large", "256 KiB answers, 64 connections", body_bytes=256 * 1024),
    Workload(
        "connect",
        "a new connection for each request, 64 at a time",
        keep_alive=False,
        note="Latency leaves out the TCP handshake.",
    ),
    Workload(
        "idle",
        f"memory for 5,000 keep-alive connections, idle for {IDLE_SECONDS} s",
        client=Client.IDLE,
        connections=5000,
        note="Growth leaves out the kernel's memory, and what a proxy sets aside as it starts "
        "(nginx's connection slots). An error is a bad answer or a connection that was closed.",
    ),
    Workload(
        "websockets",
        f"memory for 4,000 WebSockets, quiet for {IDLE_SECONDS} s after a message each way",
        client=Client.WEBSOCKET,
        connections=4000,
    ),
    Workload(
        "events",
        f"memory for 4,000 event streams, quiet for {IDLE_SECONDS} s after one event",
        client=Client.EVENTS,
        connections=4000,
    ),
    Workload(
        "tls",
        "HTTP/1.1 over TLS 1.3, 64 keep-alive connections",
        tls=True,
        note="Each measurement opens its connections anew. In a short one the handshakes set the "
        "p99 and add to the CPU time, so use --seconds 20 for figures worth quoting.",
    ),
    Workload(
        "http2",
        f"HTTP/2 over TLS 1.3, 16 connections of {HTTP2_STREAMS} streams",
        client=Client.H2LOAD,
        connections=16,
        tls=True,
        note="The key is the path. Upstream connections are HTTP/1.1.",
    ),
    Workload(
        "upstreams",
        "1,000 upstreams, 64 connections",
        upstreams=1000,
        peers_check_health=True,
        note="ringway, HAProxy and Envoy probe each upstream over TCP every 2 s, which counts "
        "towards their CPU time. nginx and Caddy have no such probe and run without.",
    ),
    Workload(
        "workers",
        "ringway alone, one worker against two",
        compares_workers=True,
        note="Nothing is pinned. On two cores the load generator and the origin compete with "
        "the workers, so this understates what a second worker gives.",
    ),
]
WORKLOADS = {workload.name: workload for workload in _ALL}
# Those in which one worker serves a stream of requests.
LOADS = [each.name for each in _ALL if not (each.measures_memory or each.compares_workers)]
