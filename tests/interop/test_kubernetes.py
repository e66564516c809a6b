"""examples/kubernetes, as far as it can be checked without a cluster."""

import socket
from pathlib import Path
from typing import Any

import kubernetes_validate
import pytest
import yaml
from support.offline import to_yaml
from tools.paths import ROOT
from tools.ports import LOOPBACK
from tools.process import run

VERSION = "1.37"
MANIFESTS = {
    (it["kind"], it["metadata"]["name"]): it
    for path in sorted((ROOT / "examples" / "kubernetes").glob("*.yaml"))
    for it in yaml.safe_load_all(path.read_text())
}
CONFIG = yaml.safe_load(MANIFESTS["ConfigMap", "ringway"]["data"]["config.yaml"])
POD = MANIFESTS["Deployment", "ringway"]["spec"]["template"]


@pytest.mark.parametrize("manifest", MANIFESTS.values(), ids=map("/".join, MANIFESTS))
def test_each_manifest_fits_the_schema(manifest: dict[str, Any]) -> None:
    assert kubernetes_validate.validate(manifest, VERSION, strict=True) == VERSION


def test_the_validator_refuses_a_misspelt_field() -> None:
    budget = {**MANIFESTS["PodDisruptionBudget", "ringway"], "spec": {"maxUnavailible": 1}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(budget, VERSION, strict=True)


def test_ringway_accepts_the_config(binary: Path, tmp_path: Path) -> None:
    # A resolver that never answers keeps the lookup on loopback.
    with socket.socket(type=socket.SOCK_DGRAM) as resolver:
        resolver.bind((LOOPBACK, 0))
        config = tmp_path / "config.yaml"
        config.write_text(to_yaml({**CONFIG, "resolver": "{}:{}".format(*resolver.getsockname())}))
        assert "the config is valid" in run([binary, "check", "-c", config])
        assert b"\x05_http\x04_tcp\x07backend" in resolver.recv(512, socket.MSG_DONTWAIT).lower()


def test_the_pod_fits_the_config() -> None:
    [container] = POD["spec"]["containers"]
    ports = {it["name"]: f":{it['containerPort']}" for it in container["ports"]}
    assert ports == {"http": CONFIG["listen"], "admin": CONFIG["admin"]}
    assert f":{POD['metadata']['annotations']['prometheus.io/port']}" == CONFIG["admin"]
    assert not any("subPath" in mount for mount in container["volumeMounts"])
    stop = sum(int(CONFIG[it].removesuffix("s")) for it in ("shutdown_delay", "shutdown_timeout"))
    assert POD["spec"]["terminationGracePeriodSeconds"] > stop


def test_the_srv_name_is_that_of_the_stateful_sets_headless_service() -> None:
    name = MANIFESTS["StatefulSet", "backend"]["spec"]["serviceName"]
    service = MANIFESTS["Service", name]["spec"]
    [port] = service["ports"]
    assert service["clusterIP"] == "None"
    [entry] = CONFIG["upstreams"]
    assert entry["srv"] == f"_{port['name']}._tcp.{name}.default.svc.cluster.local"


def test_a_terminating_backend_outlasts_its_drain() -> None:
    dns_ttl = 30
    backend = MANIFESTS["StatefulSet", "backend"]["spec"]
    pod = backend["template"]["spec"]
    serves_for = pod["containers"][0]["lifecycle"]["preStop"]["sleep"]["seconds"]
    drain = 60 * int(CONFIG["upstreams"][0]["drain_for"].removesuffix("m"))
    assert dns_ttl + drain <= serves_for < pod["terminationGracePeriodSeconds"]
    assert backend["minReadySeconds"] > dns_ttl
