"""A key-value store that keeps files under ./data, and misbehaves while a ./FAULT file exists."""

import asyncio
import contextlib
import sys
from pathlib import Path


def _handle(method: str, target: str, body: bytes) -> tuple[int, bytes]:
    if target == "/healthz":
        return (500 if Path("probes").exists() else 200), b""
    file = Path(target.lstrip("/"))
    if Path("reads" if method == "GET" else "writes").exists():
        return 500, b""
    if method == "GET":
        return (200, file.read_bytes()) if file.exists() else (404, b"")
    status = 204 if method == "PUT" or file.exists() else 404
    if method == "PUT":
        Path("draft").write_bytes(body)
        Path("draft").replace(file)
    else:
        file.unlink(missing_ok=True)
    return (500 if Path("acknowledgements").exists() else status), b""


async def _converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(EOFError, OSError):
        while True:
            line, *fields = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
            headers = dict(field.lower().split(": ", 1) for field in fields)
            body = await reader.readexactly(int(headers.get("content-length", 0)))
            status, body = _handle(*line.split()[:2], body)
            writer.write(
                b"HTTP/1.1 %d -\r\nContent-Length: %d\r\n\r\n" % (status, len(body)) + body
            )


async def _serve(port: int) -> None:
    await (await asyncio.start_server(_converse, "127.0.0.1", port)).serve_forever()


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1])))
