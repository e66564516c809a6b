"""The WebSocket frames that the harness sends, and a load generator that has them echoed.

As a program: messages.py HOST:PORT SECONDS HEADER... opens a WebSocket for each header, keeps one
message on its way over each, and prints what it saw as JSON."""

import base64
import json
import select
import socket
import sys
import time

WEBSOCKET_KEY = base64.b64encode(b"sixteen byte key")
MESSAGE = b"m" * 100
# One text frame each way. The client's is masked with zeros.
CLIENT_FRAME = bytes([0x81, 0x80 | len(MESSAGE), 0, 0, 0, 0]) + MESSAGE
SERVER_FRAME = bytes([0x81, len(MESSAGE)]) + MESSAGE


def open_websocket(stream: socket.socket, headers: bytes) -> None:
    """Returns once one message has gone each way."""
    stream.sendall(
        b"GET /websocket HTTP/1.1\r\n%sConnection: Upgrade\r\nUpgrade: websocket\r\n"
        b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: %s\r\n\r\n" % (headers, WEBSOCKET_KEY)
    )
    expect(stream, b"\r\n\r\n")
    stream.sendall(CLIENT_FRAME)
    expect(stream, SERVER_FRAME)


def expect(stream: socket.socket, ending: bytes) -> None:
    received = b""
    while not received.endswith(ending):
        if not (more := stream.recv(4096)):
            raise ConnectionError(f"a stream closed after {received!r}")
        received += more


def _generate(address: str, seconds: int, headers: list[str]) -> dict[str, float]:
    host, _, port = address.rpartition(":")
    streams, poller = {}, select.epoll()
    for header in headers:
        stream = socket.create_connection((host, int(port)))
        open_websocket(stream, f"Host: bench\r\n{header}\r\n".encode())
        streams[stream.fileno()] = stream
        poller.register(stream, select.EPOLLIN)

    began = time.perf_counter()
    sent_at = dict.fromkeys(streams, began)
    for stream in streams.values():
        stream.send(CLIENT_FRAME)
    latencies = []
    while sent_at:
        for number, _ in poller.poll():
            expect(streams[number], SERVER_FRAME)
            now = time.perf_counter()
            latencies.append(now - sent_at.pop(number))
            if now < began + seconds:
                sent_at[number] = now
                streams[number].send(CLIENT_FRAME)
    return {
        "requests": len(latencies),
        "seconds": time.perf_counter() - began,
        "p99_us": round(sorted(latencies)[len(latencies) * 99 // 100] * 1e6),
        # Either ends the program instead.
        "socket_errors": 0,
        "bad_statuses": 0,
    }


if __name__ == "__main__":
    print(json.dumps(_generate(sys.argv[1], int(sys.argv[2]), sys.argv[3:])))
