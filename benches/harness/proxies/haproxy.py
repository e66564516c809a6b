"""HAProxy as a peer."""

from tools.process import run

from ..deployment import Deployment
from ..machine import MAX_CONNECTIONS
from ..workloads import ADDED_RESPONSE_HEADER, KEY_HEADER, REMOVED_HEADER
from .base import Launch, Proxy, version_in

# By default idle upstream connections may hold only a fifth of the files.
_LARGE_POOLS = "tune.pool-low-fd-ratio 80\ntune.pool-high-fd-ratio 90"
# Large answers are spliced through a pipe. Larger buffers would only copy more before that starts.
_LARGE_PIPES = "tune.pipesize 262144\nmaxpipes 256"
# Without it, each event waits 200 ms for more to share its packet.
_PROMPT_EVENTS = "option http-no-delay"
_ACCESS_LOG = "log stdout format raw local0\noption httplog"


class Haproxy(Proxy):
    def version(self) -> str:
        return version_in(run([self.program, "-v"]))

    def configure(self, deployment: Deployment) -> Launch:
        workload = deployment.workload
        check = "check inter 2s fall 3 rise 2" if workload.peers_check_health else ""
        servers = "\n".join(
            f"server s{index} {upstream} {check}"
            for index, upstream in enumerate(deployment.upstreams)
        )
        splices_responses = workload.large_answers and not workload.chunked
        config = deployment.folder / "haproxy.cfg"
        config.write_text(f"""
            global
                nbthread 1
                maxconn {MAX_CONNECTIONS}
                {_LARGE_POOLS}
                {_LARGE_PIPES if splices_responses or workload.large_uploads else ""}
            defaults
                mode http
                timeout connect 2s
                timeout client 75s
                timeout server 60s
                option tcp-smart-connect
                {"option splice-response" if splices_responses else ""}
                {"option splice-request" if workload.large_uploads else ""}
                {_PROMPT_EVENTS if workload.streams else ""}
            frontend clients
                bind {deployment.listen} {_tls(deployment)}
                option forwardfor
                http-request set-header X-Forwarded-Proto {"https" if workload.tls else "http"}
                http-request set-header X-Forwarded-Host %[req.hdr(host)]
                {_ACCESS_LOG if workload.access_log else ""}
                {_routes(deployment)}
                default_backend pool
            backend pool
                balance {"uri path-only" if workload.keyed_on_path else f"hdr({KEY_HEADER})"}
                hash-type consistent
                http-reuse always
                default-server pool-purge-delay 60s
                {servers}\n""")
        return Launch([self.program, "-db", "-f", config])


def _routes(deployment: Deployment) -> str:
    if not deployment.workload.routes:
        return ""
    # A map is searched as a tree, whereas a rule for each route would be tried in turn.
    routes = deployment.folder / "routes.map"
    routes.write_text("".join(f"{prefix}/ pool\n" for prefix in deployment.workload.prefixes))
    return f"""
        http-request set-header X-Real-IP %[src]
        http-request del-header {REMOVED_HEADER}
        http-response set-header {" ".join(ADDED_RESPONSE_HEADER)}
        use_backend %[path,map_beg({routes})]
    """


def _tls(deployment: Deployment) -> str:
    if deployment.certificate is None:
        return ""
    # Following the client's order gives the same cipher as nginx and ringway choose.
    return (
        f'ssl crt "{deployment.certificate.cert}" ssl-min-ver TLSv1.3 '
        "prefer-client-ciphers alpn h2,http/1.1"
    )
