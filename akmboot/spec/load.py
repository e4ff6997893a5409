"""Reading a config: the YAML text, `--set` overrides, and paths made absolute."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec.config import Config
from akmboot.spec.document import parse_yaml, read_yaml
from akmboot.spec.plan import Plan
from akmboot.spec.resolve import make_plan
from akmboot.spec.values import section, text

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]

_PATH_KEYS = (
    "output.dir",
    "output.effects",
    "output.panel",
    "compute.scratch",
    "compute.checkpoint",
    "compute.scheduler.log_directory",
)
_MICRODATA_KEYS = {"output.effects": "effects", "compute.scratch": "scratch", "compute.checkpoint": "checkpoints"}
STUDY_KEYS = ("simulation", "montecarlo")
RUN_KEYS = ("moments", "gaps", "comparisons", "classes", "gradients", "checks", "labels", "report", "disclosure")
"""The sections that only `akmboot montecarlo` uses, and those that only `akmboot run` does."""


def _with_value(tree: Any, keys: Sequence[str], value: Any) -> Any:
    """A copy of `tree` with one value replaced. A mapping that a caller or a YAML alias shares stays as it is."""
    if not keys:
        return value
    tree = None if tree == "true" else tree  # `report: true` stands for its defaults.
    if tree is not None and not isinstance(tree, Mapping):
        raise ConfigError(f"Cannot set '{keys[0]}' inside a value that is not a mapping.", "Check the key.")
    tree = tree or {}
    return {**tree, keys[0]: _with_value(tree.get(keys[0]), keys[1:], value)}


def _anchor(path: str, key: str, folder: Path) -> str:
    if re.search(r"[\x00-\x1f\x85\u2028\u2029]", path):
        raise ConfigError(
            f"{key} holds a control character: in double quotes, YAML reads \\t as a tab and \\n as a line break.",
            "Put the path in single quotes, or write it with forward slashes.",
        )
    if os.sep == "/" and re.match(r"[A-Za-z]:[\\/]|\\\\", path):
        raise ConfigError(f"{key} is {path}, a place on a Windows machine.", "Give the path on this machine.")
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        raise ConfigError(
            f"{key} has letters that this system's locale lacks.", "Set the environment variable PYTHONUTF8 to 1."
        ) from None
    # A config that was written on Windows may be run on a cluster.
    portable = os.path.expanduser(path.replace("\\", os.sep))  # noqa: PTH111  (leaves an unknown ~user alone)
    return str((folder / portable).absolute())


def _anchor_files(value: Any, key: str, folder: Path) -> Any:
    """Takes a path, a mapping that has one, or a list of these."""
    if isinstance(value, list | tuple):
        return [_anchor_files(item, key, folder) for item in value]
    if not isinstance(value, Mapping):
        return _anchor(text(value, key), key, folder)
    return value if value.get("path") is None else {**value, "path": _anchor_files(value["path"], key, folder)}


def _anchor_paths(tree: Any, folder: Path) -> Any:
    data = tree.get("data") if isinstance(tree, Mapping) else None
    for key in ("path", "join"):
        if isinstance(data, Mapping) and data.get(key) is not None:
            tree = _with_value(tree, ["data", key], _anchor_files(data[key], f"data.{key}", folder))
    for name in _PATH_KEYS:
        value = tree
        for key in name.split("."):
            value = value.get(key) if isinstance(value, Mapping) else None
        if name in _MICRODATA_KEYS and str(value).lower() in ("true", "yes", "on"):
            raise ConfigError(
                f"{name} is '{value}', but it names the folder that gets the microdata.",
                f"Give a folder outside output.dir, as in {name.partition('.')[2]}: {_MICRODATA_KEYS[name]}.",
            )
        if name in _MICRODATA_KEYS and value is not None and str(value).lower() in ("false", "no", "off", "none"):
            tree = _with_value(tree, name.split("."), None)
        elif value is not None:
            tree = _with_value(tree, name.split("."), _anchor(text(value, name), name, folder))
    return tree


def _override(tree: Any, setting: str) -> Any:
    key, equals, value = setting.partition("=")
    if not equals or not key.strip():
        raise ConfigError(f"--set {setting} is not of the form section.key=value.", "Write --set correction.seed=1.")
    return _with_value(tree, key.strip().split("."), parse_yaml(value, f"The value of --set {key}"))


def read_tree(source: ConfigSource, settings: Sequence[str]) -> tuple[Any, Path]:
    """Paths in a file are relative to its folder, which is also returned; all others to the working directory."""
    folder = Path() if isinstance(source, Mapping) else Path(source).parent
    tree = _anchor_paths(source if isinstance(source, Mapping) else read_yaml(Path(source)), folder)
    for setting in settings:
        tree = _override(tree, setting)
    return _anchor_paths(tree, Path()), folder


def load_config(source: ConfigSource, settings: Sequence[str] = (), default_dir: str | None = None) -> Config:
    """Reads a run's config, without the sections that are for a simulation. `default_dir` is relative to the file."""
    tree, folder = read_tree(source, settings)
    if isinstance(tree, Mapping):
        if "simulation" in tree and "data" not in tree:
            raise ConfigError("This is the config of a simulation.", "Give it to akmboot simulate or montecarlo.")
        tree = {key: value for key, value in tree.items() if key not in STUDY_KEYS}
    return config_from(tree, None if default_dir is None else str((folder / default_dir).absolute()))


def load_plan(source: ConfigSource, settings: Sequence[str] = (), default_dir: str | None = None) -> Plan:
    return make_plan(load_config(source, settings, default_dir))


def given_keys(tree: Any, prefix: str = "") -> set[str]:
    """Returns the full name of every key that has a value."""
    own = {f"{prefix}{key}": value for key, value in tree.items() if value is not None}
    return set(own).union(*(given_keys(value, f"{key}.") for key, value in own.items() if isinstance(value, Mapping)))


def config_from(tree: Any, default_dir: str | None = None) -> Config:
    config = section(Config)(tree, "")
    output = dataclasses.replace(config.output, dir=config.output.dir or default_dir)
    return dataclasses.replace(config, output=output, given=frozenset(given_keys(tree)))
