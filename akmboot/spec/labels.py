"""The words that tables and figures show in place of names and codes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec.values import mapping_of, option, text

FROM_SAMPLE = {"firm_size": "firm size", "mover": "mobility", "firm_class": "firm class"}


def capital(label: str) -> str:
    return label[:1].upper() + label[1:]


def _label(value: Any, key: str) -> str:
    if value is None:
        raise ConfigError(f"{key} has no label.", "Inside {}, put quotes around a label that holds a comma.")
    return " ".join(text(value, key).split())


def _value_labels(value: Any, key: str) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise ConfigError(
            f"{key} is not a mapping.", "Write it like {0: Men, 1: Women}, with a space after each colon."
        )
    return {str(code): _label(label, f"{key}.{code}") for code, label in value.items()}


@dataclass(frozen=True)
class Labels:
    columns: dict[str, str] = option(mapping_of(_label), {})
    values: dict[str, dict[str, str]] = option(mapping_of(_value_labels), {})
    """By column, and by its value as the config writes it."""
    effects: dict[str, str] = option(mapping_of(_label), {})
    groups: dict[str, str] = option(mapping_of(_label), {})
    models: dict[str, str] = option(mapping_of(_label), {})
    variables: dict[str, str] = option(mapping_of(_label), {})
    relations: dict[str, str] = option(mapping_of(_label), {})

    @property
    def of_variables(self) -> dict[str, str]:
        """Those of all that a relation can name."""
        return self.effects | self.variables

    def column(self, name: str) -> str:
        return self.columns.get(name, name)

    def heading(self, name: str) -> str:
        """Returns a column's label for the start of a line. A column without one keeps its name as it is."""
        return capital(self.columns[name]) if name in self.columns else name

    def joined(self, names: Iterable[str]) -> str:
        """Returns the label of the combinations of some columns."""
        return " x ".join(map(self.column, names))
