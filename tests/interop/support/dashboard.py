"""The Grafana dashboard's queries, and a check against Grafana's schema."""

import enum
import importlib
import json
import re
import types
import typing
from collections.abc import Iterator, Mapping
from typing import Any

from grafana_foundation_sdk.models import dashboard as schema
from grafana_foundation_sdk.models import prometheus, units
from tools.paths import ROOT

GRAFANA = ROOT / "grafana"

_UNITS = {value for name, value in vars(units).items() if name[0].isupper()}
# The Prometheus data source reads these from an annotation, but publishes no schema for them.
_ANNOTATION_EXTRAS = ("step", "titleFormat", "textFormat", "tagKeys")


def load() -> dict[str, Any]:
    return json.loads((GRAFANA / "dashboard.json").read_text(encoding="utf-8"))


def targets() -> dict[tuple[str, str], dict[str, Any]]:
    """Every panel's queries, by the panel's title and the query's letter."""
    pairs = [(panel, it) for panel in load()["panels"] for it in panel.get("targets", [])]
    named = {(panel["title"], target["refId"]): target for panel, target in pairs}
    assert len(named) == len(pairs), "two panels have the same title"
    return named


def interpolate(query: str, variables: Mapping[str, str]) -> str:
    return re.sub(r"\$(\w+)", lambda match: variables[match[1]], query)


def schema_errors(dashboard: dict[str, Any]) -> list[str]:
    """Unknown and missing fields, and wrong values, by the foundation SDK's generated types.

    The SDK's own loader accepts nearly anything, so this walks its type hints instead.
    """
    return list(_check(dashboard, schema.Dashboard, "dashboard"))


def _check(value: object, hint: Any, path: str) -> Iterator[str]:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        if value is not None or types.NoneType not in arguments:
            choices = (it for it in arguments if it is not types.NoneType)
            yield from min((list(_check(value, it, path)) for it in choices), key=len)
    elif origin is list and isinstance(value, list):
        for index, item in enumerate(value):
            yield from _check(item, arguments[0], f"{path}[{index}]")
    elif origin is dict and isinstance(value, dict):
        for name, item in value.items():
            yield from _check(item, arguments[1], f"{path}.{name}")
    elif hasattr(hint, "from_json") and isinstance(value, dict):
        yield from _check_model(value, hint, path)
    elif not _is_scalar(value, hint):
        yield f"{path}: {value!r} is not allowed"


def _is_scalar(value: object, hint: Any) -> bool:
    if typing.get_origin(hint) is typing.Literal:
        return value in typing.get_args(hint)
    if isinstance(hint, enum.EnumType):
        return value in list(hint)
    return hint in (object, type(value)) or (hint is float and type(value) is int)


def _check_model(value: dict[str, Any], model: type, path: str) -> Iterator[str]:
    hints = {_json_name(name): it for name, it in typing.get_type_hints(model).items()}
    if model is schema.AnnotationQuery:
        hints |= dict.fromkeys(_ANNOTATION_EXTRAS, str | None)
    if model is schema.Panel:
        hints["targets"] = list[prometheus.Dataquery] | None
        yield from _check_plugin(value, path)
    for name in sorted(value.keys() - hints.keys()):
        yield f"{path}.{name}: unknown field"
    for name, hint in hints.items():
        if name in value:
            yield from _check(value[name], hint, f"{path}.{name}")
        elif types.NoneType not in typing.get_args(hint):
            yield f"{path}.{name}: missing"


def _check_plugin(panel: dict[str, Any], path: str) -> Iterator[str]:
    """The parts of a panel that the dashboard's own schema leaves open."""
    try:
        plugin = importlib.import_module(f"grafana_foundation_sdk.models.{panel.get('type')}")
    except ModuleNotFoundError:
        yield f"{path}.type: {panel.get('type')!r} is not a panel"
        return
    yield from _check(panel.get("options"), plugin.Options, f"{path}.options")
    defaults = panel.get("fieldConfig", {}).get("defaults", {})
    if "custom" in defaults:
        yield from _check(defaults["custom"], plugin.FieldConfig, f"{path}.custom")
    unit = defaults.get("unit", "none")
    if unit not in _UNITS and not unit.startswith("suffix:"):
        yield f"{path}.unit: {unit!r} is not a unit"


def _json_name(attribute: str) -> str:
    # The SDK adds `_val` to names that Python has taken.
    return re.sub(r"_(.)", lambda match: match[1].upper(), attribute.removesuffix("_val"))
