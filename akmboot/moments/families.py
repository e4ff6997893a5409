"""Which models must be drawn together, because a relation has the noise of more than one of them."""

from akmboot.config.schema import Config
from akmboot.moments.registry import MomentTable, own_tables, variables_of
from akmboot.moments.variables import models_of


def families(config: Config) -> list[tuple[list[str], list[MomentTable]]]:
    """Returns the sets of models that relations link, each with the tables of its relations across models."""
    found: dict[tuple[str, ...], list[MomentTable]] = {(name,): [] for name in config.model_names}
    for table in own_tables(config).values() if config.models else ():
        linked = models_of(variables_of([table]).values()) or config.model_names[:1]
        merged = [family for family in found if not set(family).isdisjoint(linked)]
        tables = [each for family in merged for each in found.pop(family)]
        found[tuple(name for name in config.models if any(name in each for each in merged))] = [*tables, table]
    return [(list(names), tables) for names, tables in found.items()]


def links(config: Config) -> dict[str, list[str]]:
    """Returns the models of each relation or gap that has more than one, by its key in the config."""
    tables = (table for table in own_tables(config).values() if table.declared_as)
    found = {f"relations.{table.declared_as}": models_of(variables_of([table]).values()) for table in tables}
    found |= {f"gaps.{name}": list(gap.between) for name, gap in config.gaps.items()}
    return {key: names for key, names in found.items() if len(names) > 1}
