"""Fixtures for every module. Whatever a test starts is stopped when that test ends."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import pytest
from playwright.sync_api import Browser, sync_playwright
from support.curl import Curl
from support.nginx import Nginx, StartNginx
from support.pki import Pki
from support.protocols import HTTP1, Protocol
from support.ringway import Ringway, StartRingway
from tools import debian
from tools.ports import LOOPBACK
from tools.process import Server, exit_on_signals
from tools.ringway import release_binary

_LOG_LINES = 30
_CHROMIUM_FLAGS = (
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {LOOPBACK}",
)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--record-peers",
        action="store_true",
        help="write the other programs' answers in test_placement.py to tests/data/peers.json",
    )


def pytest_configure() -> None:
    exit_on_signals()


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter) -> None:
    """Prints what tests passed to `record_property`."""
    for outcome in ("passed", "failed"):
        for report in terminalreporter.getreports(outcome):
            for name, value in report.user_properties:
                terminalreporter.write_line(f"{report.head_line}: {name} {value}")


@pytest.fixture(scope="session")
def binary() -> Path:
    return release_binary()


@pytest.fixture(scope="session")
def pki(tmp_path_factory: pytest.TempPathFactory) -> Pki:
    return Pki(tmp_path_factory.mktemp("pki"))


# Not for the session: Playwright's event loop would be in the way of other modules' own.
@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        program = debian.program("chromium")
        with playwright.chromium.launch(executable_path=program, args=_CHROMIUM_FLAGS) as chromium:
            yield chromium


@pytest.fixture
def cleanup() -> Iterator[contextlib.ExitStack]:
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def curl(pki: Pki, tmp_path: Path) -> Curl:
    return Curl(pki, tmp_path)


@pytest.fixture
def ringway(
    binary: Path, pki: Pki, cleanup: contextlib.ExitStack, tmp_path_factory: pytest.TempPathFactory
) -> StartRingway:
    def start(clients: Protocol = HTTP1, /, **settings: object) -> Ringway:
        folder = tmp_path_factory.mktemp("ringway")
        proxy = Ringway(binary, folder, pki, clients, settings)
        _own(proxy, cleanup)
        proxy.wait_until_serving()
        return proxy

    return start


@pytest.fixture
def nginx(
    pki: Pki, cleanup: contextlib.ExitStack, tmp_path_factory: pytest.TempPathFactory
) -> StartNginx:
    def start(protocol: Protocol = HTTP1, /, directives: str = "") -> Nginx:
        upstream = Nginx(tmp_path_factory.mktemp("nginx"), pki, protocol, directives)
        _own(upstream, cleanup)
        upstream.wait_until_serving()
        return upstream

    return start


def _own(server: Server, cleanup: contextlib.ExitStack) -> None:
    # pytest shows this output only for a test that failed.
    cleanup.callback(lambda: print(server.name, *server.log().splitlines()[-_LOG_LINES:], sep="\n"))
    cleanup.enter_context(server)
