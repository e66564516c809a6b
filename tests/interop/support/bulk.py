"""A gibibyte that is generated as it is sent and hashed as it arrives, and an origin for it."""

import contextlib
import functools
import hashlib
import threading
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BufferedIOBase
from typing import IO

from tools.ports import LOOPBACK
from tools.wait import wait_for

from .data import GIB, KIB, MIB, noise

SIZE = GIB
_STALL_EVERY = 256 * MIB
_BLOCKED_SECONDS = 0.1


def _blocks() -> Iterator[memoryview]:
    # Windows on one buffer: no two blocks are alike, and none costs anything to make.
    source = memoryview(noise(2 * MIB))
    for index in range(SIZE // MIB):
        yield source[index * 1021 :][:MIB]


@functools.cache
def checksum() -> str:
    digest = hashlib.sha256()
    for block in _blocks():
        digest.update(block)
    return digest.hexdigest()


class Transfer:
    """Both ends of one body. A slow reader takes small pieces, and now and then none at all."""

    def __init__(self, *, slow_reader: bool) -> None:
        self._slow_reader = slow_reader
        self._last_write = time.monotonic()

    def write(self, sink: IO[bytes] | BufferedIOBase) -> None:
        for block in _blocks():
            sink.write(block)
            self._last_write = time.monotonic()

    def read(self, source: IO[bytes] | BufferedIOBase) -> str:
        """The checksum of what arrived."""
        digest = hashlib.sha256()
        piece_size = 32 * KIB if self._slow_reader else MIB
        received = 0
        while received < SIZE and (piece := source.read(piece_size)):
            if self._slow_reader and received % _STALL_EVERY == 0:
                # A proxy without backpressure would swallow the whole rest during this wait.
                wait_for(self._writer_is_blocked, "the writer to block")
            digest.update(piece)
            received += len(piece)
        return digest.hexdigest()

    def _writer_is_blocked(self) -> bool:
        return time.monotonic() - self._last_write > _BLOCKED_SECONDS


@contextlib.contextmanager
def origin(transfer: Transfer) -> Iterator[int]:
    """The port of a server that answers GET with the body, and PUT with its checksum."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        timeout = 50

        def do_GET(self) -> None:
            self._send_head(SIZE)
            transfer.write(self.wfile)

        def do_PUT(self) -> None:
            body = transfer.read(self.rfile).encode()
            self._send_head(len(body))
            self.wfile.write(body)

        def _send_head(self, length: int) -> None:
            self.send_response(200)
            self.send_header("Content-Length", str(length))
            self.end_headers()

    with ThreadingHTTPServer((LOOPBACK, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()
