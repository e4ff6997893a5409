"""Which models must be drawn together, because a relation has the noise of more than one of them."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from akmboot.spec.schema import Config
from akmboot.spec.tables import MomentTable, own_tables, variables_of
from akmboot.spec.variables import models_of

T = TypeVar("T")


def _joined(config: Config, linked: Iterable[tuple[Sequence[str], T]]) -> list[tuple[list[str], list[T]]]:
    """Returns the sets of models that these items link, each with its items."""
    found: dict[tuple[str, ...], list[T]] = {(name,): [] for name in config.model_names}
    for names, item in linked:
        merged = [family for family in found if not set(family).isdisjoint(names)]
        items = [each for family in merged for each in found.pop(family)]
        found[tuple(name for name in config.models if any(name in each for each in merged))] = [*items, item]
    return [(list(names), items) for names, items in found.items()]


def _tables(config: Config) -> list[tuple[Sequence[str], MomentTable]]:
    tables = own_tables(config).values() if config.models else ()
    return [(models_of(variables_of([table]).values()) or config.model_names[:1], table) for table in tables]


def families(config: Config) -> list[tuple[list[str], list[MomentTable]]]:
    """Returns the sets of models that relations link, each with the tables of its relations across models."""
    return _joined(config, _tables(config))


def families_for_inference(config: Config) -> list[tuple[list[str], list[MomentTable]]]:
    """Returns the same where differences link models too, without the models that nothing is across."""
    compared = [(each.models, None) for each in config.own_differences.values() if each.models]
    found: list[tuple[list[str], list[MomentTable | None]]] = _joined(config, [*_tables(config), *compared])
    return [(names, [table for table in tables if table]) for names, tables in found if tables]


def links(config: Config) -> dict[str, list[str]]:
    """Returns the models of each relation, gap or difference that has more than one, by its key in the config."""
    tables = (table for table in own_tables(config).values() if table.declared_as)
    found = {f"relations.{table.declared_as}": models_of(variables_of([table]).values()) for table in tables}
    found |= {f"gaps.{name}": list(gap.between) for name, gap in config.gaps.items()}
    found |= {f"inference.differences.{name}": each.models for name, each in config.own_differences.items()}
    return {key: names for key, names in found.items() if len(names) > 1}
