"""Installing pinned conda-forge packages under target/."""

import shutil
from pathlib import Path

from .errors import ToolError
from .paths import TARGET
from .process import run_visibly


def environment(name: str, *packages: str) -> Path:
    """The root of an environment holding `packages`, each written NAME==VERSION."""
    home = TARGET / "conda" / name
    stamp = home / "installed.txt"
    # Its files hold absolute paths, so a moved checkout needs a new one.
    wanted = "\n".join([str(home), *sorted(packages)])
    if not stamp.exists() or stamp.read_text() != wanted:
        if (micromamba := shutil.which("micromamba")) is None:
            raise ToolError(f"install micromamba, which fetches {', '.join(packages)}")
        shutil.rmtree(home, ignore_errors=True)
        source = ["--override-channels", "--channel", "conda-forge"]
        run_visibly([micromamba, "create", "-qy", "--prefix", home, *source, *packages])
        stamp.write_text(wanted)
    return home
