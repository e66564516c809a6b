"""ringway beside glibc's resolver, on the same system files and the same dnsmasq servers."""

import contextlib
import json
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest
from support.namespace import Namespace

from tools import debian
from tools.process import Server, run

# The records of each server, by its address. Nothing listens at DEAD.
FIRST, SECOND, REFUSING, DEAD = (f"127.0.0.{last}" for last in (53, 54, 55, 56))
RECORDS = {
    FIRST: [
        "--host-record=shop_web,10.1.0.1",
        "--host-record=tasks.stack_web,10.1.0.2",
        "--host-record=tasks.stack_web,10.1.0.3,fd00::3",
        "--host-record=db.one.test,10.1.0.4",
        "--host-record=db.my_ns.test,10.1.0.5",
        "--host-record=db.prod,10.1.0.6",
        "--host-record=db.prod.one.test,10.1.0.7",
        "--host-record=v6.one.test,fd00::8",
        "--host-record=v6.my_ns.test,10.1.0.8",
        "--host-record=only.my_ns.test,10.1.0.9",
        "--host-record=pinned.one.test,10.1.0.10",
        "--cname=alias.one.test,shop_web",
        "--host-record=late.my_ns.test,10.1.0.11",
        f"--server=/late.one.test/{DEAD}",
        "--local=/#/",
    ],
    SECOND: ["--host-record=shop_web,10.2.0.1", "--host-record=second,10.2.0.2", "--local=/#/"],
    REFUSING: [],
}
HOSTS = b"# caf\xe9\n10.9.0.1\tPinned my_alias # old\n10.9.0.2 pinned\nfd00::9 six\n"
NAMES = [
    "shop_web",
    "tasks.stack_web",
    "db",
    "db.",
    "db.prod",
    "db.prod.",
    "v6",
    "only",
    "alias",
    "second",
    "pinned",
    "my_alias",
    "six",
    "late",
    "nowhere",
    "from-module",
]
SEARCH = "search one.test my_ns.test"
QUICK = "options timeout:1 attempts:1"
SYSTEMS = {
    "plain": [f"nameserver {FIRST}"],
    "search": [f"nameserver {FIRST}", SEARCH],
    "ndots": [f"nameserver {FIRST}", SEARCH, "options ndots:5 edns0 trust-ad"],
    "ndots 0": [f"nameserver {FIRST}", SEARCH, "options ndots:0"],
    "domain last": [f"nameserver {FIRST}", SEARCH, "domain my_ns.test"],
    "two servers": [f"nameserver {FIRST}", f"nameserver {SECOND}"],
    "the other way": [f"nameserver {SECOND}", f"nameserver {FIRST}"],
    "a refusal first": [f"nameserver {REFUSING}", f"nameserver {FIRST}", SEARCH],
    "a dead one first": [f"nameserver {DEAD}", f"nameserver {FIRST}"],
    "only TCP": [f"nameserver {FIRST}", "search my_ns.test", "options use-vc"],
    "no server": [SEARCH],
}
# A source of names that is neither a file nor DNS, as mDNS and libvirt are.
NSS_MODULE = r"""
#include <netdb.h>
#include <nss.h>
#include <string.h>

enum nss_status _nss_extra_gethostbyname2_r(const char *name, int family, struct hostent *host,
                                            char *buffer, size_t size, int *error, int *why) {
    static char address[] = {10, 8, 0, 1}, *addresses[] = {address, 0}, *aliases[] = {0};
    if (family != AF_INET || strcmp(name, "from-module")) {
        *why = HOST_NOT_FOUND;
        return NSS_STATUS_NOTFOUND;
    }
    *host = (struct hostent){"from-module", aliases, AF_INET, 4, addresses};
    return NSS_STATUS_SUCCESS;
}
"""


@dataclass(frozen=True)
class Machine:
    namespace: Namespace
    folder: Path

    def command(self, *words: str | Path) -> list[str | Path]:
        return [*self.namespace.inside("env", f"LD_LIBRARY_PATH={self.folder}", *words)]

    def getent(self, name: str) -> set[str]:
        command = self.command("getent", "--no-addrconfig", "ahosts", name)
        done = subprocess.run(command, capture_output=True, text=True, timeout=30, check=False)
        assert done.returncode in (0, 2), done.stderr
        return {line.split()[0] for line in done.stdout.splitlines()}


@pytest.fixture
def machine(tmp_path: Path, cleanup: contextlib.ExitStack) -> Machine:
    namespace = cleanup.enter_context(Namespace(tmp_path))
    namespace.wait_until_ready()
    (tmp_path / "hosts").write_bytes(HOSTS)
    (tmp_path / "nsswitch.conf").write_text("hosts: files extra dns\n")
    (tmp_path / "extra.c").write_text(NSS_MODULE)
    run(["cc", "-shared", "-fPIC", "-o", tmp_path / "libnss_extra.so.2", tmp_path / "extra.c"])
    dnsmasq = [debian.program("dnsmasq", "dnsmasq-base"), "--no-daemon", "--conf-file=/dev/null"]
    for address, records in RECORDS.items():
        options = ["--no-resolv", "--no-hosts", "--bind-interfaces", f"--listen-address={address}"]
        command = namespace.inside(*dnsmasq, *options, *records)
        server = cleanup.enter_context(Server(f"dnsmasq-{address}", command, tmp_path))
        server.wait_until(lambda server=server: "started" in server.log(), "dnsmasq to start")
    return Machine(namespace, tmp_path)


@pytest.mark.parametrize("system", SYSTEMS)
def test_every_name_has_the_addresses_that_getent_gives(
    machine: Machine, binary: Path, system: str
) -> None:
    (machine.folder / "resolv.conf").write_text("\n".join([*SYSTEMS[system], QUICK]) + "\n")
    # Each name has a port of its own, which tells its upstreams from the others'.
    entries = [{"dns": f"{name}:{port}"} for port, name in enumerate(NAMES, 1)]
    config = machine.folder / "config.yaml"
    config.write_text(json.dumps({"upstreams": entries}))
    report = run(machine.command(binary, "check", config))

    found: dict[str, set[str]] = {name: set() for name in NAMES}
    for address, port in re.findall(r"^ +\[?([0-9a-f.:]+?)\]?:(\d+) ", report, re.MULTILINE):
        found[NAMES[int(port) - 1]].add(address)
    assert found == {name: machine.getent(name) for name in NAMES}, report
    assert found["from-module"] and found["my_alias"]
    assert bool(found["shop_web"]) == (system != "no server")
    for name in (name for name in NAMES if not found[name]):
        assert f" {name} does not resolve from here: 127.0.0." in report


def test_changes_to_the_system_files_are_followed(
    machine: Machine, binary: Path, cleanup: contextlib.ExitStack
) -> None:
    resolv_conf, config = machine.folder / "resolv.conf", machine.folder / "config.yaml"
    resolv_conf.write_text(f"nameserver {FIRST}\n")
    upstreams = [{"dns": "shop_web:1"}, {"dns": "pinned:1"}]
    config.write_text(json.dumps({"upstreams": upstreams, "health": "off"}))
    proxy = Server("ringway", machine.command(binary, "run", config), machine.folder)
    cleanup.enter_context(proxy).wait_until(lambda: "serving" in proxy.log(), "ringway to start")

    resolv_conf.write_text(f"nameserver {SECOND}\n")
    (machine.folder / "hosts").write_text("10.9.0.3 pinned\n")
    for joined in ("10.2.0.1:1 joined", "10.9.0.3:1 joined"):
        proxy.wait_until(lambda joined=joined: joined in proxy.log(), joined)
