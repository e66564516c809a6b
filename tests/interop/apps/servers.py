"""As servers.js, for applications from PyPI. Usage: servers.py APP NAME PORT"""

import sys

import uvicorn
from starlette.types import ASGIApp


def mcp(name: str) -> ASGIApp:
    from mcp.server.mcpserver import MCPServer

    server = MCPServer(name)

    @server.tool()
    def who() -> str:
        return name

    return server.streamable_http_app()


def tus(_name: str) -> ASGIApp:
    from fastapi import FastAPI
    from tuspyserver import create_tus_router

    site = FastAPI()
    site.include_router(create_tus_router(files_dir="uploads"))
    return site


if __name__ == "__main__":
    app, name, port = sys.argv[1:]
    served = {"mcp": mcp, "tus": tus}[app](name)
    headers = [("X-Instance", name)]
    uvicorn.run(served, port=int(port), headers=headers, timeout_graceful_shutdown=0)
