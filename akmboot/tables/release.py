"""Disclosure, as the one step between the drafts of all tables and anything that leaves a run."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from akmboot.disclosure.basis import Draft
from akmboot.disclosure.suppress import DraftKey, Verdict, suppress
from akmboot.disclosure.units import Units
from akmboot.results.names import is_of_user
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import MODEL_COLUMN, Disclosure
from akmboot.spec.inference import Inference
from akmboot.tables.hypotheses import pooled_rows
from akmboot.tables.kind import USUAL_COLUMNS, Column, Evidence, Kind, Released, Shown
from akmboot.tables.registry import KINDS
from akmboot.tables.reimputed import Reimputed, widened

Frames = dict[str, pl.DataFrame]
_SETTINGS = ("draws", "draws_tolerance", "draws_iterations")
"""The numbers among the diagnostics that say nothing of any rows."""
_MOST_NAMED = 12


class Release(NamedTuple):
    shown: dict[str | None, dict[str, Shown]]
    """By the subject's name, and by the table's. It has the tables that a subject has only for differences, too."""
    tables: dict[str | None, Frames]
    """Likewise, those that are published."""
    suppressed: dict[str | None, dict[str, int]]
    """Likewise, how many groups or lines the rules took."""
    kinds: dict[str, Kind]
    """By the table's name."""


def units_of(sample: Sample, rules: Disclosure) -> Units | None:
    return Units.of(sample, rules) if rules.suppresses else None


def rounded(table: pl.DataFrame, columns: Mapping[str, Column], rules: Disclosure) -> pl.DataFrame:
    """Returns a table with its counts and estimates rounded. A column that is not declared raises a KeyError."""
    declared, changes = USUAL_COLUMNS | dict(columns), []
    for name in (name for name in table.columns if not (is_of_user(name) or declared[name].is_label)):
        if declared[name].is_count:
            changes += [rules.rounded(table[name])] if rules.round_counts else []
        elif rules.significant_digits and table[name].dtype.is_float():
            changes.append(table[name].round_sig_figs(rules.significant_digits))
    return table.with_columns(changes) if changes else table


def without_unused_levels(table: pl.DataFrame) -> pl.DataFrame:
    """Returns a table whose categories are only those that it shows. A file's schema would name the others."""
    categories = (column for column in table if isinstance(column.dtype, pl.Enum | pl.Categorical))
    return table.with_columns(
        column.cast(pl.String).cast(pl.Enum(column.drop_nulls().unique().sort().cast(pl.String)))
        for column in categories
    )


def stacked(tables: Mapping[str | None, pl.DataFrame]) -> pl.DataFrame:
    """Returns the tables of several models as one, with the first column `model`. None stands for no model."""
    if set(tables) == {None}:
        return tables[None]
    labelled = (own.select(pl.lit(name, pl.String).alias(MODEL_COLUMN), pl.all()) for name, own in tables.items())
    return pl.concat(labelled, how="diagonal_relaxed")


def stacked_by_name(by_model: Mapping[str | None, Mapping[str, pl.DataFrame]]) -> Frames:
    names = dict.fromkeys(name for tables in by_model.values() for name in tables)
    return {name: stacked({model: own[name] for model, own in by_model.items() if name in own}) for name in names}


def finished(draft: Draft, verdict: Verdict, kind: Kind, rules: Disclosure) -> Shown:
    """Returns what is shown of a draft, with any summary of that, and rounded."""
    frame, lines = verdict.frame(), verdict.lines
    if draft.review:
        draft.review(lines)
    if draft.summary and frame.height:
        frame = pl.concat([frame, draft.summary(lines)], how="diagonal")
    return Shown(rounded(frame, kind.columns, rules), lines)


def _report(suppressed: Mapping[str, int], emptied: Mapping[str, int], messages: Messages) -> None:
    def listed(counts: Mapping[str, int]) -> str:
        named = [f"{count:,} in {name}" for name, count in counts.items() if count]
        return ", ".join(named[:_MOST_NAMED]) + ", and more that run.json counts" * (len(named) > _MOST_NAMED)

    why = "They rest on rows that fail the rules, or subtracting them from other results would show such rows."
    if any(suppressed.values()):
        messages.note(f"The disclosure rules leave out these groups and lines: {listed(suppressed)}. {why}")
    if any(emptied.values()):
        messages.note(f"The disclosure rules leave values empty in these groups and lines: {listed(emptied)}. {why}")


def _remedy(tables: Iterable[str]) -> str:
    if any(name.startswith("relation_") for name in tables):
        return (
            "Use larger groups. If a relation lacks only a few of the sample's rows, drop those from the data, since "
            "its difference from the whole sample would show them."
        )
    return "Use larger groups, or a larger sample."


def _groups_among(lines: np.ndarray[Any, Any], draft: Draft) -> int:
    return int(np.count_nonzero(lines.reshape(-1, draft.lines_per_group).any(axis=1)))


def _level(evidence: Evidence) -> float:
    return (evidence.subject.inference or Inference()).level


def _under(other: Reimputed, shown: Released) -> Released:
    """Returns the released tables with the estimates of another imputation."""

    def of_table(subject: str | None, table: str, own: Shown) -> Shown:
        if (subject, table) not in other.tables:
            return own
        values = other.tables[subject, table].filter(own.lines)
        return own._replace(frame=own.frame.with_columns(pl.when(pl.col(values.name).is_not_null()).then(values)))

    return {name: {table: of_table(name, table, own) for table, own in its.items()} for name, its in shown.items()}


def _derived(kind: Kind, evidence: Evidence, shown: Released, others: Sequence[Released]) -> Frames:
    tables = dict(kind.derived(evidence, shown))
    if (estimate := kind.estimate) and tables:
        again = [kind.derived(replace(evidence, work=Work.aside()), other) for other in others]
        for name, table in tables.items():
            tables[name] = widened(table, estimate, [own[name][estimate.column] for own in again], _level(evidence))
    return tables


def release(subjects: Iterable[Evidence], others: Sequence[Reimputed] = ()) -> Release:
    """Drafts the tables of every kind for every subject, and returns what the disclosure rules let out.

    `others` are the results under further imputations of censored wages.
    """
    by_name, drafts, kinds = {each.subject.name: each for each in subjects}, dict[DraftKey, Draft](), dict[str, Kind]()
    for name, evidence in by_name.items():
        with evidence.messages.about(evidence.subject.label):
            for kind in KINDS:
                for table, draft in kind.drafts(evidence).items():
                    if kind.estimate and others:
                        again = [other.tables[name, table] for other in others]
                        draft = replace(draft, frame=widened(draft.frame, kind.estimate, again, _level(evidence)))
                    drafts[name, table], kinds[table] = draft, kind
    first = next(iter(by_name.values()))
    rules, messages = first.subject.disclosure, first.messages
    verdicts = suppress(drafts, units_of(first.sample, rules))
    released = Release({name: {} for name in by_name}, {}, {}, kinds)
    for name, evidence in by_name.items():
        subject, shown, suppressed, emptied = evidence.subject, released.shown[name], {}, {}
        unpublished = subject.tables.by_name.keys() - subject.published
        with messages.about(subject.label):
            for table in (table for owner, table in drafts if owner == name):
                draft, verdict = drafts[name, table], verdicts[name, table]
                shown[table] = finished(draft, verdict, kinds[table], rules)
                if rules.suppresses and table not in unpublished:
                    suppressed[table] = _groups_among(~verdict.lines, draft)
                    emptied[table] = _groups_among(verdict.lines & ~verdict.whole_lines, draft)
            _report(suppressed, emptied, messages)
            if gone := [table for table, count in suppressed.items() if count and not shown[table].frame.height]:
                messages.warn(
                    f"The disclosure rules leave nothing of {', '.join(gone[:_MOST_NAMED])}"
                    f"{' and others' * (len(gone) > _MOST_NAMED)}. {_remedy(gone)}"
                )
        released.suppressed[name] = suppressed
        released.tables[name] = {
            table: frame
            for table, (frame, _) in shown.items()
            if table not in unpublished and (frame.height or kinds[table].is_always_written)
        }
    under_others = [_under(other, released.shown) for other in others]
    for name, evidence in by_name.items():
        with messages.about(evidence.subject.label):
            for kind in KINDS:
                for table, frame in _derived(kind, evidence, released.shown, under_others).items():
                    released.tables[name][table], kinds[table] = rounded(frame, kind.columns, rules), kind
    return released


def _rounded_tree(value: Any, rules: Disclosure) -> Any:
    """Rounds every whole number in some diagnostics as a count, and every other number as an estimate."""
    if isinstance(value, dict):
        return {key: own if key in _SETTINGS else _rounded_tree(own, rules) for key, own in value.items()}
    if isinstance(value, float) and rules.significant_digits:
        return float(f"{value:.{rules.significant_digits}g}")
    return int(rules.rounded(value)) if isinstance(value, int | np.integer) and not isinstance(value, bool) else value


def release_diagnostics(found: dict[str, Any], sample: Sample, rules: Disclosure) -> dict[str, Any]:
    """Returns a model's diagnostics for run.json. Most rest on the whole sample, and need only be rounded."""
    found = dict(_rounded_tree(found, rules))
    if rules.suppresses and (leverages := found["errors"]["leverages"]):
        leverages["largest"] = None  # It is that of one match.
    if rules.suppresses and found["pooling_test"] and not Units.of(sample, rules).passes(pooled_rows(sample)).all():
        found["pooling_test"] = None
    return found
