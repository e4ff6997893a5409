"""The files of `output.effects`, which hold identifiers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from akmboot.columns.encode import combine, encode
from akmboot.covariance.estimate import Estimated
from akmboot.inference.effects import OwnEffects
from akmboot.inference.imputed import imputation_variance
from akmboot.inference.infer import Inferred
from akmboot.kernels.jit import Floats, Ints
from akmboot.kernels.segments import take
from akmboot.panel.spells import spell_of
from akmboot.results.names import marked_name
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.classes import CLASS_COLUMN, FIRM_CLASS
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.subject import Subject
from akmboot.spec.top_coding import IS_CENSORED

NORMALIZATION = (
    "The firm effects have a weighted mean of zero over the rows of the estimation sample, and the worker effects "
    "carry the constant. outcome = worker_effect + firm_effect + controls + residual. They are not corrected or shrunk."
)
FURTHER = " Each further effect has a mean of zero too, and adds its column to that sum."

Padded = dict[str, pl.Series]
"""Columns with the blanks that the input has around their text."""


def effect_table(effect: str) -> str:
    """Returns the name of the file with a line for each worker, firm or level."""
    return f"{effect}s" if effect in EFFECT_NAMES else f"effect_{effect}"


def _one_for_each(
    rows: pl.DataFrame, identifier: tuple[str, ...], effect: str, more: OwnEffects | None, of_row: Ints, padded: Padded
) -> pl.DataFrame:
    """Returns a line for each worker, firm or level. `of_row` gives each row's place in `more`.

    An identifier that the input pads with blanks in several ways gets a line for each, so that a merge finds all rows.
    """
    codes = encode([rows[name] for name in identifier])
    as_read = [padded[name] for name in identifier if name in padded]
    examples = (combine(codes, encode(as_read)) if as_read else codes).examples()
    table = rows[[*identifier, effect]].with_columns(as_read)[examples]
    table = table.with_columns(rows=np.bincount(codes.codes)[codes.codes[examples]])
    if more is not None:
        places = of_row[examples]
        is_pooled = np.bincount(of_row[codes.examples()])[places] > 1
        se = np.where(is_pooled, np.nan, more.se[places])  # A pool's says nothing of its firms.
        table = table.hstack(pl.DataFrame({"se": se, "shrunk": more.shrunk[places]}).fill_nan(None))
    has_class = effect == "firm_effect" and FIRM_CLASS in rows.columns
    return table.with_columns(rows[FIRM_CLASS].gather(examples)) if has_class else table


def effect_tables(
    model: Estimated, inferred: Inferred | None, leverage: Floats, reimputed: Sequence[Mapping[str, Floats]]
) -> dict[str, pl.DataFrame]:
    """Returns a table for each effect, and one of the rows with their `leverage`.

    `reimputed` has the effects under each further imputation of censored wages.
    """
    sample, shard, fit, design = model.sample, model.sample.all_rows, model.fit, model.spec.design
    spells, more = sample.origin.spell_start, dict(inferred.effects if inferred else {})
    for name, own in more.items() if reimputed else ():
        added = imputation_variance([fit.effect(name), *(other[name] for other in reimputed)])
        more[name] = replace(own, se=np.sqrt(own.se**2 + added))
    names = dict.fromkeys((*design.identifier_columns, *filter(None, [model.spec.period])))
    row_read = sample.input_row if spells is None else spell_of(spells, sample.input_row)
    rows = (
        sample.frame.whole(names)
        .rename(marked_name)
        .with_columns(
            input_row=np.int64(1) + row_read + np.searchsorted(sample.origin.empty_rows, row_read, "right"),
            outcome=shard.outcome,
            **{f"{name}_effect": take(fit.effect(name), shard.row_level(name)) for name in sample.effects},
            controls=shard.outcome - fit.net_outcome(shard),
            residual=fit.residual(shard),
            leverage=leverage,
            **({FIRM_CLASS: sample.frame[CLASS_COLUMN]} if CLASS_COLUMN in sample.frame.parts else {}),
            **({"imputed": sample.frame[IS_CENSORED]} if model.spec.top_coding else {}),
        )
    )
    as_read = (
        cells.gather(row_read).alias(marked_name(name)) for name, cells in sample.origin.padded.items() if name in names
    )
    padded = {column.name: column for column in as_read}
    tables = {
        effect_table(name): _one_for_each(
            rows, tuple(map(marked_name, columns)), f"{name}_effect", more.get(name), shard.row_level(name), padded
        )
        for name, columns in design.effects.items()
    }
    return tables | {"rows": rows.with_columns(**padded)[np.argsort(sample.input_row)]}


def memory_for_effects(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the table of rows, before and after it is sorted."""
    return Need(size.rows * (146 + 16 * len(sample.further)) + 2 * sample.frame.size if subject.needs_effects else 0)
