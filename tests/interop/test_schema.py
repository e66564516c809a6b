"""`ringway schema` in a real JSON Schema validator."""

import json
from pathlib import Path

import pytest
import yaml
from jsonschema.protocols import Validator
from jsonschema.validators import validator_for
from tools.paths import ROOT
from tools.process import run


@pytest.fixture(scope="module")
def validator(binary: Path) -> Validator:
    schema = json.loads(run([binary, "schema"]))
    draft = validator_for(schema, default=None)
    draft.check_schema(schema)
    return draft(schema)


@pytest.mark.parametrize("path", ["config.yaml", "fuzz/seeds/everything.yaml"])
def test_it_accepts_a_tidy_file(validator: Validator, path: str) -> None:
    validator.validate(yaml.safe_load((ROOT / path).read_text()))


def test_it_accepts_the_kubernetes_example(validator: Validator) -> None:
    manifest = yaml.safe_load((ROOT / "examples/kubernetes/configmap.yaml").read_text())
    validator.validate(yaml.safe_load(manifest["data"]["config.yaml"]))


@pytest.mark.parametrize(
    ("config", "right", "wrong"),
    [
        ("{upstreams: ['a:1'], retries: 1}", "retries", "retrys"),
        ("{upstreams: [{address: 'a:1', weight: 2}]}", "weight", "wieght"),
        ("{upstreams: ['a:1'], client: {idle_timeout: 5s}}", "idle_timeout", "idle_timout"),
        ("{pools: {p: {upstreams: ['a:1'], health: {fall: 2}}}}", "fall", "fal"),
        ("{upstreams: ['a:1'], shutdown_delay: 5s}", "5s", "5"),
    ],
)
def test_it_refuses_a_mistake(validator: Validator, config: str, right: str, wrong: str) -> None:
    validator.validate(yaml.safe_load(config))
    assert not validator.is_valid(yaml.safe_load(config.replace(right, wrong)))
