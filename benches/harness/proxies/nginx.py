"""nginx as a peer."""

from tools.process import run

from ..deployment import Deployment
from ..nginx_conf import BACKLOG, NO_REQUEST_LIMIT, nginx_command
from ..workloads import KEY_HEADER, Client
from .base import Launch, Proxy, version_in

_KEY_VARIABLE = "$http_" + KEY_HEADER.lower().replace("-", "_")
# Shared by all upstreams, and enough that no workload has to reconnect.
_IDLE_UPSTREAM_CONNECTIONS = 4096
_LARGE_BUFFERS = "proxy_buffer_size 64k; proxy_buffers 8 64k; proxy_busy_buffers_size 256k;"
_KEEP_ALIVE = 'proxy_set_header Connection "";'
_STREAMING = {
    Client.WEBSOCKET: "proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;",
    Client.EVENTS: f"{_KEEP_ALIVE} proxy_buffering off;",
}


class Nginx(Proxy):
    def version(self) -> str:
        return version_in(run([self.program, "-v"]))

    def configure(self, deployment: Deployment) -> Launch:
        workload = deployment.workload
        servers = "\n".join(f"server {upstream};" for upstream in deployment.upstreams)
        http = f"""
            upstream pool {{
                hash {"$uri" if workload.keyed_on_path else _KEY_VARIABLE} consistent;
                {servers}
                keepalive {_IDLE_UPSTREAM_CONNECTIONS};
                keepalive_requests {NO_REQUEST_LIMIT};
            }}
            server {{
                {_listen(deployment)}
                location / {{
                    proxy_pass http://pool;
                    proxy_http_version 1.1;
                    {_STREAMING[workload.client] if workload.streams else _KEEP_ALIVE}
                    proxy_redirect off;
                    proxy_max_temp_file_size 0;
                    {_LARGE_BUFFERS if workload.large_answers else ""}
                }}
            }}
        """
        return Launch(nginx_command(self.program, deployment.folder, http))


def _listen(deployment: Deployment) -> str:
    listen = f"listen {deployment.listen} backlog={BACKLOG}"
    if deployment.certificate is None:
        return f"{listen};"
    return f"""
        {listen} ssl http2;
        ssl_protocols TLSv1.3;
        ssl_certificate "{deployment.certificate.cert}";
        ssl_certificate_key "{deployment.certificate.key}";
    """
