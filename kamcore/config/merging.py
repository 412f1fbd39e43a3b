"""Merge two trees of settings, as later config files, `extends` and sweeps require."""

from contextlib import suppress
from typing import Any, get_args

from kamcore.sources.planet_settings import PlanetSettings, superseded_keys
from kamcore.sources.setting_types import lower_keys
from kamcore.sources.system_settings import SystemSettings

Tree = dict[str, Any]

SOURCES = {
    get_args(kind.model_fields["source"].annotation)[0]: kind
    for kind in get_args(get_args(SystemSettings)[0])
}


def stability_section(value: Any) -> Any:
    """Return any form of the key `stability` as a section that can be merged, or as "false"."""
    word = str(value).lower()
    if value is None or word in ("false", "no", "off"):
        return "false"
    if word in ("true", "yes", "on"):
        return {}
    return {"time": value} if isinstance(value, str | float | int) else value


def merge(base: Any, change: Any) -> Any:
    """Return `base` overridden by `change`, key by key. An empty section changes nothing."""
    if not isinstance(base, dict) or not isinstance(change, dict | None):
        return change
    change = change or {}
    if change.get("source", base.get("source")) != base.get("source"):
        return change  # the keys of one source mean nothing to another
    if change and (kind := SOURCES.get(str(base.get("source")))):
        base, change = _normalize_system(base, kind), _normalize_system(change, kind)
    base = {
        key: value for key, value in base.items() if key not in _superseded_sweep_keys(base, change)
    }
    merged = {
        key: (_merge_planets if key == "planets" else merge)(base.get(key), value)
        for key, value in change.items()
    }
    return base | merged


def _superseded_sweep_keys(base: Tree, change: Tree) -> set[str]:
    """Return the keys of a sweep that `change` rules out.

    A sweep has a list, a range or a table, and a new one replaces the inherited one.
    """
    span, table = {"start", "stop", "step"}, {"table", "columns"}
    if "table" in base and "parameter" in change:
        return table
    if "parameter" not in base:
        return set()
    if "table" in change:
        return {"parameter", "values", "unit", "against", *span}
    unit = {"unit"} if change.get("parameter", base["parameter"]) != base["parameter"] else set()
    return unit | (span if "values" in change else {"values"} if "step" in change else set())


def _merge_planets(base: Any, change: Any) -> Any:
    """Merge two `planets` sections. A new key replaces its inherited alternatives."""
    if not isinstance(base, dict) or not isinstance(change, dict):
        return merge(base, change)
    base = dict(base)
    for name, values in change.items():
        if isinstance(values, dict) and isinstance(base.get(name), dict):
            replaced = superseded_keys(values)
            base[name] = {key: value for key, value in base[name].items() if key not in replaced}
    return merge(base, change)


def _normalize_system(system: Tree, kind: Any) -> Tree:
    """Return a system under its field names, so that `e` overrides an inherited `eccentricity`."""
    with suppress(ValueError):  # validation says what is wrong, and where
        system = kind.normalize_keys(system)
        if isinstance(planets := system.get("planets"), dict):
            system = system | {
                "planets": {name: _normalize_planet(planets[name]) for name in planets}
            }
    return system


def _normalize_planet(values: Any) -> Any:
    return PlanetSettings.normalize_keys(lower_keys(values)) if isinstance(values, dict) else values
