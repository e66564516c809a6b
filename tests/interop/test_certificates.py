"""Certificates and refusals, from OpenSSL's server and Node's."""

import contextlib
import json
from pathlib import Path

import pytest
from support.pki import UPSTREAM_NAME, Pki, files
from support.ringway import StartRingway

from tools import debian
from tools.certificates import make_certificate
from tools.ports import LOOPBACK, free_port, is_listening
from tools.process import Server, run

NODE_SERVER = """
const [module, port, paths] = process.argv.slice(1);
const read = ([name, path]) => [name, require("fs").readFileSync(path)];
const options = Object.fromEntries(Object.entries(JSON.parse(paths)).map(read));
const create = require(module).createSecureServer ?? require(module).createServer;
create({ ...options, requestCert: true, rejectUnauthorized: true }).listen(port, "127.0.0.1");
"""


@pytest.mark.parametrize("key", ["rsa:1024", "rsa-pss"])
def test_verify_false_takes_any_key(
    ringway: StartRingway, cleanup: contextlib.ExitStack, tmp_path: Path, key: str
) -> None:
    openssl, port, own = debian.program("openssl"), free_port(), tmp_path / "own.pem"
    request = ["req", "-x509", "-newkey", key, "-nodes", "-subj", "/CN=x"]
    run([openssl, *request, "-keyout", tmp_path / "own.key", "-out", own])
    options = ["-www", "-cipher", "DEFAULT:@SECLEVEL=0", "-cert", own, "-key", "own.key"]
    command = [openssl, "s_server", "-accept", f"{LOOPBACK}:{port}", *options]
    server = cleanup.enter_context(Server("openssl", command, tmp_path))
    server.wait_until(lambda: is_listening(port), "openssl to listen")
    proxy = ringway(upstreams=f"https://{LOOPBACK}:{port}", tls={"verify": False}, health="off")
    assert "s_server" in run([debian.program("curl"), "-sS", proxy.url()])


@pytest.mark.parametrize(("module", "protocol"), [("https", "http1"), ("http2", "http2")])
def test_a_probe_sees_node_refuse_a_client_certificate(
    ringway: StartRingway,
    pki: Pki,
    cleanup: contextlib.ExitStack,
    tmp_path: Path,
    module: str,
    protocol: str,
) -> None:
    port, paths = free_port(), json.dumps({**files(pki.upstream), "ca": str(pki.cert)})
    command = ["node", "--eval", NODE_SERVER, module, str(port), paths]
    server = cleanup.enter_context(Server("node", command, tmp_path))
    server.wait_until(lambda: is_listening(port), "node to listen")
    tls = {"ca": str(pki.cert), "server_name": UPSTREAM_NAME}
    proxy = ringway(
        upstreams=f"https://{LOOPBACK}:{port}",
        protocol=protocol,
        tls={**tls, **files(make_certificate(tmp_path))},
        health={"interval": "50ms", "timeout": "5s", "fall": 1},
    )
    assert "client certificate" in proxy.wait_for_log("upstream is down")["error"]
    proxy.reload(tls={**tls, **files(pki.client)})
    proxy.wait_for_log("upstream is up")
