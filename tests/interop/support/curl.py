"""curl as a client."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tools import debian
from tools.process import Command, run

from .pki import Pki
from .protocols import Protocol
from .ringway import Ringway


@dataclass(frozen=True)
class Answer:
    status: int
    version: str
    # Names are in lower case, with a value for each line.
    headers: dict[str, list[str]]
    body: bytes
    # The statuses before the final one.
    interim: list[int]
    uploaded: int
    # The server's chain, as text.
    certificates: str

    def json(self) -> Any:
        assert self.status == 200, (self.status, self.headers, self.body)
        return json.loads(self.body)


class Curl:
    """Trusts the private CA, and raises if a transfer breaks."""

    def __init__(self, pki: Pki, folder: Path) -> None:
        self._pki = pki
        self._head = folder / "curl.head"
        self._body = folder / "curl.body"

    def __call__(self, proxy: Ringway, target: str, *options: str | Path) -> Answer:
        """A request in the protocol that the proxy was started for."""
        answer = self.fetch(proxy.url(target), version_option(proxy.clients), *options)
        assert answer.version == ("2" if proxy.clients.http2 else "1.1")
        return answer

    def fetch(self, url: str, *options: str | Path) -> Answer:
        self._body.write_bytes(b"")
        outputs: Command = ["--dump-header", self._head, "--output", self._body]
        facts = json.loads(run(self.command(url, *outputs, "--write-out", "%{json}", *options)))
        heads = [head.splitlines() for head in self._head.read_text().split("\n\n") if head]
        headers: dict[str, list[str]] = {}
        for name, _, value in (line.partition(":") for line in heads[-1][1:]):
            headers.setdefault(name.lower(), []).append(value.strip())
        return Answer(
            status=facts["response_code"],
            version=heads[-1][0].split()[0].removeprefix("HTTP/"),
            headers=headers,
            body=self._body.read_bytes(),
            interim=[int(head[0].split()[1]) for head in heads[:-1]],
            uploaded=facts["size_upload"],
            certificates=facts.get("certs") or "",
        )

    def command(self, url: str, *options: str | Path) -> Command:
        # --disable skips the user's .curlrc, but only as the first argument.
        fixed = "--disable --silent --show-error --globoff --path-as-is --noproxy * --max-time 50"
        return [debian.program("curl"), *fixed.split(), "--cacert", self._pki.cert, *options, url]


def version_option(protocol: Protocol) -> str:
    if not protocol.http2:
        return "--http1.1"
    return "--http2" if protocol.tls else "--http2-prior-knowledge"
