"""A private machine: its own loopback, /etc/hosts, /etc/resolv.conf and /etc/nsswitch.conf."""

import shlex
from pathlib import Path

from tools import debian
from tools.process import Command, Server

_FILES = ("hosts", "resolv.conf", "nsswitch.conf")


class Namespace(Server):
    """Each of those files starts empty, in `folder`, where a test may rewrite it."""

    def __init__(self, folder: Path) -> None:
        steps = [f"{debian.program('ip', 'iproute2')} link set lo up"]
        for name in _FILES:
            (folder / name).touch()
            steps.append(f"mount -n --bind {shlex.quote(str(folder / name))} /etc/{name}")
        script = " && ".join([*steps, "echo ready", "exec sleep 600"])
        unshare = ["unshare", "--map-root-user", "--mount", "--net"]
        super().__init__("namespace", [*unshare, "sh", "-c", script], folder)

    def wait_until_ready(self) -> None:
        self.wait_until(lambda: "ready" in self.log(), "the namespaces")

    def inside(self, *command: str | Path) -> Command:
        enter = ["--user", "--mount", "--net", "--preserve-credentials"]
        return ["nsenter", "--target", str(self.pid), *enter, *command]
