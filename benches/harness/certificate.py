"""A throwaway self-signed ECDSA certificate."""

from dataclasses import dataclass
from pathlib import Path

from tools import debian
from tools.ports import LOOPBACK
from tools.process import run

_REQUEST = (
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=localhost "
    f"-addext subjectAltName=DNS:localhost,IP:{LOOPBACK}"
)


@dataclass(frozen=True)
class Certificate:
    cert: Path
    key: Path


def make_certificate(folder: Path) -> Certificate:
    # HAProxy looks for the key under the certificate's name plus ".key".
    made = Certificate(folder / "site.pem", folder / "site.pem.key")
    run([debian.program("openssl"), *_REQUEST.split(), "-out", made.cert, "-keyout", made.key])
    return made
