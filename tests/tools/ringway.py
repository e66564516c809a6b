"""Finding the binary under test."""

import os
from pathlib import Path

from .errors import ToolError
from .paths import ROOT
from .process import run_visibly


def release_binary() -> Path:
    """The program that RINGWAY_BIN names, or else an up-to-date release build."""
    if given := os.environ.get("RINGWAY_BIN"):
        binary = Path(given).resolve()
    else:
        run_visibly(["cargo", "build", "--release", "--locked"], cwd=ROOT)
        binary = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release" / "ringway"
    if not (binary.is_file() and os.access(binary, os.X_OK)):
        raise ToolError(f"{binary} is not a program")
    return binary
