"""Which rows each relation has. That is known before the fit, so that a mistake costs no time."""

from functools import reduce

import numpy as np

from akmboot.errors import DataError
from akmboot.kernels.jit import Flags
from akmboot.moments.maps import Maps
from akmboot.moments.shard_sums import requirements
from akmboot.panel.notes import note_unknown
from akmboot.runtime.messages import Messages
from akmboot.spec.analysis import Disclosure
from akmboot.spec.pairs import Relation
from akmboot.spec.tables import MomentTable, Tables, variables_of


def _check(
    table: MomentTable, met: dict[str, Flags], kept: Flags, maps: Maps, rules: Disclosure, messages: Messages
) -> None:
    """Says how many rows a relation of the config loses for want of a value, and stops if it cannot be computed."""
    key, rounded, weight = f"relations.{table.declared_as}", rules.rounded, table.relation.weight
    wanted = met.get("where", np.ones(len(kept), np.bool_))
    if not wanted.any():
        raise DataError(
            f"No row of the estimation sample meets {key}.where.",
            "Check the condition against the data's values and units.",
        )
    owners = {name: f" of the model {each.model}" for name, each in table.variables.items() if each.model}
    lacking = {
        name.removeprefix("variables.") + owners.get(name, ""): np.count_nonzero(wanted & ~has)
        for name, has in met.items()
    }
    counts = ", ".join(f"{name}: {rounded(count):,}" for name, count in lacking.items() if count)
    if not kept.any():
        raise DataError(
            f"{key} has no rows, because each lacks a value ({counts}).",
            "Check these for missing values. What a row looks up, under at or in another model, must be in the "
            "estimation sample.",
        )
    if counts:
        messages.note(
            f"{key} rests on {rounded(np.count_nonzero(kept)):,} of {rounded(np.count_nonzero(wanted)):,} rows. The "
            f"others lack a value, or look up one that is not in the estimation sample ({counts})."
        )
    for formula in table.relation.uses.formulas:
        has_all = reduce(np.logical_and, (has for name, has in met.items() if name != "where"))
        unknown = maps.sample.frame[formula.column].is_null().to_numpy()
        note_unknown(f"{key}.where", rules, unknown & has_all, messages)
    if weight and (bad := np.count_nonzero(kept & (maps.column(weight).fitted <= 0))):
        raise DataError(
            f"The weight '{weight}' is zero or negative in {rounded(bad):,} rows of {key}.",
            f"Leave them out with {key}.where: {weight} > 0.",
        )


def find_rows(tables: Tables, maps: Maps, rules: Disclosure, messages: Messages) -> dict[Relation, Flags]:
    """Returns the rows of the config's relations; and of the built-in ones, if disclosure rules will ask for them."""
    wanted, found = [table for table in tables if table.declared_as or rules.suppresses], {}
    variables = {name: variable.linear_map(maps) for name, variable in variables_of(wanted).items()}
    for table in (table for table in wanted if table.grouping is None):
        for relation in table.relations:
            met = requirements(relation, variables, maps)
            found[relation] = reduce(np.logical_and, met.values())
            if table.declared_as:
                _check(table, met, found[relation], maps, rules, messages)
    return found
