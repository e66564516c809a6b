"""The discovered pool's servers: nginx, which speaks HTTP/2, and dnsmasq, which names it."""

import os
import signal
from collections.abc import Sequence
from pathlib import Path

from harness.fetch import Address
from tools import debian
from tools.certificates import Certificate
from tools.nginx import one_worker_command
from tools.ports import LOOPBACK, free_port, is_listening

from .fleet import Member
from .message import TRANSPORT_HEADER

NAME = "app.soak.test"
HOSTS = [f"127.0.0.{last}" for last in range(11, 17)]

_GATEWAY = """
    upstream origin {{ server {origin}; keepalive 8; }}
    server {{
        {listeners}
        ssl_certificate "{certificate.cert}";
        ssl_certificate_key "{certificate.key}";
        # Low, so that even a short run has GOAWAYs.
        keepalive_requests 30;
        client_max_body_size 0;
        location / {{
            proxy_pass http://origin;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_hide_header {header};
            add_header {header} "$server_protocol $scheme://$server_addr:$server_port";
        }}
    }}
"""


class Gateway(Member):
    """One nginx in front of an origin. Each of its addresses is an upstream."""

    def __init__(self, folder: Path, certificate: Certificate, origin: str) -> None:
        super().__init__("nginx", folder)
        self.port = free_port(HOSTS)
        http = _GATEWAY.format(
            origin=origin,
            listeners="".join(f"listen {host}:{self.port} ssl http2;" for host in HOSTS),
            certificate=certificate,
            header=TRANSPORT_HEADER,
        )
        self._command = one_worker_command(debian.program("nginx"), folder, http, log_level="error")

    def start(self) -> None:
        self._launch(self._command)
        self.server.wait_until(lambda: is_listening(self.port, HOSTS[-1]), "nginx to listen")


class NameServer(Member):
    def __init__(self, folder: Path) -> None:
        super().__init__("dnsmasq", folder)
        self.address = Address(LOOPBACK, free_port())
        self._records = folder / "records"

    def start(self) -> None:
        # Started by root, it would become nobody and lose sight of the records.
        user = ["--user=root"] if os.geteuid() == 0 else []
        foreground = ["--keep-in-foreground", "--pid-file=", "--log-facility=-", *user]
        isolated = ["--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/#/"]
        place = ["--bind-interfaces", f"--listen-address={LOOPBACK}", f"--port={self.address.port}"]
        records = [f"--addn-hosts={self._records}", "--local-ttl=1"]
        program = debian.program("dnsmasq", "dnsmasq-base")
        self._launch([program, *foreground, *isolated, *place, *records])
        self.server.wait_until(lambda: "started" in self.server.log(), "dnsmasq to start")

    def publish(self, hosts: Sequence[str]) -> None:
        draft = self._records.with_suffix(".new")
        draft.write_text("".join(f"{host} {NAME}\n" for host in hosts))
        draft.replace(self._records)
        if self._has_run:
            self.server.send_signal(signal.SIGHUP)
