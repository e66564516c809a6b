"""The unit, as far as it can be checked without a running systemd."""

import socket
from pathlib import Path

from tools import debian
from tools.paths import ROOT
from tools.ports import LOOPBACK, free_port
from tools.process import Server, run

UNIT = ROOT / "packaging" / "ringway.service"


def test_the_unit_verifies_without_a_warning(binary: Path, tmp_path: Path) -> None:
    # `verify` wants the program to exist.
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/usr/local/bin/ringway", str(binary)))
    assert run([debian.program("systemd-analyze", "systemd"), "verify", unit]) == ""


def test_the_unit_is_hardened() -> None:
    # It fails above an exposure of 2.0 out of 10.
    analyze = debian.program("systemd-analyze", "systemd")
    run([analyze, "security", "--offline=true", "--threshold=20", UNIT])


def test_ringway_says_when_it_is_ready_and_stopping(binary: Path, tmp_path: Path) -> None:
    path, port = str(tmp_path / "notify"), free_port()
    options = ["--listen", f"{LOOPBACK}:{port}", "--admin", "off"]
    command = [binary, "run", "--to", f"{LOOPBACK}:{free_port()}", *options]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(path)
        manager.settimeout(20)
        with Server("ringway", command, tmp_path, env={"NOTIFY_SOCKET": path}) as proxy:
            assert manager.recv(100).split() == [b"READY=1"]
            socket.create_connection((LOOPBACK, port), 5).close()
            assert proxy.stop() == 0
            assert manager.recv(100).split() == [b"STOPPING=1"]
