"""From the command line to an exit status."""

import argparse
import itertools
import sys
import time
from collections import Counter
from pathlib import Path

from tools.errors import ToolError
from tools.process import exit_on_signals, scratch_dir
from tools.ringway import release_binary

from .cluster import Cluster, Shape
from .promise import BrokenPromiseError
from .stores import Kind
from .trouble import Trouble

_QUICK_HISTORIES = 4
_EVENTS = 50
# Each has to settle.
_EVENTS_WITH_SEVERAL_REPLICAS = 6


def main() -> int:
    options = _options()
    exit_on_signals()
    counts: Counter[str] = Counter()
    try:
        binary = release_binary()
        end = time.monotonic() + options.seconds
        for done in itertools.count():
            if done >= options.histories and time.monotonic() >= end:
                break
            counts += _history(options.seed + done, binary, options)
    except (ToolError, OSError) as error:
        print(f"history: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    for name, count in sorted(counts.items()):
        print(f"{name:<25} {count}")
    print("FAILED" if counts["histories broken"] else "passed")
    return 1 if counts["histories broken"] else 0


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description="Checks every read of a stateful pool against the promise in docs/stateful.md, "
        "through random failures and changes on loopback. RINGWAY_BIN names the program to test, "
        "which is otherwise a release build."
    )
    parser.add_argument("--histories", type=int, default=_QUICK_HISTORIES, help="at least so many")
    parser.add_argument("--seconds", type=int, default=0, help="and more, for so long")
    parser.add_argument("--seed", type=int, default=0, help="of the first; each next one adds 1")
    parser.add_argument("--stores", type=Kind, choices=list(Kind), default=Kind.PYTHON)
    parser.add_argument(
        "--version-1",
        action="store_true",
        help="for a release that has no state_dir or settle: leave those out, and restarts too",
    )
    options = parser.parse_args()
    if options.histories < 1:
        parser.error("--histories must be 1 or more")
    return options


def _history(seed: int, binary: Path, options: argparse.Namespace) -> Counter[str]:
    shape = Shape.of(seed, version_1=options.version_1)
    print(f"seed {seed}: {shape}", flush=True)
    events: list[str] = []
    outcome = Counter(["histories"])
    with scratch_dir() as folder:
        cluster = Cluster(shape, seed, binary, options.stores, folder)
        trouble = Trouble(cluster, seed)
        try:
            with cluster.running():
                for _ in range(_EVENTS if shape.replicas == 1 else _EVENTS_WITH_SEVERAL_REPLICAS):
                    events.append(trouble.happen())
                cluster.rewrite()
        except BrokenPromiseError as error:
            held = " ".join(f"{it.name}={it.value(error.path)}" for it in cluster.stores)
            print(f"  {error}\n  stores: {held}\n  after: {'; '.join(events)}", flush=True)
            outcome["histories broken"] = 1
        except ToolError as error:
            raise ToolError(f"{error}\n  after: {'; '.join(events)}") from error
    counts = cluster.traffic.counts()
    if shape.replicas > 1 and (errors := counts["reads failed"] + counts["writes failed"]):
        print(f"  {errors} requests failed, though no store did", flush=True)
        outcome["histories broken"] = 1
    outcome["stale upstreams cleared"] = cluster.cleared
    return outcome + counts + Counter(f"event {it.split()[0]}" for it in events)
