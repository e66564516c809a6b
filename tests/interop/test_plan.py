"""What `plan` predicts, against what keys do."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path

import pytest
from support.offline import Offline, Settings

TOLERANCE = 0.003
KEY_COUNT = 200_000
# The tolerance is under three standard errors of that many, and here the first 200,000 keys are
# themselves 0.33 points from what millions do.
LARGER_KEY_COUNTS = {"envoy_join": 1_000_000}


def pool(scheme: str = "ringway", **weights: int) -> Settings:
    upstreams = [
        {"name": name, "address": f"127.0.0.1:{9001 + place}", "weight": weight}
        for place, (name, weight) in enumerate(weights.items())
    ]
    return {"ring": {"scheme": scheme}, "upstreams": upstreams}


CHANGES = {
    "join": (pool(a=1, b=1, c=2, d=1), pool(a=1, b=1, c=2, d=1, e=1)),
    "scheme": (pool("nginx", a=1, b=1, c=2, d=1), pool(a=1, b=1, c=2, d=1)),
    "mixed": (pool(a=1, b=1, c=2, d=1), pool(a=3, c=1, d=1, e=2)),
    "envoy_join": (pool("envoy", a=1, b=1, c=2, d=1), pool("envoy", a=1, b=1, c=2, d=1, e=2)),
    "haproxy_renumbered": (pool("haproxy", a=1, b=1, c=2, d=1), pool("haproxy", a=1, c=2, d=1)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_plan_is_what_keys_do(
    binary: Path, tmp_path: Path, record_property: Callable[[str, object], None], change: str
) -> None:
    offline = Offline(binary, tmp_path)
    keys = [f"user-{n}" for n in range(LARGER_KEY_COUNTS.get(change, KEY_COUNT))]
    before, after = (offline.lookup(side, keys) for side in CHANGES[change])
    flows = Counter((before[key], after[key]) for key in keys if before[key] != after[key])
    moved = flows.total() / len(keys)

    plan = offline.plan(*CHANGES[change])
    record_property("planned and moved", f"{plan['moved']:.2%} {moved:.2%}")
    assert plan["moved"] == pytest.approx(moved, abs=TOLERANCE)
    planned = {(flow["from"], flow["to"]): flow["share"] for flow in plan["flows"]}
    seen = {pair: count / len(keys) for pair, count in flows.items()}
    assert planned == pytest.approx(seen, abs=TOLERANCE)
