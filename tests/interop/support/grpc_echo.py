"""A grpcio server whose messages are plain bytes, so that nothing needs compiling."""

import queue
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import grpc
from tools.ports import LOOPBACK

from .pki import Pki
from .protocols import Protocol

FAILURE = "no such thing: 100% naïve"
_OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.so_reuseport", 0)]


class EchoServer:
    """Serves /echo/METHOD. Use it in a `with`."""

    port: int

    def __init__(self, pki: Pki, protocol: Protocol) -> None:
        # Gets an item when a Hang call ends, which only its client or its deadline can cause.
        self.abandoned: queue.Queue[bytes] = queue.Queue()
        methods: dict[str, grpc.RpcMethodHandler] = {
            "Unary": grpc.unary_unary_rpc_method_handler(self._unary),
            "Join": grpc.stream_unary_rpc_method_handler(lambda parts, _: b"".join(parts)),
            "Split": grpc.unary_stream_rpc_method_handler(lambda text, _: iter(text.split())),
            "Chat": grpc.stream_stream_rpc_method_handler(lambda messages, _: messages),
            "Who": grpc.unary_unary_rpc_method_handler(lambda *_: b"%d" % self.port),
            "Fail": grpc.unary_stream_rpc_method_handler(self._fail),
            "Hang": grpc.unary_stream_rpc_method_handler(self._hang),
        }
        handler = grpc.method_handlers_generic_handler("echo", methods)
        self._server = grpc.server(ThreadPoolExecutor(8), [handler], options=_OPTIONS)
        if protocol.tls:
            identity = (pki.upstream.key.read_bytes(), pki.upstream.cert.read_bytes())
            credentials = grpc.ssl_server_credentials([identity])
            self.port = self._server.add_secure_port(f"{LOOPBACK}:0", credentials)
        else:
            self.port = self._server.add_insecure_port(f"{LOOPBACK}:0")

    def __enter__(self) -> Self:
        self._server.start()
        return self

    def __exit__(self, *_exception: object) -> None:
        self.stop()

    def stop(self) -> None:
        self._server.stop(grace=None).wait()

    def _unary(self, request: bytes, context: grpc.ServicerContext) -> bytes:
        received = [(key, it) for key, it in context.invocation_metadata() if key.startswith("x-")]
        context.send_initial_metadata(tuple((f"head-{key}", it) for key, it in received))
        context.set_trailing_metadata(tuple((f"tail-{key}", it) for key, it in received))
        return request

    def _fail(self, request: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
        yield from request.split()
        context.set_trailing_metadata((("x-reason", "asked"),))
        context.abort(grpc.StatusCode.NOT_FOUND, FAILURE)

    def _hang(self, request: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
        """Sends the seconds left until the deadline, then nothing."""
        ended: queue.Queue[None] = queue.Queue()
        # In a callback, since grpcio does not resume a handler whose call has already ended.
        context.add_callback(lambda: self.abandoned.put(request))
        context.add_callback(lambda: ended.put(None))
        yield b"%f" % context.time_remaining()
        ended.get()
