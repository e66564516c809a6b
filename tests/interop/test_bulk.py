"""A gibibyte each way, in constant memory."""

import contextlib
import subprocess
from collections.abc import Callable

import pytest
from support import bulk
from support.curl import Curl, version_option
from support.data import MIB
from support.nginx import StartNginx
from support.pki import Pki
from support.protocols import HTTP1, HTTP2, Protocol
from support.ringway import StartRingway

MAX_GROWTH = 16 * MIB
# Python serves no HTTP/2, so nginx does that for it, without touching the disk.
RELAY = """
    location /bulk {
        proxy_pass http://127.0.0.1:%d;
        proxy_http_version 1.1;
        proxy_buffering off;
        proxy_request_buffering off;
        proxy_buffer_size 256k;
        proxy_buffers 4 256k;
        client_body_buffer_size 1m;
    }
"""
UPLOAD = [
    "-T",
    "-",
    "-H",
    f"Content-Length: {bulk.SIZE}",
    "-H",
    "Transfer-Encoding:",
    "-H",
    "Expect:",
]


@pytest.mark.parametrize("reader", ["fast", "slow"])
@pytest.mark.parametrize("direction", ["up", "down"])
@pytest.mark.parametrize("protocol", [HTTP1, HTTP2], ids=str)
def test_a_gibibyte(
    ringway: StartRingway,
    nginx: StartNginx,
    curl: Curl,
    pki: Pki,
    cleanup: contextlib.ExitStack,
    record_property: Callable[[str, object], None],
    protocol: Protocol,
    direction: str,
    reader: str,
) -> None:
    transfer = bulk.Transfer(slow_reader=reader == "slow")
    port = cleanup.enter_context(bulk.origin(transfer))
    if protocol.http2:
        port = nginx(protocol, RELAY % port).port
    proxy = ringway(protocol, **pki.pool(protocol, port))
    before = proxy.memory("VmRSS")

    options = UPLOAD if direction == "up" else []
    command = curl.command(proxy.url("/bulk"), version_option(protocol), "--fail", *options)
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, pipesize=MIB) as client:
        assert client.stdin and client.stdout
        if direction == "up":
            transfer.write(client.stdin)
            client.stdin.close()
            arrived = client.stdout.read().decode()
        else:
            arrived = transfer.read(client.stdout)
            assert client.stdout.read() == b""

    growth = proxy.memory("VmHWM") - before
    record_property("peak memory grew by", f"{growth / MIB:.1f} MiB")
    assert (client.returncode, arrived) == (0, bulk.checksum())
    assert growth < MAX_GROWTH
