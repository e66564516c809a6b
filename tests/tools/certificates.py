"""Throwaway ECDSA certificates: self-signed, or issued by a private CA."""

import ipaddress
from dataclasses import dataclass
from pathlib import Path

from . import debian
from .ports import LOOPBACK
from .process import run

_REQUEST = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"


@dataclass(frozen=True)
class Certificate:
    cert: Path
    key: Path


def make_certificate(folder: Path) -> Certificate:
    """A self-signed certificate for loopback."""
    return _make(folder, "site", "localhost", [_alternative_names("localhost", LOOPBACK)])


class Authority:
    """A private CA that keeps its files in `folder`. Trust `cert` to trust what it issues."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._root = _make(folder, "ca", f"CA {folder.name}", ["keyUsage=critical,keyCertSign"])
        self.cert = self._root.cert

    def issue(self, name: str, *aliases: str) -> Certificate:
        """A certificate for a server or a client. Aliases are host names or IP addresses."""
        extensions = [
            _alternative_names(name, *aliases),
            # openssl would mark it as a CA, which rustls refuses from a peer.
            "basicConstraints=critical,CA:FALSE",
            "extendedKeyUsage=serverAuth,clientAuth",
        ]
        return _make(self._folder, name, name, extensions, self._root)


def _make(
    folder: Path, stem: str, name: str, extensions: list[str], issuer: Certificate | None = None
) -> Certificate:
    # HAProxy looks for the key under the certificate's name plus ".key".
    made = Certificate(folder / f"{stem}.pem", folder / f"{stem}.pem.key")
    command: list[str | Path] = [debian.program("openssl"), *_REQUEST.split()]
    for extension in extensions:
        command += ["-addext", extension]
    if issuer:
        command += ["-CA", issuer.cert, "-CAkey", issuer.key]
    run([*command, "-subj", f"/CN={name}", "-out", made.cert, "-keyout", made.key])
    return made


def _alternative_names(*names: str) -> str:
    return "subjectAltName=" + ",".join(map(_alternative_name, names))


def _alternative_name(name: str) -> str:
    try:
        return f"IP:{ipaddress.ip_address(name)}"
    except ValueError:
        return f"DNS:{name}"
