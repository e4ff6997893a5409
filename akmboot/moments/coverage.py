"""Which rows each relation has. That is known before the fit, so that a mistake costs no time."""

from functools import reduce

import numpy as np

from akmboot.errors import DataError
from akmboot.kernels.jit import Flags
from akmboot.moments.maps import Maps
from akmboot.moments.shard_sums import requirements
from akmboot.panel.notes import note_unknown
from akmboot.runtime.messages import Messages
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.pairs import Relation
from akmboot.spec.subject import Subject
from akmboot.spec.tables import MomentTable, Tables, variables_of


def _check(table: MomentTable, met: dict[str, Flags], kept: Flags, maps: Maps, messages: Messages) -> None:
    """Says how many rows a relation of the config loses for want of a value, and stops if it cannot be computed."""
    key, weight = f"relations.{table.declared_as}", table.relation.weight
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
    counts = ", ".join(f"{name}: {messages.count(count)}" for name, count in lacking.items() if count)
    if not kept.any():
        raise DataError(
            f"{key} has no rows, because each lacks a value ({counts}).",
            "Check these for missing values. What a row looks up, under at or in another model, must be in the "
            "estimation sample.",
        )
    if counts:
        some, every = (messages.count(np.count_nonzero(rows)) for rows in (kept, wanted))
        messages.note(
            f"{key} rests on {'nearly all' if some == every else some} of {every} rows. The others lack a value, or "
            f"look up one that is not in the estimation sample ({counts})."
        )
    for formula in table.relation.uses.formulas:
        has_all = reduce(np.logical_and, (has for name, has in met.items() if name != "where"))
        unknown = maps.sample.frame[formula.column].is_null().to_numpy()
        note_unknown(f"{key}.where", unknown & has_all, messages)
    if weight and (bad := np.count_nonzero(kept & (maps.column(weight).fitted <= 0))):
        raise DataError(
            f"The weight '{weight}' is zero or negative in {messages.count(bad)} rows of {key}.",
            f"Leave them out with {key}.where: {weight} > 0.",
        )


def find_rows(tables: Tables, maps: Maps, messages: Messages) -> dict[Relation, Flags]:
    """Returns the rows of each of the config's relations, and stops if one cannot be computed."""
    wanted, found = [table for table in tables if table.declared_as and table.grouping is None], {}
    variables = {name: variable.linear_map(maps) for name, variable in variables_of(wanted).items()}
    for table in wanted:
        met = requirements(table.relation, variables, maps)
        found[table.relation] = reduce(np.logical_and, met.values())
        _check(table, met, found[table.relation], maps, messages)
    return found


def memory_for_relations(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the relations' variables and groups, while their rows are found."""
    return Need(size.rows * 40 if subject.tables.relations else 0)
