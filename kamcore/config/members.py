"""Expand a sweep into its members NAME@1, NAME@2 and so on, each only when it is needed."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

from kamcore.config.merging import Tree, merge, stability_section
from kamcore.config.schema import MAX_MEMBERS, Experiment, Sweep, UnknownKey, validate
from kamcore.errors import InputError, KamcoreError
from kamcore.sources import units
from kamcore.sources.planet_settings import DIMENSION_OF_KEY, KEY_OF_SPELLING, PLANE, TIMES
from kamcore.sources.system_settings import MeasuredSettings
from kamcore.text import name_key

# These are compared as `name_key`s, so "---" matches the empty one.
NO_UNIT = "", "1", "none", "unitless", "dimensionless"
NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
# This many members, besides the extreme ones, decide whether a sweep has relativity.
SAMPLE_SIZE = 12


@dataclass(frozen=True)
class Members:
    """The members of one sweep."""

    name: str
    sweep: Sweep
    tree: Tree  # The settings that all members share.

    @cached_property
    def values(self) -> dict[str, tuple[str, ...]]:
        """The values that each member gives to the swept settings, by the member's name."""
        for axis in self.sweep.axes:
            # Small inclinations and nodes are usual in degrees, so they need no unit.
            if _planet_key(axis.parameter) not in PLANE:
                _require_angle_unit(axis.points, axis.unit, axis.parameter)
        axes = [
            [_with_unit(point, axis.unit, axis.parameter) for point in axis.points]
            for axis in self.sweep.axes
        ]
        rows = self._rows(self.sweep.table) if self.sweep.table else product(*axes)
        return {f"{self.name}@{number}": row for number, row in enumerate(rows, 1)}

    @cached_property
    def distinct(self) -> list[str]:
        """One member for each set of values, since a Markov chain repeats its samples."""
        return list({values: name for name, values in self.values.items()}.values())

    def settings(self, member: str) -> Tree:
        """Return the settings of one member, as a tree that is not yet validated."""
        own = self._own_settings(member)
        if self.relativity is None:
            return own
        return merge(own, {"system": {"relativity": self.relativity}})

    @cached_property
    def relativity(self) -> bool | None:
        """Whether all members have relativity, or None if the sweep does not decide this.

        All have it if any member of a sample needs it. A map then has no jump where the model
        changes, and all the samples of a posterior share one model.
        """
        varied = [setting for setting in self.sweep.settings if setting.startswith("system")]
        if not varied or any(setting.endswith(".relativity") for setting in varied):
            return None
        decision = None
        for member in self._sample():
            # A member that cannot be read fails later, on its own.
            with suppress(KamcoreError):
                settings = validate(Experiment, self._own_settings(member)).system
                if not isinstance(settings, MeasuredSettings) or settings.relativity is not None:
                    return None
                from kamcore.dynamics.measure import has_relativity  # slow to import
                from kamcore.sources.assembly import read_system

                if (system := read_system(settings)).relativity is not None:
                    return None
                if decision := has_relativity(system):
                    break
        return decision

    def _sample(self) -> list[str]:
        """Return evenly spread members, and the first and last at each extreme of a setting."""
        names, chosen = list(self.values), list[str]()
        for column in zip(*self.values.values(), strict=True):
            found = [re.search(NUMBER, value) for value in column]
            numbers = [float(number[0]) if number else 0 for number in found]
            for extreme in min(numbers), max(numbers):
                holders = [name for name, x in zip(names, numbers, strict=True) if x == extreme]
                chosen += holders[0], holders[-1]
        return list(dict.fromkeys([*chosen, *names[:: len(names) // SAMPLE_SIZE + 1]]))

    def _own_settings(self, member: str) -> Tree:
        given = dict(zip(self.sweep.settings, self.values[member], strict=True))
        if empty := [setting for setting, value in given.items() if not value]:
            raise InputError(f"{member} has no value for {', '.join(empty)}.")
        for setting in self._settings_in_degrees:
            if units.may_be_radians([given[setting]]):
                given[setting] += " deg"
        return _assign(self.tree, given)

    @cached_property
    def _settings_in_degrees(self) -> list[str]:
        """The swept angles whose values, taken together, cannot be radians."""
        columns = zip(self.sweep.settings, zip(*self.values.values(), strict=True), strict=True)
        return [key for key, all_ in columns if _is_angle(key) and not units.may_be_radians(all_)]

    def check(self) -> None:
        """Refuse a swept setting that does not exist. A bad value fails only its own member."""
        trial = _assign(self.tree, dict.fromkeys(self.sweep.settings, "1"))
        try:
            validate(Experiment, trial, "experiments", f"{self.name}@1")
        except UnknownKey:
            raise
        except InputError:
            pass

    def _rows(self, table: str) -> Iterator[tuple[str, ...]]:
        """Return the values of each member of a sweep over a table, with their units."""
        from kamcore.sources.tables import read_columns

        wanted = {each.column: None for each in self.sweep.columns.values()}
        columns = read_columns(table, wanted, MAX_MEMBERS)
        if not next(iter(columns.values())).cells:
            raise InputError(f"{table} has no rows. A sweep takes 1 to {MAX_MEMBERS:,}.")
        values = []
        for setting, source in self.sweep.columns.items():
            column = columns[source.column]
            unit = column.unit if source.unit is None else source.unit
            _require_angle_unit(column.cells, unit, setting)
            values.append([_with_unit(cell, unit, setting) for cell in column.cells])
        return zip(*values, strict=True)


class Experiments(Mapping[str, Experiment]):
    """The experiments of a config. The members of sweeps can be looked up, but are not listed."""

    def __init__(self, named: dict[str, Experiment], trees: dict[str, Tree]) -> None:
        self._named = named
        self.sweeps = {
            name: Members(name, each.sweep, {k: v for k, v in trees[name].items() if k != "sweep"})
            for name, each in named.items()
            if each.sweep
        }
        for members in self.sweeps.values():
            members.check()

    def __getitem__(self, name: str) -> Experiment:
        if "@" not in name:
            return self._named[name]
        settings = self.sweeps[name.partition("@")[0]].settings(name)
        return validate(Experiment, settings, "experiments", name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._named)

    def __len__(self) -> int:
        return len(self._named)


def _planet_key(setting: str) -> str:
    """Return the last key of a dotted path, under its field name if it is a key of a planet."""
    last = setting.rpartition(".")[2]
    return KEY_OF_SPELLING.get(name_key(last), last)


def _is_angle(setting: str) -> bool:
    return (
        setting.startswith("system.planets.")
        and DIMENSION_OF_KEY.get(_planet_key(setting)) is units.ANGLE
    )


def _require_angle_unit(values: list[str], unit: str, setting: str) -> None:
    if _is_angle(setting) and not unit and units.may_be_radians(values):
        raise InputError(
            f"The sweep gives no unit for {setting}, and every value is within 2 pi. Add "
            "`unit: rad` or `unit: deg`, beside its `column` or its values."
        )


def _with_unit(value: str, unit: str, setting: str) -> str:
    """Return a bare number with its unit, as the setting would be typed."""
    if not re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", value):
        return value
    if name_key(unit) in NO_UNIT and "%" not in unit:
        return value
    if _planet_key(setting) in (*TIMES, "epoch", "time_offset"):  # days, or MJD
        return value if units.TIME.lookup(unit) == 1 else f"{unit} {value}"
    return f"{value} {unit}"


def _assign(experiment: Tree, values: dict[str, str]) -> Tree:
    """Return the experiment with a value at each dotted path. List entries are numbered from 0."""
    member, planets = deepcopy(experiment), dict[str, Tree]()
    for parameter, value in values.items():
        *parents, last = parameter.split(".")
        if parameter.split(".")[0] in ("sweep", "extends"):
            raise InputError(f"A sweep cannot vary {parameter!r}.")
        if parents[:2] == ["system", "planets"] and len(parents) == 3 and not parents[2].isdigit():
            # A key of a planet is merged, because it may replace another key.
            planets.setdefault(parents[2], {})[last] = value
        elif parameter == "stability" or parents == ["stability"]:
            section = stability_section({last: value} if parents else value)
            member = merge(member, {"stability": section})
        elif not _set_entry(member, parents, last, value):
            raise InputError(
                f"The sweep's parameter {parameter!r} is not a setting of its experiment. Write a "
                "path such as system.masses.0, to an entry that is there: they count from 0."
            )
    return merge(member, {"system": {"planets": planets}}) if planets else member


def _set_entry(node: Any, parents: list[str], last: str, value: str) -> bool:
    """Set one entry of a tree, and return whether the path to it exists."""
    with suppress(ValueError, IndexError, TypeError, AttributeError):
        for key in parents:
            node = node[int(key)] if isinstance(node, list) else node.setdefault(key, {})
        node[int(last) if isinstance(node, list) else last] = value
        return True
    return False
