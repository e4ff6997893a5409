"""What must hold of the models' own samples, since nothing of a model can be published without its sample."""

import math
from collections.abc import Mapping

import numpy as np

from akmboot.columns.encode import Codes
from akmboot.disclosure.basis import Rank, RowSets
from akmboot.disclosure.contrasts import (
    absorbing_effects,
    changes_within,
    compared_rows,
    few_levels,
    levels_by_group,
    values_of,
)
from akmboot.disclosure.subtraction import Pool
from akmboot.disclosure.units import Units
from akmboot.errors import DataError
from akmboot.runtime.messages import Messages
from akmboot.sample.groups import find_groups
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.analysis import Disclosure
from akmboot.spec.subject import Subject


def _check_effects(sample: Sample, units: Units) -> None:
    """Nearly every table of a model would give away an effect that rests on a few rows."""
    whole, every_row = values_of(sample, ()), np.ones(sample.n_rows, np.bool_)
    for effect in sample.effects[1:]:
        sets = list(few_levels(sample, levels_by_group(sample, whole, effect), effect))
        if effect != "firm":
            level = sample.all_rows.row_level(effect)
            sets += compared_rows(sample, whole, Codes(level, int(level.max()) + 1), every_row)
            sets += (RowSets.one(sample, changes_within(unit, level)) for unit in absorbing_effects(sample, but=effect))
        if not all(units.passes(own).all() for own in sets):
            raise DataError(
                f"The effect {effect} rests on rows that fail the disclosure rules: too few are in one of its levels, "
                "or too few workers or firms change between them.",
                "Use a larger sample."
                if effect == "firm"
                else "Merge its rare levels in data.derive, or make it a control.",
            )


def check_samples(samples: Mapping[str | None, Sample], rules: Disclosure, messages: Messages) -> None:
    """Stops unless each sample passes the rules, and their differences do. They are by the models' labels."""
    if not rules.suppresses:
        return
    units = Units.of(next(iter(samples.values())), rules)
    pool = Pool(units)
    for label, sample in samples.items():
        with messages.about(label):
            if not units.passes(RowSets.one(sample)).all():
                raise DataError("The whole sample fails the disclosure rules.", "Check them, or use a larger sample.")
            _check_effects(sample, units)
        pool.add(RowSets.one(sample), Rank.KNOWN)
    if pool.settle().is_exposed:
        raise DataError(
            "The models' samples differ by so few rows that their results together would fail the disclosure rules.",
            "Give such models the same rows, with the same sample.selection and a data.where that drops what any of "
            "them lacks; or leave one out. Without the rules, akmboot check shows each model's sample.",
        )


def memory_for_disclosure(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the rows' workers, firms and atoms, and of each table's line for each atom."""
    if not subject.disclosure.suppresses:
        return Need(0)
    counts = [find_groups(sample, keys).count for keys in subject.tables.groups.values()]
    atoms = min(size.rows, math.prod(counts) * 2 ** len(subject.tables.relations))
    return Need(sample.steps[0].rows * 60 + size.rows * 40 + atoms * (100 + 20 * len(subject.tables.by_name)))
