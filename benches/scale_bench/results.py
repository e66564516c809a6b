"""What one round of measuring gives."""

from dataclasses import dataclass

# By the name of their row.
Figures = dict[str, float]

KIB = 2**10
MIB = 2**20


@dataclass(frozen=True)
class Refusal:
    """What came of going one past a limit."""

    limit: str
    says: str
    seconds: float


@dataclass(frozen=True)
class Round:
    figures: Figures
    refusal: Refusal | None = None
