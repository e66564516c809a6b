"""Keys, and finding out which upstream a running proxy gives each."""

import io
import random
import socket
import string
from collections.abc import Sequence

from tools.errors import ToolError
from tools.ports import LOOPBACK

# For an nginx upstream. Closing a connection now and then would race with the proxy's reuse of it.
SAYS_ITS_ADDRESS = """
    keepalive_requests 1000000;
    location = /who { return 200 $server_addr:$server_port; }
"""
# No comma, at which HAProxy stops, and no space, which HTTP trims from the ends of a value.
_ASCII = string.ascii_letters + string.digits + "-_./:=@%+"
_WIDE = _ASCII + "éßñЖключ日本語🔑" * 3
# Small enough for socket buffers, so that sending never waits for reading.
_PIPELINE_DEPTH = 50


def varied_keys(count: int) -> list[str]:
    """Distinct and always the same, with lengths on both sides of every hash's block size."""
    chance = random.Random(1)
    keys: dict[str, None] = {}
    while len(keys) < count:
        alphabet = _WIDE if len(keys) % 4 == 3 else _ASCII
        length = chance.randint(1, chance.choice([8, 40, 140]))
        keys["".join(chance.choices(alphabet, k=length))] = None
    return list(keys)


def ask(port: int, keys: Sequence[str], header: str = "X-User-Id") -> dict[str, str]:
    """The address that answers for each key, or else the status of the failure."""
    owners = {}
    with socket.create_connection((LOOPBACK, port), 20) as sock, sock.makefile("rb") as answers:
        for start in range(0, len(keys), _PIPELINE_DEPTH):
            batch = keys[start : start + _PIPELINE_DEPTH]
            heads = (f"GET /who HTTP/1.1\r\nHost: pool\r\n{header}: {it}\r\n\r\n" for it in batch)
            sock.sendall("".join(heads).encode())
            owners.update({key: _read_answer(answers) for key in batch})
    return owners


def _read_answer(answers: io.BufferedIOBase) -> str:
    head = []
    while (line := answers.readline()) != b"\r\n":
        if not line:
            raise ConnectionError("the proxy closed the connection")
        head.append(line.lower())
    lengths = [line.partition(b":")[2] for line in head if line.startswith(b"content-length:")]
    if not lengths:
        raise ToolError(f"an answer has no length: {head}")
    body, status = answers.read(int(lengths[0])), head[0].split()[1]
    return (body if status == b"200" else status).decode()
