"""A way into a replica: one of its listeners, and who the client is when it comes that way."""

import contextlib
import enum
import functools
import socket
import ssl
import struct
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from random import Random

from tools.ports import LOOPBACK

from .fleet import Replica
from .settings import BALANCER_HOST
from .tally import Entrance

TIMEOUT_SECONDS = 15

_PROXY_V2_TCP4 = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\x00\x0c"
_ANNOUNCED_PORT = 40000
_NARROW_BYTES = 32 << 10


class Protocol(enum.StrEnum):
    HTTP1 = "http/1.1"
    HTTP2 = "h2"


class Intake(enum.Enum):
    ORDINARY = enum.auto()
    # So that the kernel cannot take a large body on behalf of a client that is not reading.
    NARROW = enum.auto()


@dataclass(frozen=True)
class Door:
    replica: Replica
    entrance: Entrance
    client_ip: str
    authority: Path

    @classmethod
    def pick(cls, replica: Replica, authority: Path, random: Random) -> "Door":
        entrance = random.choice(list(Entrance))
        announced = f"127.77.{random.randrange(256)}.{random.randrange(1, 255)}"
        is_proxied = entrance in (Entrance.PROXY_V1, Entrance.PROXY_V2)
        return cls(replica, entrance, announced if is_proxied else LOOPBACK, authority)

    def __str__(self) -> str:
        return f"{self.replica.name} by {self.entrance.value}"

    @property
    def scheme(self) -> str:
        return "https" if self.entrance is Entrance.TLS else "http"

    def connect(self) -> contextlib.closing[HTTPConnection]:
        connection = HTTPConnection("soak")
        connection.sock = self.dial()
        # Connecting again by itself would hide a close, and miss the door.
        connection.auto_open = 0
        return contextlib.closing(connection)

    def dial(
        self, protocol: Protocol = Protocol.HTTP1, intake: Intake = Intake.ORDINARY
    ) -> socket.socket:
        peer = socket.socket(socket.AF_UNIX if self.entrance is Entrance.UNIX else socket.AF_INET)
        try:
            peer.settimeout(TIMEOUT_SECONDS)
            if intake is Intake.NARROW:
                peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _NARROW_BYTES)
            if peer.family == socket.AF_INET:
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return self._enter(peer, protocol)
        except OSError:
            peer.close()
            raise

    def _enter(self, peer: socket.socket, protocol: Protocol) -> socket.socket:
        match self.entrance:
            case Entrance.TCP:
                peer.connect((LOOPBACK, self.replica.address.port))
            case Entrance.UNIX:
                peer.connect(str(self.replica.unix_socket))
            case Entrance.TLS:
                peer.connect((LOOPBACK, self.replica.tls_address.port))
                return _tls(self.authority, protocol).wrap_socket(peer, server_hostname=LOOPBACK)
            case Entrance.PROXY_V1 | Entrance.PROXY_V2:
                peer.bind((BALANCER_HOST, 0))
                peer.connect((LOOPBACK, self.replica.proxy_address.port))
                peer.sendall(self._proxy_header())
        return peer

    def _proxy_header(self) -> bytes:
        port = self.replica.proxy_address.port
        if self.entrance is Entrance.PROXY_V1:
            return f"PROXY TCP4 {self.client_ip} {LOOPBACK} {_ANNOUNCED_PORT} {port}\r\n".encode()
        hosts = socket.inet_aton(self.client_ip) + socket.inet_aton(LOOPBACK)
        return _PROXY_V2_TCP4 + hosts + struct.pack(">HH", _ANNOUNCED_PORT, port)


@functools.cache
def _tls(authority: Path, protocol: Protocol) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=authority)
    context.set_alpn_protocols([protocol])
    return context
