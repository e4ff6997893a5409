"""YAML text as plain mappings, lists and text."""

from pathlib import Path
from typing import Any

import yaml

from akmboot.errors import ConfigError

MAX_BYTES = 1_000_000
MAX_VALUES = 100_000
MAX_DEPTH = 20

_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text for each key's reader, so that `no` and `2019` can be columns and `1e3` a number."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag in (_NULL, _MERGE)]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def fetch_tag(self) -> None:
        """A condition may start with !, which YAML would take for a tag, and in `! missing(x)` drop without a word."""
        is_tag = self.peek(1) == "!" and self.peek(2).isalpha()
        (super().fetch_tag if is_tag else self.fetch_plain)()

    def construct_document(self, node: yaml.Node) -> Any:
        _check_tree(node)
        return super().construct_document(node)


def _check_keys(node: yaml.MappingNode) -> None:
    seen = set()
    for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
        if key.value in seen:
            line = key.start_mark.line + 1
            raise ConfigError(f"The key '{key.value}' is repeated on line {line}.", "Keep one of the two.")
        seen.add(key.value)


def _check_tree(root: yaml.Node) -> None:
    """Counts an alias each time that it is used, since a few nested ones can stand for billions of values."""
    waiting, count = [(root, 0)], 1
    while waiting:
        node, depth = waiting.pop()
        if depth > MAX_DEPTH:
            raise RecursionError
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            _check_keys(node)
            children = [part for pair in node.value for part in pair]
        if (count := count + len(children)) > MAX_VALUES:
            raise ConfigError(
                f"The config has more than {MAX_VALUES:,} values once its aliases are written out.", "Shorten it."
            )
        waiting += [(child, depth + 1) for child in children]


def parse_yaml(source: bytes | str, origin: str) -> Any:
    try:
        return yaml.load(source, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ConfigError(
            f"{origin} is not valid YAML{line}: {error.problem}.",
            "Indent with spaces, and put single quotes around a Windows path or a value that holds ':', ',', '*' or "
            "'{', as in {path: 'pay_{year}.dta'}.",
        ) from None
    except yaml.YAMLError:
        raise ConfigError(
            f"{origin} is not UTF-8 text.", "Check that it is the config, and save it as UTF-8."
        ) from None
    except RecursionError:
        raise ConfigError(
            f"{origin} is nested too deeply.", f"Use at most {MAX_DEPTH} levels, aliases included."
        ) from None
    except (ValueError, KeyError, AttributeError):  # What PyYAML raises for a value that does not fit its tag.
        raise ConfigError(f"{origin} has a value that does not fit its '!!' tag.", "Remove the tag.") from None


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            source = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read the config {path}: {error.strerror}.", "Check its path.") from None
    if len(source) > MAX_BYTES:
        raise ConfigError(f"{path} is larger than {MAX_BYTES:,} bytes.", "Check that it is the config, not the data.")
    return parse_yaml(source, str(path))
