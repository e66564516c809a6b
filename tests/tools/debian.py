"""Installing Debian packages when they are missing."""

import os
import shutil
import subprocess
from pathlib import Path

from .errors import ToolError
from .process import run_visibly

_INSTALLER = Path(__file__).with_name("apt-install.sh")


def program(name: str, package: str | None = None) -> Path:
    """The path of a program, after installing its package (by default its name) if need be."""
    if _find(name) is None:
        install(package or name)
    if (path := _find(name)) is None:
        raise ToolError(f"the package {package or name} has no program called {name}")
    return path


def install(*packages: str) -> None:
    """Installs the packages that are missing, neither starting nor enabling their services."""
    if shutil.which("apt-get") is None:
        raise ToolError(f"there is no apt-get here: install {', '.join(packages)} yourself")
    if missing := [package for package in packages if not _is_installed(package)]:
        sudo = [] if os.geteuid() == 0 else ["sudo"]
        run_visibly([*sudo, "sh", _INSTALLER, *missing])


def _find(name: str) -> Path | None:
    # Servers live in sbin, which is not on an ordinary user's PATH.
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
    return Path(found) if found else None


def _is_installed(package: str) -> bool:
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status}", package]
    return subprocess.run(query, capture_output=True, text=True, check=False).stdout == "installed"
