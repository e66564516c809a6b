"""One ringway process, with its own config file and state."""

import http.client
import json
from pathlib import Path
from typing import Any

from tools.errors import ToolError
from tools.ports import LOOPBACK, free_port, is_listening
from tools.process import Server


class Replica:
    def __init__(self, name: str, binary: Path, parent: Path) -> None:
        self.name = name
        self.port = free_port()
        self._admin = free_port()
        self._binary = binary
        self._folder = parent / name
        self._folder.mkdir()
        self._server: Server | None = None

    def configure(self, settings: dict[str, object]) -> None:
        """Returns once they are in force, if it is running."""
        own = {"listen": f"{LOOPBACK}:{self.port}", "admin": f"{LOOPBACK}:{self._admin}"}
        draft = self._folder / "draft"
        draft.write_text(json.dumps({**own, **settings}))
        draft.replace(self._folder / "ringway.yaml")
        if self._server:
            self.admin("POST", "/api/reload")

    def start(self) -> None:
        self._server = Server(self.name, [self._binary, "run", "-c", "ringway.yaml"], self._folder)
        self._server.wait_until(lambda: is_listening(self.port) and self.pool(), "ringway to serve")

    def kill(self) -> None:
        if server := self._server:
            self._server = None
            with server.explaining_failures():
                server.check_running()
                server.kill()
                if "panicked" in server.log():
                    raise ToolError(f"{self.name} panicked")

    def pool(self) -> dict[str, Any]:
        return json.loads(self.admin("GET", "/api/pools"))["pools"][0]

    def admin(self, method: str, target: str) -> bytes:
        connection = http.client.HTTPConnection(LOOPBACK, self._admin, timeout=20)
        try:
            connection.request(method, target)
            response = connection.getresponse()
            body = response.read()
        finally:
            connection.close()
        if response.status != http.client.OK:
            raise ToolError(f"{method} {target} gave {response.status}: {body.decode()}")
        return body
