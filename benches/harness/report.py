"""The results as Markdown."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from statistics import median
from typing import Any

from .lineup import Comparison, comparisons
from .options import Options
from .samples import Outcome


class Better(Enum):
    LOWER = auto()
    HIGHER = auto()


@dataclass(frozen=True)
class Column:
    title: str
    read: Callable[[Any], float]
    style: str
    # Only a column that says which way is better gets a ratio.
    better: Better | None = None


_TRAFFIC = [
    Column("requests/s", lambda sample: sample.rate, ",.0f", Better.HIGHER),
    Column("CPU µs a request", lambda sample: sample.cpu_us, ".2f", Better.LOWER),
    Column("user µs", lambda sample: sample.user_us, ".1f"),
    Column("system µs", lambda sample: sample.system_us, ".1f"),
    Column("busy", lambda sample: sample.busy, ".0%"),
    Column("p99 ms", lambda sample: sample.load.p99_us / 1000, ".2f", Better.LOWER),
]
_IDLE = [
    Column("KiB a connection", lambda sample: sample.kib_each, ".2f", Better.LOWER),
    Column("MiB before", lambda sample: sample.resident_before / 2**20, ".1f"),
    Column("MiB after", lambda sample: sample.resident_after / 2**20, ".1f"),
]


def heading(hardware: str, versions: Mapping[str, str], options: Options) -> str:
    programs = ", ".join(f"{name} {version}" for name, version in versions.items())
    return (
        "# Proxies compared\n\n"
        f"- Hardware: {hardware}\n"
        f"- Versions: {programs}\n"
        f"- Rounds: {options.rounds} of {options.seconds} s, interleaved. "
        "Figures are medians, and errors are totals that include the warm-ups.\n"
        "- Busy is the share of one core that the proxy used. "
        "Well under 100%, the load generator limits requests/s.\n"
    )


def section(outcome: Outcome) -> str:
    workload = outcome.workload
    columns = _IDLE if workload.measures_memory else _TRAFFIC
    parts = [
        f"## {workload.name}: {workload.summary}",
        _figures(outcome, columns),
        _ratios(outcome, columns),
        workload.note,
        *(f"**{label} failed:** {why.splitlines()[0]}" for label, why in outcome.failures.items()),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _figures(outcome: Outcome, columns: list[Column]) -> str:
    rows = [
        [
            label,
            *(format(median(map(column.read, samples)), column.style) for column in columns),
            f"{outcome.errors(label):,}",
        ]
        for label, samples in outcome.samples.items()
    ]
    return _table(["proxy", *(column.title for column in columns), "errors"], rows)


def _ratios(outcome: Outcome, columns: list[Column]) -> str:
    rows = [
        row
        for comparison in comparisons()
        for column in columns
        if (row := _ratio(outcome, comparison, column))
    ]
    return _table(["ratio in each round", "median", "min", "max"], rows)


def _ratio(outcome: Outcome, comparison: Comparison, column: Column) -> list[str] | None:
    values = {label: list(map(column.read, each)) for label, each in outcome.samples.items()}
    rivals = [rival for rival in comparison.rivals if rival in values]
    if column.better is None or comparison.subject not in values or not rivals:
        return None
    # One rival for all rounds: taking each round's better one would turn noise into a lead.
    best = max if column.better is Better.HIGHER else min
    rival = best(rivals, key=lambda label: median(values[label]))
    title = f"{column.title}: {comparison.subject} / {rival}"
    if min(values[rival]) <= 0:
        return [title, "n/a", "n/a", "n/a"]
    ratios = [a / b for a, b in zip(values[comparison.subject], values[rival], strict=True)]
    return [title, *(f"{pick(ratios):.3f}×" for pick in (median, min, max))]


def _table(titles: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    first, *rest = (max(4, *map(len, cells)) for cells in zip(titles, *rows, strict=True))
    rule = ["-" * first, *("-" * (width - 1) + ":" for width in rest)]
    lines = (
        " | ".join([label.ljust(first), *map(str.rjust, cells, rest)])
        for label, *cells in (titles, rule, *rows)
    )
    return "\n".join(f"| {line} |" for line in lines)
