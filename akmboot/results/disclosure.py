"""Disclosure rules. Gradients, figures and the report are made from the tables that have passed them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from akmboot.checks.quantiles import Passes
from akmboot.columns.encode import Codes, combine, encode
from akmboot.errors import DataError
from akmboot.inference.projections import complete_rows
from akmboot.kernels.jit import Flags, Ints
from akmboot.kernels.segments import ones
from akmboot.moments.rows import GroupedRows
from akmboot.panel.panel import COUNTED
from akmboot.results.names import is_of_user
from akmboot.runtime.messages import Messages
from akmboot.sample.groups import find_groups
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.analysis import COUNT_COLUMNS, Disclosure
from akmboot.spec.design import EFFECT_NAMES, Design
from akmboot.spec.inference import Projection
from akmboot.spec.pairs import Relation
from akmboot.spec.subject import Subject
from akmboot.spec.tables import MomentTable
from akmboot.spec.variables import Variable, effect_of, with_sources

_COUNTS = (*COUNT_COLUMNS, "degrees_of_freedom", "zero_firms", "matches", "stayers", "moves")


@dataclass(frozen=True)
class Cleared:
    """What may be shown. Whatever is not listed may be."""

    groups: dict[str, Flags] = field(default_factory=dict)
    moments: dict[str, Flags] = field(default_factory=dict)
    """Both by the table's name; the second by group and moment, as some moments rest on fewer of a group's rows."""
    controls: Flags | None = None
    """For the controls' columns."""
    suppressed: dict[str, int] = field(default_factory=dict)
    """How many groups the rules took from each table. Those in which a relation has no rows do not count."""


def groups_pass(sample: Sample, groups: Codes, rules: Disclosure, among: Flags | None = None, **instead: Ints) -> Flags:
    """Says for each group whether its rows, or those of them that are `among` these, pass the rules.

    `instead` may give each row another `worker` or `firm` than its own.
    """
    of_panel = {
        role: sample.frame[name].to_numpy(writable=True) for role, name in COUNTED.items() if name in sample.frame.parts
    }
    instead = of_panel | instead
    rows = GroupedRows.of(groups, ones(sample.n_rows), np.ones(1, np.bool_) if among is None else among)
    firms = rows.distinct(
        instead.get(
            "firm",
            sample.all_rows.own_rows(sample.unpooled_firm.parts)
            if sample.unpooled_firm
            else sample.all_rows.row_firm(),
        )
    )
    workers = (
        rows.distinct(instead["worker"]).indptr if "worker" in instead else rows.runs(sample.all_rows.row_worker())[0]
    )
    sizes = firms.sum(axis=1)
    return np.asarray(
        (sizes >= (rules.min_rows or 1))
        & (np.diff(workers) >= (rules.min_workers or 1))
        & (np.diff(firms.indptr) >= (rules.min_firms or 1))
        & (firms.max(axis=1).toarray().ravel() / np.maximum(sizes, 1) <= (rules.max_firm_share or 1))
    )


def _warn_of_lone_groups(
    sample: Sample, subject: Subject, table: MomentTable, hidden: Flags, cleared: Cleared, messages: Messages
) -> None:
    """A total is the whole sample's, or a group's in a grouping by some of the same columns."""
    keys = table.keys
    hidden_rows = find_groups(sample, keys).of(sample.all_rows).examples()[hidden]
    for other in subject.tables:
        if other.relation == table.relation and set(other.keys) < set(keys):
            totals = find_groups(sample, other.keys).of(sample.all_rows)
            lone = np.bincount(totals.codes[hidden_rows], minlength=totals.count) == 1
            if count := np.count_nonzero(lone & cleared.groups[other.name]):
                messages.warn(
                    f"In {table.name}, lone suppressed groups can be recovered from the totals in {other.name}: "
                    f"{count:,}. Merge them with other groups."
                )


def _contrast_passes(
    sample: Sample, groups: Codes, columns: Sequence[str], rules: Disclosure, among: Flags, n_slopes: int = 1
) -> Flags:
    """Says for each group whether slopes on a function of these columns may be shown.

    They compare sets of rows, and each must pass. A number that is mostly one value acts as a dummy, so the rows that
    are off its commonest value must pass. If it has so few values that each is fitted on its own, each must pass.
    """
    values = encode([sample.frame[name] for name in columns], missing_last=True)
    values = combine(groups, values)
    group, sizes = groups.codes[values.examples()], np.bincount(values.codes[among], minlength=values.count)
    by_size = np.lexsort((-sizes, group))
    commonest = by_size[np.searchsorted(group[by_size], np.arange(groups.count))]
    passes = groups_pass(sample, groups, rules, among & (values.codes != commonest[groups.codes]))
    if (is_saturated := np.bincount(group, sizes > 0) <= n_slopes + 1).any():
        failing = np.bincount(group, (sizes > 0) & ~groups_pass(sample, values, rules, among))
        passes = np.where(is_saturated, failing == 0, passes)
    return passes


def _columns_pass(sample: Sample, groups: Codes, columns: Sequence[str], rules: Disclosure, among: Flags) -> Flags:
    """Says for each group whether these columns single out no few rows, either alone or together."""
    passes = np.ones(groups.count, np.bool_)
    for some in {tuple(columns), *((name,) for name in columns)} - {()}:
        passes &= _contrast_passes(sample, groups, some, rules, among)
    return passes


def _variable_passes(sample: Sample, groups: Codes, variable: Variable, subject: Subject, among: Flags) -> Flags:
    """Says for each group whether a variable singles out no few rows, and looks up no few workers or firms.

    The same must hold for any variable that it is made from.
    """
    model, rules, chain = subject.model, subject.disclosure, with_sources(variable)
    passes, effect = np.ones(groups.count, np.bool_), effect_of(variable)
    identifier = chain[-1].identifier(model)
    for link in chain:
        keys = link.keys(model)
        columns = [*keys.values()] or link.uses(model).columns
        if not columns and effect not in EFFECT_NAMES:
            columns = identifier
        passes &= _columns_pass(sample, groups, columns, rules, among)
        if effect in EFFECT_NAMES and keys and {*keys} >= {*identifier}:
            of_panel = model.design.effects[effect]  # An employer counts once, however many periods' effects it has.
            counted = of_panel if {*of_panel} <= {*identifier} else identifier
            sought = encode([sample.frame[keys[name]] for name in counted], missing_last=True)
            passes &= groups_pass(sample, groups, rules, among, **{effect: sought.codes})
    return passes


def _moments_pass(
    sample: Sample, table: MomentTable, groups: Codes, rows: Mapping[Relation, Flags], subject: Subject
) -> tuple[Flags, Flags]:
    """Says whether each group may be shown, and whether each of its moments may be."""
    of_rows = {each: groups_pass(sample, groups, subject.disclosure, rows[each]) for each in table.relations}
    of_variables = {
        name: _variable_passes(sample, groups, table.variables[name], subject, rows[table.relation])
        for name in table.relation.of
    }
    # Under `per`, a combination of few rows weighs as much as any other, so it shows in every moment.
    of_weights = _columns_pass(sample, groups, table.relation.per, subject.disclosure, rows[table.relation])
    by_moment = np.repeat(of_weights[:, None], len(table.reported), axis=1)
    for passes, name in zip(by_moment.T, table.reported, strict=True):
        for pair in set(table.pairs([name])):
            passes &= of_rows[pair.relation]
            for variable in of_variables.keys() & pair.variables:
                passes &= of_variables[variable]
    return of_rows[table.relation], by_moment


def _clear_controls(sample: Sample, design: Design, rules: Disclosure) -> Flags | None:
    shown, every_row = [], np.ones(sample.n_rows, np.bool_)
    for block in design.controls:
        by = find_groups(sample, block.by).of(sample.all_rows)
        if polynomial := block.polynomial:
            slopes = _contrast_passes(sample, by, [polynomial.column], rules, every_row, len(polynomial.powers))
            shown.append(np.repeat(slopes, len(polynomial.powers)))
        else:
            levels = groups_pass(sample, by, rules)
            shown.append(levels[1:] & levels[0])  # Each coefficient is a difference from the level that is left out.
    return np.concatenate(shown) if shown else None


def _check_projection(sample: Sample, name: str, projection: Projection, rules: Disclosure) -> None:
    known = complete_rows(projection, sample)
    for column in (*projection.numeric, *projection.categorical):
        if column in projection.numeric:
            passes = _contrast_passes(sample, find_groups(sample, ()).of(sample.all_rows), [column], rules, known)
        else:
            levels = find_groups(sample, (column,)).of(sample.all_rows)
            passes = groups_pass(sample, levels, rules, known)[np.unique(levels.codes[known])]
        if not passes.all():
            raise DataError(
                f"In inference.projections.{name}, '{column}' singles out rows that fail the disclosure rules.",
                "Merge its rare values in data.derive, or leave it out.",
            )


def _check_further_effects(sample: Sample, subject: Subject) -> None:
    """Nearly every table and figure of the whole sample would give such an effect away."""
    whole, every_row = find_groups(sample, ()).of(sample.all_rows), np.ones(sample.n_rows, np.bool_)
    for name, columns in subject.model.design.further.items():
        if not _columns_pass(sample, whole, columns, subject.disclosure, every_row).all():
            raise DataError(
                f"The effect {name} singles out rows that fail the disclosure rules.",
                "Merge its rare levels in data.derive, or make it a control.",
            )


def rows_pass(sample: Sample, rows: Flags, rules: Disclosure) -> bool:
    """Says whether a number that rests on these rows may be shown."""
    return not rules.suppresses or bool(
        groups_pass(sample, find_groups(sample, ()).of(sample.all_rows), rules, rows)[0]
    )


def rule_for(sample: Sample, rules: Disclosure) -> Passes:
    """Returns the rules in the form in which the checks apply them."""
    return (lambda groups, among: groups_pass(sample, groups, rules, among)) if rules.suppresses else None


def check_gap(sample: Sample, name: str, sets: Sequence[Flags], rules: Disclosure) -> None:
    if not all(rows_pass(sample, rows, rules) for rows in sets):
        raise DataError(
            f"In gaps.{name}, one model's rows at the common firms, or those of zero_where, fail the disclosure rules.",
            "Name more firms in zero_where, or use larger samples.",
        )


def clear(sample: Sample, rows: Mapping[Relation, Flags], subject: Subject, messages: Messages) -> Cleared:
    """Returns what may be shown, given each relation's rows. A group in which a relation has none is never shown."""
    rules, hidden, groups, moments = subject.disclosure, {}, {}, {}
    tables = {name: table for name, table in subject.tables.by_name.items() if table.declared_as or rules.suppresses}
    for name, table in tables.items():
        codes = find_groups(sample, table.keys).of(sample.all_rows)
        groups[name] = has_rows = (
            GroupedRows.of(codes, sample.all_rows.weight, rows[table.relation]).totals(sample.all_rows.weight) > 0
        )
        if rules.suppresses:
            groups[name], moments[name] = _moments_pass(sample, table, codes, rows, subject)
            hidden[name] = has_rows & ~groups[name]
    if not rules.suppresses:
        return Cleared(groups)
    controls = None
    if subject.name is not None:  # Otherwise these are the rows of all models, which have only relations.
        if hidden.pop("decomposition").any():
            raise DataError("The whole sample fails the disclosure rules.", "Check them, or use a larger sample.")
        if not moments["decomposition"].all():
            _check_further_effects(sample, subject)
        for name, projection in (subject.inference.projections if subject.inference else {}).items():
            _check_projection(sample, name, projection, rules)
        controls = _clear_controls(sample, subject.model.design, rules)
    counts = {
        name: int(each.sum()) for name, each in (hidden | ({} if controls is None else {"controls": ~controls})).items()
    }
    cleared, listed = Cleared(groups, moments, controls, counts), (f"{n:,} in {name}" for name, n in counts.items())
    messages.note(f"Suppressed by the disclosure rules: {', '.join(listed) or 'nothing'}.")
    for name in hidden:
        if hidden[name].any():
            _warn_of_lone_groups(sample, subject, tables[name], hidden[name], cleared, messages)
        has_own_variables = tables[name].declared_as or subject.model.design.further
        if has_own_variables and (count := np.count_nonzero(groups[name] & ~moments[name].all(axis=1))):
            messages.warn(
                f"In {name}, groups with empty moments because a variable, a further effect or per singles out rows, "
                f"workers or firms that fail the disclosure rules: {count:,}. "
                "Merge its rare values, or use larger groups."
            )
    return cleared


def rounded(table: pl.DataFrame, rules: Disclosure) -> pl.DataFrame:
    """Returns a table with its counts and its estimates rounded. The user's columns are labels, and stay whole."""
    changes = [rules.rounded(table[name]) for name in _COUNTS if rules.round_counts and name in table.columns]
    if rules.significant_digits:
        floats = [column for column in table if column.dtype.is_float() and not is_of_user(column.name)]
        changes += [column.round_sig_figs(rules.significant_digits) for column in floats]
    return table.with_columns(changes) if changes else table


def memory_for_clearing(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the rows' groups, workers and firms, which `clear` has all at once."""
    return Need(size.rows * 40 if subject.disclosure.suppresses or subject.tables.relations else 0)
