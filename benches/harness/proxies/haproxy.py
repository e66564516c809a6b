"""HAProxy as a peer."""

from tools.process import run

from ..deployment import Deployment
from ..machine import MAX_CONNECTIONS
from ..workloads import KEY_HEADER
from .base import Launch, Proxy, version_in

# By default idle upstream connections may hold only a fifth of the files.
_LARGE_POOLS = "tune.pool-low-fd-ratio 80\ntune.pool-high-fd-ratio 90"
# Large answers are spliced through a pipe. Larger buffers would only copy more before that starts.
_LARGE_PIPES = "tune.pipesize 262144\nmaxpipes 256"
# Without it, each event waits 200 ms for more to share its packet.
_PROMPT_EVENTS = "option http-no-delay"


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
        config = deployment.folder / "haproxy.cfg"
        config.write_text(f"""
            global
                nbthread 1
                maxconn {MAX_CONNECTIONS}
                {_LARGE_POOLS}
                {_LARGE_PIPES if workload.large_answers else ""}
            defaults
                mode http
                timeout connect 2s
                timeout client 75s
                timeout server 60s
                option tcp-smart-connect
                {"option splice-response" if workload.large_answers else ""}
                {_PROMPT_EVENTS if workload.streams else ""}
            listen pool
                bind {deployment.listen} {_tls(deployment)}
                balance {"uri path-only" if workload.keyed_on_path else f"hdr({KEY_HEADER})"}
                hash-type consistent
                http-reuse always
                default-server pool-purge-delay 60s
                {servers}\n""")
        return Launch([self.program, "-db", "-f", config])


def _tls(deployment: Deployment) -> str:
    if deployment.certificate is None:
        return ""
    # Following the client's order gives the same cipher as nginx and ringway choose.
    return (
        f'ssl crt "{deployment.certificate.cert}" ssl-min-ver TLSv1.3 '
        "prefer-client-ciphers alpn h2,http/1.1"
    )
