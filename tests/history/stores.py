"""The stores: a process each, whose data outlives it."""

import enum
import sys
from pathlib import Path

from tools import debian
from tools.nginx import one_worker_command
from tools.ports import LOOPBACK, free_port, is_listening
from tools.process import Command, Server


class Kind(enum.StrEnum):
    PYTHON = "python"
    NGINX = "nginx"


class Fault(enum.StrEnum):
    """What gives 500. Each is the name of a file that the store looks for."""

    PROBES = "probes"
    READS = "reads"
    WRITES = "writes"
    # The write itself takes effect.
    ACKNOWLEDGEMENTS = "acknowledgements"


_WEBDAV = """
    map $request_method $fault {{ GET reads; default writes; }}
    server {{
        listen {address};
        root "{folder}";
        location /healthz {{
            if (-f $document_root/probes) {{ return 500; }}
            return 200;
        }}
        location /data/ {{
            if (-f $document_root/$fault) {{ return 500; }}
            dav_methods PUT DELETE;
        }}
    }}
"""


class Store:
    def __init__(self, name: str, kind: Kind, parent: Path) -> None:
        self.name = name
        self._kind = kind
        self._port = free_port()
        self.address = f"{LOOPBACK}:{self._port}"
        self._folder = parent / name
        self._data = self._folder / "data"
        self._data.mkdir(parents=True)
        self._server: Server | None = None
        # nginx cannot be made to disown a write.
        self.faults = [
            it for it in Fault if kind is Kind.PYTHON or it is not Fault.ACKNOWLEDGEMENTS
        ]

    def _command(self) -> Command:
        if self._kind is Kind.PYTHON:
            return [
                sys.executable,
                "-S",
                Path(__file__).with_name("store_server.py"),
                f"{self._port}",
            ]
        http = _WEBDAV.format(address=self.address, folder=self._folder)
        return one_worker_command(debian.program("nginx"), self._folder, http)

    def mend(self) -> None:
        """Ends its faults, and starts it if it is not running."""
        for fault in Fault:
            (self._folder / fault).unlink(missing_ok=True)
        if not self._server:
            self._server = Server(self.name, self._command(), self._folder)
            self._server.wait_until(lambda: is_listening(self._port), f"{self.name} to listen")

    def fail(self, fault: Fault) -> None:
        (self._folder / fault).touch()

    def kill(self) -> None:
        if self._server:
            self._server.kill()
            self._server = None

    def empty(self) -> None:
        for file in self._data.iterdir():
            file.unlink(missing_ok=True)

    def value(self, path: str) -> str:
        file = self._folder / path.lstrip("/")
        return file.read_text() if file.exists() else "-"
