"""What the harness needs from a proxy."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from tools.process import Command, run

from ..deployment import Deployment


@dataclass(frozen=True)
class Launch:
    command: Command
    env: Mapping[str, str] = field(default_factory=dict)
    # For a proxy that has a readiness check of its own.
    is_ready: Callable[[], bool] = lambda: True


@dataclass(frozen=True)
class Proxy(ABC):
    label: str
    program: Path

    @abstractmethod
    def configure(self, deployment: Deployment) -> Launch:
        """Writes a config into the deployment's folder and says how to run it."""

    @property
    def has_own_key(self) -> bool:
        """True if it takes its key from elsewhere than the workload says."""
        return False

    def version(self) -> str:
        return version_in(run([self.program, "--version"]))


def version_in(banner: str) -> str:
    found = re.search(r"\d+\.\d+\.\d+", banner)
    return found[0] if found else "unknown"
