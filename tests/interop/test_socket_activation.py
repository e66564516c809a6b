"""Listeners that systemd passes in."""

import json
import re
from pathlib import Path

from support.curl import Curl
from support.nginx import StartNginx
from support.pki import Pki, files

from tools import debian
from tools.paths import ROOT
from tools.ports import LOOPBACK, free_port, is_listening
from tools.process import Server, run, scratch_dir

PACKAGING = ROOT / "packaging"


def test_the_socket_unit_verifies_and_fits_the_sample_config(binary: Path, tmp_path: Path) -> None:
    service = (PACKAGING / "ringway.service").read_text()
    (tmp_path / "ringway.service").write_text(service.replace("/usr/local/bin", str(binary.parent)))
    unit = tmp_path / "ringway.socket"
    unit.write_text((PACKAGING / unit.name).read_text())
    assert run([debian.program("systemd-analyze", "systemd"), "verify", unit]) == ""
    (address,) = re.findall(r"^ListenStream=(.*)", unit.read_text(), re.MULTILINE)
    assert f"\nlisten: {address} " in (ROOT / "config.yaml").read_text()


def test_each_socket_takes_the_settings_of_its_address(
    binary: Path, nginx: StartNginx, curl: Curl, pki: Pki
) -> None:
    plain, secure, admin, own = (f"{LOOPBACK}:{free_port()}" for _ in range(4))
    with scratch_dir() as folder:
        listen = [{"address": secure, "tls": files(pki.listener)}, "unix:http.sock", plain, own]
        config = {**nginx().pool, "listen": listen, "admin": admin}
        (folder / "config.yaml").write_text(json.dumps(config))
        path = folder / "http.sock"
        passed = [f"--listen={it}" for it in (admin, path, plain, secure)]
        command = [debian.program("systemd-socket-activate", "systemd"), *passed, binary, "run"]
        with Server("ringway", command, folder) as proxy:
            port = int(secure.rpartition(":")[2])
            proxy.wait_until(lambda: is_listening(port), "the sockets to be bound")
            for url in (f"https://{secure}", f"http://{plain}", f"http://{own}"):
                assert url.startswith(curl.fetch(url).json()["forwarded_proto"] + ":")
            assert curl.fetch("http://localhost/", "--unix-socket", path).status == 200
            assert curl.fetch(f"http://{admin}/readyz").status == 200
            assert proxy.stop() == 0
            assert "is not in `listen`" not in proxy.log()
        assert path.is_socket()
