"""One nginx worker that plays every upstream."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tools import debian
from tools.ports import LOOPBACK, free_port, is_listening
from tools.process import Server, scratch_dir

from .fetch import Address, fetch
from .nginx_conf import BACKLOG, nginx_command
from .workloads import Workload

# Under this prefix an upstream answers with its own address.
WHO = "/who/"
_HOSTS_IN_A_BLOCK = 250


@dataclass(frozen=True)
class Origin:
    upstreams: list[Address]

    def connections_accepted(self) -> int:
        return int(fetch(self.upstreams[0], "/status").body.splitlines()[2].split()[0])


@contextlib.contextmanager
def serve(workload: Workload) -> Iterator[Origin]:
    upstreams = _addresses(workload.upstreams)
    with scratch_dir() as folder:
        listeners = "\n".join(f"listen {address} backlog={BACKLOG};" for address in upstreams)
        http = f"""
            server {{
                {listeners}
                location / {{ {_answer(workload, folder)} }}
                location /part {{ internal; {_file(folder)} }}
                location /read {{ internal; return 204; }}
                location {WHO} {{ return 200 $server_addr:$server_port; }}
                location = /status {{ stub_status; }}
            }}
        """
        command = nginx_command(debian.program("nginx"), folder, http)
        with Server("origin", command, folder) as server:
            last = upstreams[-1]
            server.wait_until(lambda: is_listening(last.port, last.host), "the origin to listen")
            yield Origin(upstreams)


def _addresses(count: int) -> list[Address]:
    if count <= _HOSTS_IN_A_BLOCK:
        return [Address(LOOPBACK, free_port()) for _ in range(count)]
    places = (divmod(index, _HOSTS_IN_A_BLOCK) for index in range(count))
    hosts = [f"127.0.{block + 1}.{host + 1}" for block, host in places]
    port = free_port(hosts)
    return [Address(host, port) for host in hosts]


def _answer(workload: Workload, folder: Path) -> str:
    body = "x" * workload.body_bytes
    if workload.echoes_key:
        return f"add_header X-Key $http_x_key; return 200 {body};"
    (folder / "body").write_text(body[: len(body) // 3] if workload.chunked else body)
    if workload.upload_bytes:
        # `return` would respond first. A mirror reads the body, and a file then refuses the POST.
        return f"""
            mirror /read; client_body_buffer_size 512k; {_file(folder)}
            error_page 405 =200 /part;
        """
    if workload.chunked:
        return f"{_file(folder)} addition_types *; add_before_body /part; add_after_body /part;"
    return _file(folder) if workload.large_answers else f"return 200 {body};"


def _file(folder: Path) -> str:
    return f'root "{folder}"; try_files /body =500; sendfile on; open_file_cache max=4;'
