"""nginx's settings under load, as the origin or as a peer."""

from pathlib import Path

from tools.nginx import one_worker_command
from tools.process import Command

from .machine import MAX_CONNECTIONS

BACKLOG = 4096
NO_REQUEST_LIMIT = 1_000_000_000


def nginx_command(program: Path, folder: Path, http: str) -> Command:
    """Writes a config around the body of an `http` block."""
    http = f"keepalive_requests {NO_REQUEST_LIMIT};\n{http}"
    connections = 2 * MAX_CONNECTIONS
    return one_worker_command(program, folder, http, connections=connections, log_level="crit")
