"""ringway's commands that contact nothing: `lookup` and `plan`."""

import json
import subprocess
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from tools.errors import ToolError

Settings = Mapping[str, Any]


def to_yaml(settings: Settings) -> str:
    return yaml.safe_dump(dict(settings), sort_keys=False, default_flow_style=None)


class Offline:
    def __init__(self, binary: Path, folder: Path) -> None:
        self._binary = binary
        self._folder = folder

    def lookup(self, settings: Settings, keys: Iterable[str]) -> dict[str, str]:
        """Each key's owner."""
        rows = self._run("lookup", "-c", self._file("config", settings), keys=keys)
        return dict(row.split("\t") for row in rows)

    def plan(self, old: Settings, new: Settings) -> dict[str, Any]:
        """The plan for the only pool."""
        [line] = self._run("plan", self._file("old", old), self._file("new", new), "--json")
        [pool] = json.loads(line)["pools"]
        return pool

    def moving_keys(self, old: Settings, new: Settings, keys: Iterable[str]) -> list[str]:
        files = self._file("old", old), self._file("new", new)
        return [row.split("\t")[0] for row in self._run("plan", *files, "--keys", "-", keys=keys)]

    def _file(self, stem: str, settings: Settings) -> Path:
        path = self._folder / f"{stem}.yaml"
        path.write_text(to_yaml(settings))
        return path

    def _run(self, *arguments: str | Path, keys: Iterable[str] = ()) -> list[str]:
        done = subprocess.run(
            [self._binary, *arguments],
            input="".join(f"{key}\n" for key in keys),
            capture_output=True,
            encoding="utf-8",
            timeout=100,
            check=False,
        )
        if done.returncode != 0:
            raise ToolError(f"ringway {arguments[0]} exited with {done.returncode}:\n{done.stderr}")
        return done.stdout.split("\n")[:-1]
