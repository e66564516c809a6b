"""From the command line to the tables."""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path

from harness import machine
from tools.errors import ToolError
from tools.process import exit_on_signals
from tools.ringway import release_binary

from . import report, subjects
from .results import Round
from .subjects import Subject


@dataclass(frozen=True)
class _Options:
    subjects: list[Subject]
    rounds: int | None


def main() -> int:
    options = _parse()
    exit_on_signals()
    try:
        machine.raise_file_limit()
        binary = release_binary()
        print(machine.describe(), flush=True)
        for subject in options.subjects:
            rounds = options.rounds or subject.default_rounds
            small, large = (_run(subject, binary, size, rounds) for size in subject.sizes)
            print(f"\n{report.render(subject, small, large)}", flush=True)
    except (ToolError, OSError) as error:
        print(f"scale: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parse() -> _Options:
    known = subjects.by_name()
    listing = "\n".join(
        f"  {it.name:<11}{it.sizes[0]:,} and {it.large:,} {it.counted}; rounds: {it.default_rounds}"
        for it in known.values()
    )
    parser = argparse.ArgumentParser(
        description="Measures CPU time and memory at a usual size and at ten times that, and what\n"
        "happens past the limit. A total should grow about tenfold, and the cost of one\n"
        "item not at all. RINGWAY_BIN names the program, which is otherwise a release build.",
        epilog=f"subjects:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    # With `choices`, Python 3.11 would refuse an empty list.
    parser.add_argument("names", nargs="*", metavar="SUBJECT", help="default: all")
    parser.add_argument(
        "--rounds", type=int, choices=range(1, 10), metavar="N", help="default: as below"
    )
    given = parser.parse_intermixed_args()
    if unknown := [name for name in given.names if name not in known]:
        parser.error(f"{unknown[0]!r} is not a subject; choose from {', '.join(known)}")
    return _Options([known[name] for name in dict.fromkeys(given.names or known)], given.rounds)


def _run(subject: Subject, binary: Path, size: int, rounds: int) -> list[Round]:
    results = []
    for number in range(1, rounds + 1):
        print(f"{size:,} {subject.counted}, round {number} of {rounds}", file=sys.stderr)
        results.append(subject.measure(binary, size))
    return results
