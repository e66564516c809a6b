"""Running nginx from a scratch folder, as the origin or as a peer."""

import os
from pathlib import Path

from tools.process import Command

from .machine import MAX_CONNECTIONS

BACKLOG = 4096
NO_REQUEST_LIMIT = 1_000_000_000


def nginx_command(program: Path, folder: Path, http: str) -> Command:
    """Writes a one-worker config around the body of an `http` block."""
    # Started by root, the worker would become nobody and lose sight of the scratch folder.
    user = "user root;" if os.geteuid() == 0 else ""
    config = folder / "nginx.conf"
    config.write_text(f"""
        {user}
        daemon off;
        worker_processes 1;
        pid nginx.pid;
        error_log stderr crit;
        events {{ worker_connections {2 * MAX_CONNECTIONS}; multi_accept on; }}
        http {{
            access_log off;
            server_tokens off;
            keepalive_requests {NO_REQUEST_LIMIT};
            client_body_temp_path temp;
            proxy_temp_path temp;
            fastcgi_temp_path temp;
            scgi_temp_path temp;
            uwsgi_temp_path temp;
            {http}
        }}
    """)
    return [program, "-e", "stderr", "-p", folder, "-c", config]
