"""A subject's table."""

import statistics

from .results import Figures, Round
from .subjects import Subject


def render(subject: Subject, small: list[Round], large: list[Round]) -> str:
    few, many = _medians(small), _medians(large)
    sizes = " | ".join(f"{size:,}" for size in subject.sizes)
    lines = [
        f"| {subject.counted} (rounds: {len(large)}) | {sizes} | ratio |",
        "| --- | ---: | ---: | ---: |",
    ]
    for row, value in few.items():
        ratio = f"{many[row] / value:.1f}" if value > 0 else ""
        lines.append(f"| {row} | {_number(value)} | {_number(many[row])} | {ratio} |")
    if refusal := large[-1].refusal:
        lines += ["", f"Past {refusal.limit}: {refusal.says}"]
    return "\n".join(lines)


def _medians(rounds: list[Round]) -> Figures:
    medians = {
        row: statistics.median(each.figures[row] for each in rounds) for row in rounds[0].figures
    }
    if waits := [each.refusal.seconds for each in rounds if each.refusal]:
        medians["refusal comes after, ms"] = 1000 * statistics.median(waits)
    return medians


def _number(value: float) -> str:
    return f"{value:.2f}" if 0 < value < 1 else f"{value:,.1f}".removesuffix(".0")
