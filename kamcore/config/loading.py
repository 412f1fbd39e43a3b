"""Read config files with every digit kept, merge them, and say what is wrong with them."""

import difflib
import glob
import os
import re
from collections.abc import Iterable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import yaml

from kamcore.config.members import Experiments
from kamcore.config.merging import Tree, merge, stability_section
from kamcore.config.schema import Config, Experiment, suggest, validate
from kamcore.errors import InputError
from kamcore.sources.system_settings import ExplicitSettings
from kamcore.text import read_text

LOCAL_FILE = Path("kamcore.yaml")  # read without being named, if the working folder has it
MAX_BYTES = 2**20  # The limit for one file.
MAX_VALUES = 100_000  # The limit for one config, after YAML's aliases are expanded.
MAX_DEPTH = 20
TOO_LARGE = f"is past the limit of {MAX_VALUES:,} keys and values, or of {MAX_DEPTH} levels."
PATH_KEYS = {"file", "files", "function"}  # These keys of a system hold paths.
# The keys of these sections are names, and keep their letter case.
CASE_SENSITIVE = (
    ("system", "planets"),
    ("system", "parameters"),
    ("system", "columns"),
    ("sweep", "columns"),
)


class _TextLoader(yaml.SafeLoader):
    """A YAML loader that keeps numbers and dates as text, and refuses a repeated key."""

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
    """Return the content of a YAML or JSON file, with text at every leaf."""
    text = read_text(path, MAX_BYTES)
    try:
        _check_yaml_size(text, path)
        tree = yaml.load(text, _TextLoader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}, is not valid YAML: {error.problem}.") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{path} cannot be read as YAML: {error}") from None
    if not isinstance(tree, dict | None):
        raise InputError(f"{path} must hold `key: value` lines, such as `experiments:`.")
    _resolve_paths(tree or {}, Path(path).parent)
    return tree or {}


def load(defaults: Path | str, files: Iterable[Path], options: Tree) -> Config:
    """Return the config of a run: the defaults, then kamcore.yaml, `files` and --config."""
    local = [LOCAL_FILE] if LOCAL_FILE.exists() else []
    return parse([read(defaults), *map(read, [*local, *files]), options])


def parse(layers: Iterable[Tree]) -> Config:
    """Merge and validate the layers of a config. Each layer overrides those before it."""
    tree: Tree = reduce(merge, map(_as_text, layers), {})
    given = tree.get("experiments", {})
    if not isinstance(given, dict):
        raise InputError("experiments: give `NAME: settings` entries.")
    tree["experiments"] = {name: _inherit(given, [name]) for name in given}
    _check_size(tree)
    config = validate(Config, tree)
    for name in config.run:
        require(name, config.experiments)
    experiments = Experiments(config.experiments, tree["experiments"])
    return config.model_copy(update={"experiments": experiments})


def read_experiment(settings: Tree) -> Experiment:
    """Validate one experiment that is given as Python values, with the config's messages."""
    _check_size(settings)
    return validate(Experiment, settings)


def require(name: str, experiments: Iterable[str]) -> None:
    """Refuse a name that is not among the experiments."""
    if name not in experiments:
        raise InputError(f"There is no experiment {name!r}. {suggest(name, list(experiments))}")


def _check_yaml_size(text: str, path: Path | str) -> None:
    """Refuse a YAML text that is too large once its aliases are expanded.

    The values are counted from libyaml's events, which is quick and builds nothing.
    """
    count, sizes, parents = 0, dict[str | None, int](), list[tuple[str | None, int]]()
    for event in yaml.parse(text, yaml.CSafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            parents.append((event.anchor, count))
        if isinstance(event, yaml.AliasEvent):
            count += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.NodeEvent):
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = parents.pop()
            sizes[anchor] = count - before
        if count > MAX_VALUES or len(parents) > MAX_DEPTH:
            raise InputError(f"{path} {TOO_LARGE}")


def _check_size(tree: Any) -> None:
    """Refuse settings that are too large, or that contain themselves."""
    level, count = [tree], 0
    for _ in range(MAX_DEPTH):
        parents = [node for node in level if isinstance(node, Mapping | list | tuple)]
        if (count := count + sum(map(len, parents))) > MAX_VALUES:
            break
        level = [
            v for node in parents for v in (node.values() if isinstance(node, Mapping) else node)
        ]
        if not level:
            return
    raise InputError(f"The config {TOO_LARGE}")


def _resolve_paths(tree: Tree, folder: Path) -> None:
    """Rewrite the paths of a config file, in place, with `_resolve_path`."""

    def sections(node: Any, *names: str) -> list[tuple[Tree, str]]:
        keys = node if isinstance(node, dict) else ()
        return [(node, key) for key in keys if not names or str(key).lower() in names]

    def children(nodes: list[Any], *names: str) -> list[Any]:
        return [parent[key] for node in nodes for parent, key in sections(node, *names)]

    experiments = children(children([tree], "experiments"))
    for system in children(experiments, "system"):
        for _, key in sections(system, *PATH_KEYS):
            system[key] = _resolve_path(system[key], folder)
    sweeps = children(experiments, "sweep")
    for sweep in [*sweeps, *children(sweeps, "against")]:
        for _, key in sections(sweep, "table"):
            sweep[key] = _resolve_path(sweep[key], folder)
        if PATH_KEYS & set(str(children([sweep], "parameter")).strip("[']").split(".")):
            for _, key in sections(sweep, "values"):
                sweep[key] = _resolve_path(sweep[key], folder)


def _resolve_path(value: Any, folder: Path) -> Any:
    """Return a path relative to the config's `folder`, if it exists only there."""
    if isinstance(value, list):
        return [
            _resolve_path(entry, folder) if isinstance(entry, str) else entry for entry in value
        ]
    if not isinstance(value, str) or "\0" in value:
        return value
    name = re.sub(r"(?<=\.py):\w+$", "", value)  # of "model.py:hamiltonian"

    def is_in(place: Path) -> bool:
        matches = glob.glob(name, root_dir=place)  # noqa: PTH207 (Path.glob refuses some patterns)
        return os.path.lexists(place / name) or bool(matches)

    if is_in(Path()) or not is_in(folder):
        return value
    # The path is relative, so that cache keys stay the same when both folders are moved together.
    return str(Path(os.path.relpath(folder.resolve()), value))


def _inherit(given: Tree, lineage: list[str]) -> Any:
    """Return the settings of the last experiment of `lineage`, with those that it inherits."""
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
    """Return whether a system has a key that is not one of `explicit`, nor a misspelling of one.

    Such a system does not inherit the paper's, so that the error asks for its `source`.
    """
    system = experiment.get("system") if isinstance(experiment, dict) else None
    known = list(ExplicitSettings.model_fields)
    keys = system if isinstance(system, dict) else ()
    return any(not difflib.get_close_matches(key, known, 1, cutoff=0.8) for key in keys)


def _as_text(tree: Tree) -> Tree:
    """Return the tree with keys in lower case and text at the leaves.

    A float is refused, because it may have lost digits.
    """
    _check_size(tree)

    def convert(node: Any, path: tuple[str, ...]) -> Any:
        if path[2:] == ("stability",):
            node = stability_section(node)
        if isinstance(node, dict):
            names = len(path) == 1 or path[2:] in CASE_SENSITIVE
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
