"""An upstream that describes each request in JSON."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tools.ports import LOOPBACK, free_port


class Mirror(ThreadingHTTPServer):
    """It responds to /busy/NAME, with its own name, with 503."""

    def __init__(self, name: str) -> None:
        super().__init__((LOOPBACK, free_port()), _Handler)
        self.name = name
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def server_close(self) -> None:
        self.shutdown()
        super().server_close()

    def handle_error(self, request: object, client_address: object) -> None:
        """Probes reset their connections."""


class _Handler(BaseHTTPRequestHandler):
    server: Mirror

    def do_GET(self) -> None:
        seen = {
            "upstream": self.server.name,
            "method": self.command,
            "target": self.path,
            "headers": sorted((name.lower(), value) for name, value in self.headers.items()),
            "body": self.rfile.read(int(self.headers.get("Content-Length", 0))).decode(),
        }
        body = json.dumps(seen).encode()
        self.send_response(503 if self.path == f"/busy/{self.server.name}" else 200)
        self.send_header("X-Powered-By", "Python")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self) -> None:
        self.do_GET()

    def log_message(self, *_arguments: object) -> None:
        pass
