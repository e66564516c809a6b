"""Running nginx from a scratch folder."""

import os
from pathlib import Path

from .process import Command


def one_worker_command(
    program: Path, folder: Path, http: str, *, connections: int = 1024, log_level: str = "info"
) -> Command:
    """Writes a one-worker config around the body of an `http` block."""
    # Started by root, the worker would become nobody and lose sight of the scratch folder.
    user = "user root;" if os.geteuid() == 0 else ""
    config = folder / "nginx.conf"
    config.write_text(f"""
        {user}
        daemon off;
        worker_processes 1;
        pid nginx.pid;
        error_log stderr {log_level};
        events {{ worker_connections {connections}; multi_accept on; }}
        http {{
            access_log off;
            server_tokens off;
            client_body_temp_path temp;
            proxy_temp_path temp;
            fastcgi_temp_path temp;
            scgi_temp_path temp;
            uwsgi_temp_path temp;
            {http}
        }}
    """)
    return [program, "-e", "stderr", "-p", folder, "-c", config]
