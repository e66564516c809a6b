"""From the command line to a table."""

import argparse
import statistics
import sys
from collections import defaultdict
from pathlib import Path

from harness import machine
from tools.errors import ToolError
from tools.process import exit_on_signals
from tools.ringway import release_binary

from . import measure

_SIZES = (1_000, 10_000)


def main() -> int:
    parser = argparse.ArgumentParser(
        description="Measures a start, a reload, probing, a scrape and a mass failure at 1,000 and "
        "10,000 upstreams. RINGWAY_BIN names the program, which is otherwise a release build."
    )
    parser.add_argument(
        "--rounds", type=int, choices=range(1, 10), default=3, metavar="N", help="default: 3"
    )
    rounds = parser.parse_args().rounds
    exit_on_signals()
    try:
        machine.raise_file_limit()
        binary = release_binary()
        small, large = (_medians(binary, count, rounds) for count in _SIZES)
    except (ToolError, OSError) as error:
        print(f"scale: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print(f"{machine.describe()}; rounds: {rounds}\n")
    print(f"| | {_SIZES[0]:,} | {_SIZES[1]:,} | ratio |\n| --- | ---: | ---: | ---: |")
    for row, few in small.items():
        print(f"| {row} | {_number(few)} | {_number(large[row])} | {large[row] / few:.1f} |")
    return 0


def _medians(binary: Path, count: int, rounds: int) -> measure.Figures:
    samples = defaultdict(list)
    for number in range(1, rounds + 1):
        print(f"{count:,} upstreams, round {number} of {rounds}", file=sys.stderr)
        results = [measure.upkeep(binary, count)]
        results += [measure.probing(binary, count, halves) for halves in (1, 2)]
        for figures in results:
            for row, value in figures.items():
                samples[row].append(value)
    return {row: statistics.median(values) for row, values in samples.items()}


def _number(value: float) -> str:
    return f"{value:,.1f}".removesuffix(".0")
