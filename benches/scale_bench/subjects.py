"""What can be measured, and at which sizes."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import held_keys, measure, queued, routes, stale_records, tunnels
from .results import Round


@dataclass(frozen=True)
class Subject:
    name: str
    counted: str
    large: int
    measure: Callable[[Path, int], Round]
    default_rounds: int = 3

    @property
    def sizes(self) -> tuple[int, int]:
        return self.large // 10, self.large


def by_name() -> dict[str, Subject]:
    subjects = [
        Subject("upstreams", "upstreams", 10_000, measure.upstream_costs),
        # A round of these is long, and already averages over very many requests.
        Subject("held", "held keys", 1_000_000, held_keys.measure, default_rounds=1),
        Subject("stale", "stale records", 100_000, stale_records.measure, default_rounds=1),
        Subject("routes", "routes", routes.LIMIT, routes.measure),
        Subject("queued", "queued requests", 10_000, queued.measure),
        Subject("tunnels", "open tunnels", tunnels.affordable(10_000), tunnels.measure),
    ]
    return {subject.name: subject for subject in subjects}
