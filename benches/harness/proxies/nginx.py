"""nginx as a peer."""

from tools.process import run

from ..deployment import Deployment
from ..nginx_conf import BACKLOG, NO_REQUEST_LIMIT, nginx_command
from ..workloads import ADDED_RESPONSE_HEADER, KEY_HEADER, REMOVED_HEADER, Client
from .base import Launch, Proxy, version_in

_KEY_VARIABLE = "$http_" + KEY_HEADER.lower().replace("-", "_")
# Shared by all upstreams, and enough that no workload has to reconnect.
_IDLE_UPSTREAM_CONNECTIONS = 4096
_LARGE_BUFFERS = "proxy_buffer_size 64k; proxy_buffers 8 64k; proxy_busy_buffers_size 256k;"
_KEEP_ALIVE = 'proxy_set_header Connection "";'
_STREAMED_UPLOADS = "proxy_request_buffering off; client_body_buffer_size 256k;"
_FORWARDED = """
    proxy_set_header Host $http_host;
    proxy_set_header X-Forwarded-For $remote_addr;
    proxy_set_header X-Forwarded-Proto $scheme;
    proxy_set_header X-Forwarded-Host $http_host;
"""
_HEADER_RULES = f"""
    proxy_set_header X-Real-IP $remote_addr;
    proxy_set_header {REMOVED_HEADER} "";
    add_header {" ".join(ADDED_RESPONSE_HEADER)};
"""
# Those of ringway's fields that nginx has.
_LOG_FORMAT = """log_format fields escape=json
    '{"time":"$time_iso8601","client":"$remote_addr","method":"$request_method","path":"$uri",'
    '"protocol":"$server_protocol","status":$status,"bytes_in":$request_length,'
    '"bytes_out":$body_bytes_sent,"duration":$request_time,"first_byte":$upstream_header_time,'
    '"pool":"$proxy_host","upstream":"$upstream_addr","request_id":"$request_id"}';
"""
_ACCESS_LOG = "access_log access.log fields buffer=64k flush=1s;"
_UPGRADE = "proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;"
_STREAMING = {
    Client.WEBSOCKET: _UPGRADE,
    Client.MESSAGES: _UPGRADE,
    Client.EVENTS: f"{_KEEP_ALIVE} proxy_buffering off;",
}


class Nginx(Proxy):
    def version(self) -> str:
        return version_in(run([self.program, "-v"]))

    def configure(self, deployment: Deployment) -> Launch:
        workload = deployment.workload
        servers = "\n".join(f"server {upstream};" for upstream in deployment.upstreams)
        locations = "\n".join(
            f"location {prefix}/ {{ proxy_pass http://pool; }}" for prefix in ["", *workload.prefixes]
        )
        http = f"""
            {_LOG_FORMAT}
            upstream pool {{
                hash {"$uri" if workload.keyed_on_path else _KEY_VARIABLE} consistent;
                {servers}
                keepalive {_IDLE_UPSTREAM_CONNECTIONS};
                keepalive_requests {NO_REQUEST_LIMIT};
            }}
            server {{
                {_listen(deployment)}
                proxy_http_version 1.1;
                {_STREAMING[workload.client] if workload.streams else _KEEP_ALIVE}
                {_FORWARDED}
                proxy_redirect off;
                proxy_max_temp_file_size 0;
                {_LARGE_BUFFERS if workload.large_answers else ""}
                {_STREAMED_UPLOADS if workload.large_uploads else ""}
                {_ACCESS_LOG if workload.access_log else ""}
                {_HEADER_RULES if workload.routes else ""}
                {locations}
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
