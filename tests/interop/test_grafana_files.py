"""The files in grafana/, checked by promtool and against Grafana's schema."""

import itertools
from typing import Any

import pytest
import yaml
from support import dashboard
from support.dashboard import GRAFANA
from tools import debian
from tools.process import run


def promtool(*arguments: str) -> str:
    return run([debian.program("promtool", "prometheus"), *arguments])


def read(name: str) -> Any:
    return yaml.safe_load((GRAFANA / name).read_text())


def test_promtool_accepts_the_config_and_its_rules() -> None:
    report = promtool("check", "config", "--lint-fatal", str(GRAFANA / "prometheus.yaml"))
    assert "1 rule files found" in report


def test_the_alerts_pass_their_unit_tests() -> None:
    promtool("test", "rules", str(GRAFANA / "alerts.test.yaml"))


def test_each_alert_is_tested_firing_and_not_firing() -> None:
    rules = [rule for group in read("alerts.yaml")["groups"] for rule in group["rules"]]
    alerts = [rule["alert"] for rule in rules if "alert" in rule]
    cases = [case for test in read("alerts.test.yaml")["tests"] for case in test["alert_rule_test"]]
    tested = {(case["alertname"], bool(case["exp_alerts"])) for case in cases}
    assert tested == set(itertools.product(alerts, [True, False]))


def test_grafana_is_told_the_scrape_interval() -> None:
    (source,) = read("provisioning/datasources/ringway.yaml")["datasources"]
    interval = read("prometheus.yaml")["global"]["scrape_interval"]
    assert source["jsonData"]["timeInterval"] == interval


def test_provisioning_replaces_no_file_or_data_source_of_the_users() -> None:
    assert {path.name for path in GRAFANA.glob("provisioning/*/*")} == {"ringway.yaml"}
    (source,) = read("provisioning/datasources/ringway.yaml")["datasources"]
    assert source["name"].startswith("ringway") and not source.get("isDefault")


def test_the_dashboard_fits_grafanas_schema() -> None:
    assert dashboard.schema_errors(dashboard.load()) == []


@pytest.mark.parametrize(
    ("path", "value", "error"),
    [
        ("schemaVersion", "39", "schemaVersion: '39' is not allowed"),
        ("templating.list.1.type", "querry", "type: 'querry' is not allowed"),
        ("annotations.list.0.enabled", True, "enabled: unknown field"),
        ("panels.0.type", "statt", "type: 'statt' is not a panel"),
        ("panels.0.gridPos", {"x": 0, "y": 0, "w": 4}, "gridPos.h: missing"),
        ("panels.0.targets.0.format", "tabel", "format: 'tabel' is not allowed"),
        ("panels.0.options.colorMode", "loud", "colorMode: 'loud' is not allowed"),
        ("panels.0.fieldConfig.defaults.unit", "apples", "unit: 'apples' is not a unit"),
        ("panels.8.fieldConfig.defaults.custom.fill", 1, "custom.fill: unknown field"),
    ],
)
def test_the_schema_check_finds_a_mistake(path: str, value: object, error: str) -> None:
    broken = part = dashboard.load()
    *parents, last = path.split(".")
    for step in parents:
        part = part[int(step) if step.isdigit() else step]
    part[last] = value
    (found,) = dashboard.schema_errors(broken)
    assert found.endswith(error)


def test_every_panel_has_a_description_a_unit_and_the_chosen_data_source() -> None:
    for panel in dashboard.load()["panels"]:
        assert panel["type"] == "row" or panel["description"], panel["title"]
        if "targets" in panel:
            assert panel["fieldConfig"]["defaults"]["unit"], panel["title"]
            assert panel["datasource"]["uid"] == "${datasource}", panel["title"]


def test_panels_neither_overlap_nor_share_an_id() -> None:
    panels = dashboard.load()["panels"]
    cells = [
        (box["x"] + across, box["y"] + down)
        for box in (panel["gridPos"] for panel in panels)
        for across, down in itertools.product(range(box["w"]), range(box["h"]))
    ]
    assert len(set(cells)) == len(cells)
    assert max(x for x, _ in cells) < 24
    assert len({panel["id"] for panel in panels}) == len(panels)
