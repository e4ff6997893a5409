"""Disclosure rules. Gradients, figures and the report are made from the tables that have passed them."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from akmboot.config.analysis import COUNT_COLUMNS, Disclosure
from akmboot.config.inference import Projection
from akmboot.config.schema import Config, Controls, Polynomial
from akmboot.errors import DataError
from akmboot.execution.runtime import Runtime
from akmboot.inference.projections import complete_rows
from akmboot.kernels.jit import Flags
from akmboot.kernels.segments import ones
from akmboot.moments.maps import Maps
from akmboot.moments.registry import moment_tables, variables_of
from akmboot.moments.relations import rows_of
from akmboot.moments.rows import GroupedRows
from akmboot.panel.encode import Codes
from akmboot.sample.build import Sample
from akmboot.sample.groups import find_groups

_COUNTS = (*COUNT_COLUMNS, "degrees_of_freedom")


@dataclass(frozen=True)
class Cleared:
    """What may be shown. Whatever is not listed may be."""

    groups: dict[str, Flags] = field(default_factory=dict)
    moments: dict[str, Flags] = field(default_factory=dict)
    """Both by the table's name; the second by group and moment, as some moments rest on fewer of a group's rows."""
    controls: Flags | None = None
    """For the controls' columns."""

    def counts(self) -> dict[str, int]:
        """How many are suppressed in each table."""
        tables = {name: shown for name, shown in self.groups.items() if name != "decomposition"}
        tables |= {} if self.controls is None else {"controls": self.controls}
        return {name: int(np.count_nonzero(~shown)) for name, shown in tables.items()}


def _passes(sample: Sample, groups: Codes, rules: Disclosure, among: Flags | None = None) -> Flags:
    """Says for each group whether its rows, or those of them that are `among` these, pass the rules."""
    rows = GroupedRows.of(groups, ones(sample.n_rows), np.ones(1, np.bool_) if among is None else among)
    firms = rows.distinct(sample.unpooled_firm.codes if sample.unpooled_firm else sample.row_firm())
    sizes = firms.sum(axis=1)
    return np.asarray(
        (sizes >= (rules.min_rows or 1))
        & (np.diff(rows.runs(sample.row_worker()).indptr) >= (rules.min_workers or 1))
        & (np.diff(firms.indptr) >= (rules.min_firms or 1))
        & (firms.max(axis=1).toarray().ravel() / np.maximum(sizes, 1) <= (rules.max_firm_share or 1))
    )


def _warn_of_lone_groups(sample: Sample, config: Config, name: str, cleared: Cleared, runtime: Runtime) -> None:
    """A total is the whole sample's, or a group's in a grouping by some of the same columns."""
    keys = config.groups[name]
    hidden_rows = find_groups(sample, keys).codes.examples()[~cleared.groups[f"by_{name}"]]
    coarser = {other: its for other, its in config.groups.items() if set(its) < set(keys)}
    for other, its_keys in {"": (), **coarser}.items():
        totals = find_groups(sample, its_keys).codes
        lone = np.bincount(totals.codes[hidden_rows], minlength=totals.count) == 1
        if count := np.count_nonzero(lone & cleared.groups.get(f"by_{other}", True)):
            runtime.warn(
                f"In by_{name}, lone suppressed groups can be recovered from the totals in "
                f"{f'by_{other}' if other else 'decomposition'}: {count:,}. Merge them with other groups."
            )


def _slope_passes(sample: Sample, term: Polynomial, rules: Disclosure, among: Flags) -> Flags:
    """Says for each level of a polynomial's `by` whether its coefficients may be shown.

    They compare sets of rows, and each must pass. A number that is mostly one value acts as a dummy, so the rows that
    are off its commonest value must pass. If it has so few values that each is fitted on its own, each must pass.
    """
    levels = find_groups(sample, term.by).codes
    values = find_groups(sample, (*term.by, term.column)).codes
    level, sizes = levels.codes[values.examples()], np.bincount(values.codes[among], minlength=values.count)
    by_size = np.lexsort((-sizes, level))
    commonest = by_size[np.searchsorted(level[by_size], np.arange(levels.count))]
    passes = _passes(sample, levels, rules, among & (values.codes != commonest[levels.codes]))
    if (is_saturated := np.bincount(level, sizes > 0) <= len(term.powers) + 1).any():
        failing = np.bincount(level, (sizes > 0) & ~_passes(sample, values, rules, among))
        passes = np.where(is_saturated, failing == 0, passes)
    return passes


def _clear_controls(sample: Sample, controls: Controls, rules: Disclosure) -> Flags | None:
    shown, every_row = [], np.ones(sample.n_rows, np.bool_)
    for term in controls.categorical:
        levels = _passes(sample, find_groups(sample, term).codes, rules)
        shown.append(levels[1:] & levels[0])  # Each coefficient is a difference from the level that is left out.
    for polynomial in controls.polynomials:
        slopes = _slope_passes(sample, polynomial, rules, every_row)
        shown.append(np.repeat(slopes, len(polynomial.powers)))
    return np.concatenate(shown) if shown else None


def _check_projection(sample: Sample, name: str, projection: Projection, rules: Disclosure) -> None:
    known = complete_rows(projection, sample)
    for column in (*projection.numeric, *projection.categorical):
        if column in projection.numeric:
            passes = _slope_passes(sample, Polynomial(column, 1), rules, known)
        else:
            levels = find_groups(sample, (column,)).codes
            passes = _passes(sample, levels, rules, known)[np.unique(levels.codes[known])]
        if not passes.all():
            raise DataError(
                f"In inference.projections.{name}, '{column}' singles out rows that fail the disclosure rules.",
                "Merge its rare values in data.derive, or leave it out.",
            )


def clear(sample: Sample, config: Config, runtime: Runtime) -> Cleared:
    if not (rules := config.disclosure).suppresses:
        return Cleared()
    tables, maps, groups, moments = moment_tables(config), Maps(sample, config), {}, {}
    variables = {name: variable.linear_map(maps) for name, variable in variables_of(tables.values()).items()}
    for name, table in tables.items():
        codes = find_groups(sample, table.keys(config)).codes
        passes = {each: _passes(sample, codes, rules, rows_of(each, variables)) for each in table.relations}
        by_moment = (np.all([passes[pair.relation] for pair in table.pairs([each])], axis=0) for each in table.reported)
        groups[name], moments[name] = passes[table.relation], np.column_stack(list(by_moment))
    if not groups["decomposition"].all():
        raise DataError("The whole sample fails the disclosure rules.", "Check them, or use a larger sample.")
    for name, projection in (config.inference.projections if config.inference else {}).items():
        _check_projection(sample, name, projection, rules)
    cleared = Cleared(groups, moments, _clear_controls(sample, config.controls, rules))
    counts = ", ".join(f"{count:,} in {table}" for table, count in cleared.counts().items())
    runtime.note(f"Suppressed by the disclosure rules: {counts or 'nothing'}.")
    for name in (name for name in config.groups if not groups[f"by_{name}"].all()):
        _warn_of_lone_groups(sample, config, name, cleared, runtime)
    return cleared


def rounded(table: pl.DataFrame, rules: Disclosure, keys: int = 0) -> pl.DataFrame:
    """The first `keys` columns are labels, and stay as they are."""
    changes = [rules.rounded(table[name]) for name in _COUNTS if rules.round_counts and name in table.columns]
    if rules.significant_digits:
        floats = [column for column in table.get_columns()[keys:] if column.dtype.is_float()]
        changes += [column.round_sig_figs(rules.significant_digits) for column in floats]
    return table.with_columns(changes) if changes else table
