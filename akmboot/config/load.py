"""Reading a config: the YAML text, `--set` overrides, and paths made absolute."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from akmboot.config.rules import selection_rule
from akmboot.config.schema import Config
from akmboot.config.values import names, section, text
from akmboot.errors import ConfigError

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]

_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"
_PATH_KEYS = (("data", "path"), ("output", "dir"))


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text for each key's reader, so that `no` and `2019` can be columns and `1e3` a number."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag in (_NULL, _MERGE)]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    line = key.start_mark.line + 1
                    raise ConfigError(f"The key '{key.value}' is repeated on line {line}.", "Keep one of the two.")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _parse(source: bytes | str, origin: str) -> Any:
    try:
        return yaml.load(source, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ConfigError(
            f"{origin} is not valid YAML{line}: {error.problem}.",
            "Indent with spaces, and put single quotes around a Windows path or a value that holds ':', ',' or '*'.",
        ) from None
    except yaml.YAMLError:
        raise ConfigError(
            f"{origin} is not UTF-8 text.", "Check that it is the config, and save it as UTF-8."
        ) from None
    except RecursionError:
        raise ConfigError(f"{origin} is nested too deeply.", "A config has three levels at most.") from None


def _read(path: Path) -> Any:
    try:
        return _parse(path.read_bytes(), str(path))
    except OSError as error:
        raise ConfigError(f"Cannot read the config {path}: {error.strerror}.", "Check its path.") from None


def _with_value(tree: Any, keys: Sequence[str], value: Any) -> Any:
    """A copy of `tree` with one value replaced. A mapping that a caller or a YAML alias shares stays as it is."""
    if not keys:
        return value
    if tree is not None and not isinstance(tree, Mapping):
        raise ConfigError(f"Cannot set '{keys[0]}' inside a value that is not a mapping.", "Check the key.")
    tree = tree or {}
    return {**tree, keys[0]: _with_value(tree.get(keys[0]), keys[1:], value)}


def _anchor_paths(tree: Any, folder: Path) -> Any:
    def anchor(path: str) -> str:
        return str((folder / os.path.expanduser(path)).absolute())  # noqa: PTH111  (leaves an unknown ~user alone)

    for part, key in _PATH_KEYS:
        if isinstance(tree, Mapping) and isinstance(tree.get(part), Mapping) and tree[part].get(key) is not None:
            value, name = tree[part][key], f"{part}.{key}"
            paths = [anchor(path) for path in names(value, name)] if key == "path" else anchor(text(value, name))
            tree = _with_value(tree, (part, key), paths)
    return tree


def _override(tree: Any, setting: str) -> Any:
    key, equals, value = setting.partition("=")
    if not equals or not key.strip():
        raise ConfigError(f"--set {setting} is not of the form section.key=value.", "Write --set correction.seed=1.")
    return _with_value(tree, key.strip().split("."), _parse(value, f"The value of --set {key}"))


def load_config(source: ConfigSource, settings: Sequence[str] = (), default_dir: str | None = None) -> Config:
    """Paths in a file, and `default_dir`, are relative to the file; all others to the working directory."""
    folder = Path() if isinstance(source, Mapping) else Path(source).parent
    tree = _anchor_paths(source if isinstance(source, Mapping) else _read(Path(source)), folder)
    for setting in settings:
        tree = _override(tree, setting)
    config = section(Config)(_anchor_paths(tree, Path()), "")
    if isinstance(config.cluster, str):
        selection_rule(config, config.cluster)
    output = config.output
    if output.dir is None and default_dir is not None:
        output = dataclasses.replace(output, dir=str((folder / default_dir).absolute()))
    sections = {name: keys for name, keys in tree.items() if isinstance(keys, Mapping)}
    given = {f"{name}.{key}" for name, keys in sections.items() for key, value in keys.items() if value is not None}
    return dataclasses.replace(config, output=output, given=frozenset(given))
