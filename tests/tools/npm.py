"""Installing a lock file's npm packages under target/."""

import shutil
from pathlib import Path

from . import debian
from .paths import TARGET
from .process import run_visibly


def modules(project: Path) -> Path:
    """A node_modules folder with what the project's package-lock.json lists."""
    home = TARGET / "npm" / project.name
    stamp, wanted = home / "installed.json", (project / "package-lock.json").read_text()
    debian.program("node", "nodejs")
    if not stamp.exists() or stamp.read_text() != wanted:
        home.mkdir(parents=True, exist_ok=True)
        for name in ("package.json", "package-lock.json"):
            shutil.copy(project / name, home)
        quietly = ["--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error"]
        run_visibly([debian.program("npm"), "ci", *quietly], cwd=home)
        stamp.write_text(wanted)
    return home / "node_modules"
