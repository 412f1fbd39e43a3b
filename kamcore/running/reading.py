"""Read config files with every digit kept, merge them, and say what is wrong with them."""

import difflib
import glob
import os
import re
from collections.abc import Iterable, Sequence
from copy import deepcopy
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from kamcore.errors import InputError
from kamcore.running.merging import SOURCES, Tree, merge
from kamcore.running.schema import Config, Experiment
from kamcore.sources.system_settings import ExplicitSettings
from kamcore.text import read_text

Model = TypeVar("Model", bound=BaseModel)

LOCAL_FILE = Path("kamcore.yaml")  # read without being named, if the working folder has it
MAX_VALUES = 100_000  # in one config, after YAML's aliases are expanded
MAX_DEPTH = 20
PATH_KEYS = {"file", "files", "function"}  # of a system


class _TextLoader(yaml.SafeLoader):
    """YAML whose numbers and dates stay the text that was typed, and whose keys are unique."""

    yaml_implicit_resolvers = {
        first: [(tag, form) for tag, form in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value!r} is repeated", key.start_mark)
            seen.add(str(key.value))
        return node


def read(path: Path | str) -> Tree:
    """The content of a YAML or JSON file, with text at every leaf."""
    try:
        tree = yaml.load(read_text(Path(path)), _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}, is not valid YAML: {error.problem}.") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{path} cannot be read as YAML: {error}") from None
    if not isinstance(tree, dict | None):
        raise InputError(f"{path} must hold `key: value` lines, such as `experiments:`.")
    _find_files(tree or {}, Path(path).parent)
    return tree or {}


def load(defaults: Path | str, files: Iterable[Path], options: Tree) -> Config:
    """The config of a run: the defaults, the working folder's file, those named, then --config."""
    local = [LOCAL_FILE] if LOCAL_FILE.exists() else []
    return parse([read(defaults), *map(read, [*local, *files]), options])


def parse(layers: Iterable[Tree]) -> Config:
    """The config that the layers make, each overriding those before it."""
    tree: Tree = reduce(merge, map(_as_text, layers), {})
    given = tree.get("experiments", {})
    if not isinstance(given, dict):
        raise InputError("experiments: give `NAME: settings` entries.")
    tree["experiments"] = {name: _inherit(given, [name]) for name in given}
    config = _validate(Config, tree)
    for name in config.run:
        require(name, config.experiments)
    members = {}
    for name, experiment in config.experiments.items():
        if experiment.sweep:
            for member, value in member_values(name, experiment).items():
                settings = _assign(tree["experiments"][name], experiment.sweep.parameter, value)
                members[member] = _validate(Experiment, settings, "experiments", member)
    return config.model_copy(update={"experiments": config.experiments | members})


def read_experiment(settings: Tree) -> Experiment:
    """One experiment from Python's own values, with the config's error messages."""
    return _validate(Experiment, settings)


def member_values(name: str, experiment: Experiment) -> dict[str, str]:
    """The value that each member of a sweep takes. Members are named NAME@1, NAME@2, ..."""
    points = experiment.sweep.points if experiment.sweep else []
    return {f"{name}@{number}": value for number, value in enumerate(points, 1)}


def require(name: str, experiments: Iterable[str]) -> None:
    """Refuse a name that is not among the experiments."""
    if name not in experiments:
        known = [other for other in experiments if "@" not in other]
        raise InputError(f"There is no experiment {name!r}. {_suggest(name, known)}")


def _find_files(tree: Tree, folder: Path) -> None:
    """Point the paths that lead nowhere from the working folder to the config's own folder."""

    def sections(node: Any, *names: str) -> list[tuple[Tree, str]]:
        keys = node if isinstance(node, dict) else ()
        return [(node, key) for key in keys if not names or str(key).lower() in names]

    def children(nodes: list[Any], *names: str) -> list[Any]:
        return [parent[key] for node in nodes for parent, key in sections(node, *names)]

    experiments = children(children([tree], "experiments"))
    for system in children(experiments, "system"):
        for _, key in sections(system, *PATH_KEYS):
            system[key] = _beside(system[key], folder)
    for sweep in children(experiments, "sweep"):
        if PATH_KEYS & set(str(children([sweep], "parameter")).strip("[']").split(".")):
            for _, key in sections(sweep, "values"):
                sweep[key] = _beside(sweep[key], folder)


def _beside(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_beside(entry, folder) if isinstance(entry, str) else entry for entry in value]
    if not isinstance(value, str) or "\0" in value:
        return value
    name = re.sub(r"(?<=\.py):\w+$", "", value)  # of "model.py:hamiltonian"

    def is_in(place: Path) -> bool:
        matches = glob.glob(name, root_dir=place)  # noqa: PTH207 (Path.glob refuses some patterns)
        return os.path.lexists(place / name) or bool(matches)

    if is_in(Path()) or not is_in(folder):
        return value
    # Relative, so that the keys stay as they are when both folders are moved together.
    return str(Path(os.path.relpath(folder.resolve()), value))


def _inherit(given: Tree, lineage: list[str]) -> Any:
    """The settings of the last experiment of `lineage`, with those that it extends filled in."""
    own = given[lineage[-1]]
    parent = own.get("extends") if isinstance(own, dict) else None
    if not isinstance(parent, str):
        paper = None if _needs_a_source(own) else given.get("paper")
        return merge({"system": paper.get("system")} if isinstance(paper, dict) else {}, own)
    require(parent, given)
    if parent in lineage or len(lineage) > MAX_DEPTH:
        chain = " extends ".join([*lineage, parent])
        raise InputError(f"{chain}: a circle, or a chain longer than {MAX_DEPTH}.")
    return merge(_inherit(given, [*lineage, parent]), own)


def _needs_a_source(experiment: Any) -> bool:
    """Whether a system has keys that are not those of the paper's, nor misspellings of them."""
    system = experiment.get("system") if isinstance(experiment, dict) else None
    known = list(ExplicitSettings.model_fields)
    keys = system if isinstance(system, dict) else ()
    return any(not difflib.get_close_matches(key, known, 1, cutoff=0.8) for key in keys)


def _assign(experiment: Tree, parameter: str, value: str) -> Tree:
    """The settings of one member of a sweep. List entries are numbered from 0."""
    node: Any = deepcopy({key: entry for key, entry in experiment.items() if key != "sweep"})
    member = node
    *parents, last = parameter.split(".")
    if parameter.split(".")[0] in ("sweep", "extends"):
        raise InputError(f"A sweep cannot vary {parameter!r}.")
    if parents[:2] == ["system", "planets"] and len(parents) == 3 and not parents[2].isdigit():
        return merge(member, {"system": {"planets": {parents[2]: {last: value}}}})
    try:
        for key in parents:
            node = node[int(key)] if isinstance(node, list) else node.setdefault(key, {})
        node[int(last) if isinstance(node, list) else last] = value
    except (ValueError, IndexError, TypeError, AttributeError):
        raise InputError(
            f"The sweep's parameter {parameter!r} is not a setting of its experiment. "
            "Write a path such as system.masses.0, where list entries count from 0."
        ) from None
    return member


def _as_text(tree: Tree) -> Tree:
    """Put keys in lower case and leaves into text. A float has lost digits, so it is refused."""
    budget = iter(range(MAX_VALUES))

    def convert(node: Any, path: tuple[str, ...]) -> Any:
        if next(budget, None) is None or len(path) > MAX_DEPTH:
            raise InputError(f"The config has over {MAX_VALUES} values or {MAX_DEPTH} levels.")
        if isinstance(node, dict):
            names = len(path) == 1 or path[2:] in (("system", "planets"), ("system", "parameters"))
            if len(path) == 5 and path[2:4] == ("system", "planets"):  # a list of `- Name: {...}`
                names = all(isinstance(entry, dict) for entry in node.values())
            keys = [str(key) if names else str(key).lower() for key in node]
            if len(set(keys)) < len(keys):
                raise InputError(f"A key is given twice, in different letter case: {list(node)}.")
            entries = zip(keys, node.values(), strict=True)
            return {key: convert(entry, (*path, key)) for key, entry in entries}
        if isinstance(node, list | tuple):
            return [convert(entry, (*path, str(i))) for i, entry in enumerate(node)]
        if isinstance(node, float):
            raise InputError(
                f"{'.'.join(path)}: {node} arrived as a floating-point number, which may have "
                f'lost digits. Put it in quotes, as in "{node}".'
            )
        if path[2:] == ("system", "source"):
            return str(node).lower()
        return None if node is None else str(node)

    return convert(tree, ())


def _validate(model: type[Model], tree: Tree, *prefix: str) -> Model:
    try:
        return model.model_validate(tree)
    except ValidationError as failure:
        schema = model.model_json_schema()
        errors = failure.errors()
        # A misspelt key also makes a key go missing, and every heir repeats its parent's errors.
        errors = [error for error in errors if error["type"] == "extra_forbidden"] or errors
        lines: dict[tuple, str] = {}
        for error in errors:
            place = error["loc"]
            problem = error["msg"].removeprefix("Value error, ").rstrip(".")
            if error["type"] == "extra_forbidden":
                known = _keys(schema, place[:-1], schema["$defs"])
                problem = f"unknown key. {_suggest(str(place[-1]), known)}"
            elif error["type"] == "union_tag_not_found":
                problem = f"`source` is missing. Add one of: {', '.join(SOURCES)}."
            elif isinstance(error["input"], str) and error["input"] not in problem:
                problem += f" (got {error['input'][:80]!r})."
            where = ".".join(map(str, (*prefix, *place)))
            where = re.sub(r"(?<=\.system)\.[a-z]+|\.\w+Settings", "", where)  # names of branches
            lines.setdefault((place[2:] or place, problem), f"{where}: {problem}")
        raise InputError("\n".join(lines.values())) from None


def _keys(node: Tree, path: Sequence[str | int], definitions: Tree) -> list[str]:
    """The keys that a JSON schema allows at the place of a pydantic error."""
    if "$ref" in node:
        return _keys(definitions[node["$ref"].split("/")[-1]], path, definitions)
    if path and path[0] in definitions:  # pydantic names the branch of a union
        return _keys(definitions[str(path[0])], path[1:], definitions)
    if path and "discriminator" in node:
        return _keys({"$ref": node["discriminator"]["mapping"][path[0]]}, path[1:], definitions)
    if "anyOf" in node:
        return [key for branch in node["anyOf"] for key in _keys(branch, path, definitions)]
    properties = node.get("properties", {})
    if not path:
        return list(properties)
    child = properties.get(path[0]) or node.get("items") or node.get("additionalProperties")
    return _keys(child, path[1:], definitions) if isinstance(child, dict) else []


def _suggest(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, 1)
    return f"Did you mean {close[0]!r}?" if close else f"The choices are: {', '.join(known)}."
