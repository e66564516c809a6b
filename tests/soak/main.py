"""From the command line to an exit status."""

import argparse
import sys
import time
from http.client import HTTPException
from random import Random

from harness import machine
from tools.errors import ToolError
from tools.process import exit_on_signals, scratch_dir
from tools.ringway import release_binary

from . import checks, warm_up
from .client import BadResponseError
from .cluster import Cluster
from .features import Features
from .growth import Growth
from .tally import HEADINGS, Sent, Tally
from .traffic import Traffic
from .trouble import Trouble

_ROUNDS = 4
_PROBLEMS_SHOWN = 20


def main() -> int:
    options = _options()
    exit_on_signals()
    tally = Tally()
    try:
        with scratch_dir() as folder:
            cluster = Cluster(release_binary(), folder)
            with cluster.running():
                figures = _soak(cluster, options.seconds, options.seed, tally)
        for name, value in figures.items():
            print(f"{name:<15} {value}")
    except (BadResponseError, HTTPException, OSError, ToolError) as error:
        tally.problems.insert(0, str(error))
    except KeyboardInterrupt:
        return 130
    for problem in tally.problems[:_PROBLEMS_SHOWN]:
        print(f"soak: {problem}", file=sys.stderr)
    print(f"FAILED: {len(tally.problems)} problems" if tally.problems else "passed")
    return 1 if tally.problems else 0


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description="Runs three replicas on loopback under mixed traffic, while upstreams are "
        "killed, the config changes and replicas restart. RINGWAY_BIN names the program to test, "
        "which is otherwise a release build."
    )
    parser.add_argument("--seconds", type=int, default=600, help="of trouble (default: 600)")
    parser.add_argument("--seed", type=int, default=1, help="of the schedule (default: 1)")
    options = parser.parse_args()
    if not 20 <= options.seconds <= 7200:
        parser.error("--seconds must be from 20 to 7200")
    return options


def _soak(cluster: Cluster, seconds: int, seed: int, tally: Tally) -> dict[str, str]:
    checks.settle(cluster)
    growth = Growth(cluster.steady, tally)
    warm_up.rebuild_rings(cluster)
    features = Features(cluster, tally)
    trouble = Trouble(cluster, features, seed, tally)
    began = time.monotonic()
    features.storage.rewrite(Random(seed))
    with features.logs.followed(), Traffic(cluster, features, seed, tally).flowing():
        warm_up.carry_large_bodies(cluster, features.logs, seed, tally)
        # Every act once more before the first measure, which a short run takes early.
        trouble.make(0)
        for number in range(1, _ROUNDS + 1):
            trouble.make(seconds / _ROUNDS)
            checks.agreement(cluster, tally)
            cluster.restore()
            checks.settle(cluster)
            growth.measure()
            print(f"round {number} of {_ROUNDS}: {len(tally.problems)} problems", file=sys.stderr)
    elapsed = time.monotonic() - began
    cluster.kill_upstreams()
    growth.check()
    features.storage.check()
    checks.posts(cluster, tally)
    checks.coverage(tally)
    requests = sum(tally.counts[kind] for kind in Sent)
    rate = f"{requests:,} requests, {requests / elapsed:.0f} a second"
    return {
        "machine": machine.describe(),
        "run": f"{elapsed:.0f} s, seed {seed}, {rate}",
        **{heading: tally.describe(group) for group, heading in HEADINGS.items()},
        "POSTs with 502": str(len(tally.lost_posts)),
        "late changes": f"{len(features.storage.unpromised)} of stores took longer than `settle`",
        **growth.figures(),
    }
