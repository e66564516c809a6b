"""nginx as an upstream."""

import json
import typing
from pathlib import Path

from tools import debian
from tools.nginx import one_worker_command
from tools.ports import LOOPBACK, free_port, is_listening
from tools.process import Server

from .pki import Pki
from .protocols import HTTP1, Protocol

_SEEN = {
    "port": "$server_port",
    "protocol": "$server_protocol",
    "scheme": "$scheme",
    "server_name": "$ssl_server_name",
    "client": "$ssl_client_s_dn",
    "target": "$request_uri",
    "host": "$http_host",
    "cookie": "$http_cookie",
    "upgrade": "$http_upgrade",
    "forwarded_for": "$http_x_forwarded_for",
    "forwarded_proto": "$http_x_forwarded_proto",
}


class Nginx(Server):
    """Keeps `files` under /files/ by WebDAV, and elsewhere describes the request in JSON.

    `directives` go into its `server` block, and `pool` holds ringway's settings for reaching it.
    """

    def __init__(self, folder: Path, pki: Pki, protocol: Protocol, directives: str) -> None:
        self.folder = folder
        self.files = folder / "files"
        self.files.mkdir()
        self.port = free_port()
        self.address = f"{LOOPBACK}:{self.port}"
        self.pool = pki.pool(protocol, self.port)
        http = f"""
            client_max_body_size 0;
            server {{
                {_listen(self.address, pki, protocol)}
                root "{folder}";
                location / {{ return 200 '{json.dumps(_SEEN)}'; }}
                location /files/ {{ dav_methods PUT DELETE; create_full_put_path on; }}
                {directives}
            }}
        """
        super().__init__("nginx", one_worker_command(debian.program("nginx"), folder, http), folder)

    def wait_until_serving(self) -> None:
        self.wait_until(lambda: is_listening(self.port), "nginx to listen")


class StartNginx(typing.Protocol):
    def __call__(self, protocol: Protocol = HTTP1, /, directives: str = "") -> Nginx: ...


def _listen(address: str, pki: Pki, protocol: Protocol) -> str:
    listen = f"listen {address} {'http2' if protocol.http2 else ''}"
    if not protocol.tls:
        return f"{listen};"
    return f"""
        {listen} ssl;
        ssl_protocols TLSv1.2 TLSv1.3;
        ssl_certificate "{pki.upstream.cert}";
        ssl_certificate_key "{pki.upstream.key}";
        ssl_client_certificate "{pki.cert}";
        ssl_verify_client {"on" if protocol.mutual else "off"};
    """
