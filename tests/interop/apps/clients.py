"""As clients.js, for the Python SDK of MCP. Usage: clients.py MODE URL"""

import asyncio
import contextlib
import json
import sys

from mcp import Client


async def ask(client: Client) -> str:
    return (await client.call_tool("who")).content[0].text


async def main(mode: str, url: str) -> None:
    async with contextlib.AsyncExitStack() as cleanup:
        clients: list[Client] = []
        while line := await asyncio.to_thread(sys.stdin.readline):
            for _ in range(int(line)):
                clients.append(await cleanup.enter_async_context(Client(f"{url}/mcp", mode=mode)))
            replies = await asyncio.gather(*map(ask, clients), return_exceptions=True)
            print(json.dumps([it if isinstance(it, str) else f"error: {it}" for it in replies]))
            sys.stdout.flush()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
