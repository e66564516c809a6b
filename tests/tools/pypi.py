"""Installing pinned PyPI packages into virtualenvs under target/."""

import importlib.util
import sys
from pathlib import Path

from . import debian
from .paths import TARGET
from .process import run_visibly


def virtualenv(name: str, *requirements: str) -> Path:
    """The bin folder of a virtualenv holding `requirements`, each written NAME==VERSION."""
    if loose := [each for each in requirements if "==" not in each]:
        raise ValueError(f"not pinned: {', '.join(loose)}")
    home = TARGET / "venvs" / name
    stamp = home / "installed.txt"
    # Scripts in a virtualenv hold absolute paths, so a moved checkout needs a new one.
    wanted = "\n".join([str(home), sys.version, *sorted(requirements)])
    if not stamp.exists() or stamp.read_text() != wanted:
        if importlib.util.find_spec("ensurepip") is None:
            debian.install("python3-venv")
        run_visibly([sys.executable, "-m", "venv", "--clear", home])
        quietly = ["--quiet", "--disable-pip-version-check"]
        run_visibly([home / "bin" / "pip", "install", *quietly, *requirements])
        stamp.write_text(wanted)
    return home / "bin"
