"""The table `gaps`: the gap in mean firm effects between two models, split as by Card, Cardoso and Kline (2016)."""

from collections.abc import Iterable, Iterator, Mapping
from statistics import median
from typing import Any, ClassVar, cast

import numpy as np
import polars as pl

from akmboot.columns.encode import Codes
from akmboot.disclosure.basis import WAGES, Basis, Draft, Passes, Rank, RowSets
from akmboot.disclosure.contrasts import behind_means
from akmboot.inference.gaps import PARTS, GapEstimator
from akmboot.kernels.jit import Flags, Ints, Longs
from akmboot.kernels.segments import ones
from akmboot.moments.rows import GroupedRows
from akmboot.results.cases import SharedSettings, case_of
from akmboot.results.labels import labelled_keys
from akmboot.results.layout import Format, Line, Panel, Table, as_in_file, count
from akmboot.results.names import marked_name
from akmboot.results.record import Record
from akmboot.results.wording import group_labels, grouping_label, zero_in_words
from akmboot.sample.groups import find_groups
from akmboot.spec.analysis import Gap
from akmboot.spec.groups import gaps_name
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.tables.kind import Column, Estimate, Evidence, Kind, count_of, label
from akmboot.tables.moments import MOST_IN_LATEX
from akmboot.tables.notes import disclosure_notes


def _notes(run: Record, name: str) -> list[str]:
    gap, whole = run.config.gaps[name], run.tables.get("gaps", pl.DataFrame())
    first, second = map(run.labels.model, gap.between)
    kink = whole.filter(gap=name)["kink"].first() if "kink" in whole.columns else None
    zero = zero_in_words(gap, run.labels, run.condition, cast(float | None, kink))
    cases = [case_of(run, model) for model in gap.between]
    return [
        "The split follows Card, Cardoso and Kline (2016), at the firms that are in the samples of both "
        f"{first} and {second}.",
        "Sorting is the gap that different jobs would give at one group's premiums. Bargaining is the gap that "
        "different premiums would give in one group's jobs.",
        f"Premiums are normalized to a mean of zero at these firms: {zero}.",
        "The mean premiums, the gap, the bargaining parts and any shares rest on that; the sorting parts do not.",
        "Standard errors, in parentheses, are for the noise in wages"
        + (", with the kink taken as given." if gap.zero_below_kink else "."),
        *SharedSettings(cases).notes(of_workers=False, is_corrected=False),
        *disclosure_notes(cases),
    ]


def _by_group(run: Record, name: str) -> Table | None:
    """Gives a line to the whole sample and to each group, as in Card, Cardoso and Kline's own table."""
    gap, panels = run.config.gaps[name], []
    first, second = map(run.labels.model, gap.between)
    parts = [part.format(*gap.between) for part in PARTS]
    tables = {by: run.tables[gaps_name(by)].filter(gap=name) for by in (None, *gap.by) if gaps_name(by) in run.tables}
    values, errors = ([value for own in tables.values() for value in own[column]] for column in ("estimate", "se"))
    floats = Format.fitting(values, [median(filter(None, errors))] if any(errors) else [], 3, run.digits, significant=2)
    for by, table in tables.items():
        groups, keys = list(table.iter_slices(len(parts))), run.config.groups.get(by or "", ())
        titles = group_labels(table.gather_every(len(parts)), keys, run.labels) if by else ["All"] * len(groups)
        lines = [
            Line(title, list(map(floats.value, own["estimate"])), [list(map(floats.error, own["se"]))])
            for title, own in zip(titles, groups, strict=True)
        ]
        heading = f"By {grouping_label(by, keys, run.labels)}" if by else ""
        panels += [Panel(heading, lines)] * (len(lines) <= MOST_IN_LATEX)
    heads = [capital(first), capital(second), "Gap", *["Sorting", "Barg."] * 2]
    spans = [*["Mean premium"] * 3, *(f"Premiums of {own}" for own in (first, first, second, second))]
    notes = [*_notes(run, name), "Each split into sorting and bargaining (Barg.) takes the other group's jobs."]
    title = f"The gap in {run.labels.effect('firm')} premiums between {first} and {second}, by group"
    return Table(title, heads, panels, notes, spans, name="gaps") if any(panel.lines for panel in panels[1:]) else None


def _laid_out(run: Record, name: str, table: pl.DataFrame) -> Table:
    gap, firm = run.config.gaps[name], run.labels.effect("firm")
    first, second = map(run.labels.model, gap.between)
    floats, percent = Format.fitting(table["estimate"], table["se"], 3, run.digits), Format(1, run.digits)
    parts = dict(zip(table["part"], table["estimate", "se"].rows(), strict=True))

    def line(title: str, part: str, *, has_share: bool = True) -> Line:
        (value, error), whole = parts[part.format(*gap.between)], parts["gap"][0]
        share = percent.value(100 * value / whole) if has_share and whole and value is not None else ""
        return Line(capital(title), [floats.value(value), share], [[floats.error(error), ""]])

    premiums = [
        line(first, "premium_{0}", has_share=False),
        line(second, "premium_{1}", has_share=False),
        line("gap", "gap"),
    ]
    counted = {"Observations": "rows", "Workers": "workers", "Firms": "firms", "Firms with no premium": "zero_firms"}
    panels = [
        Panel(f"Mean {firm} premium", premiums),
        Panel(
            f"With the premiums of {first} and the jobs of {second}",
            [line("sorting", "sorting_at_{0}_effects"), line("bargaining", "bargaining_at_{1}_jobs")],
        ),
        Panel(
            f"With the premiums of {second} and the jobs of {first}",
            [line("sorting", "sorting_at_{1}_effects"), line("bargaining", "bargaining_at_{0}_jobs")],
        ),
        Panel("", [Line(title, [count(table[column][0]), ""]) for title, column in counted.items()]),
    ]
    title = f"The gap in {firm} premiums between {first} and {second}"
    return Table(title, ["Estimate", "Share of the gap (%)"], panels, _notes(run, name), name="gaps")


def _count(groups: Codes, units: Ints, among: Flags) -> Longs:
    return np.asarray(np.diff(GroupedRows.of(groups, ones(len(among)), among).distinct(units).indptr), np.int64)


def _lines(name: str, estimator: GapEstimator, groups: Codes, evidence: Evidence) -> pl.DataFrame:
    """Returns one gap's lines for the groups that have rows of both models. The column `group` has their numbers."""
    gap, rows, shard = evidence.subject.gaps[name], estimator.rows, evidence.sample.all_rows
    sizes = np.array([np.bincount(groups.codes[own], minlength=groups.count) for own in rows.of_model])
    listed = np.flatnonzero(sizes.all(axis=0))
    values, variances = estimator.parts(groups, listed)
    if (variances < 0).any():
        evidence.messages.warn(
            "In gaps, some parts have no standard error, as its estimated square is negative. Movers are few."
        )
    group = np.repeat(listed, len(PARTS))
    columns: dict[str, Any] = {
        "group": group,
        "gap": pl.Series([name] * len(group), dtype=pl.String),
        "part": pl.Series([part.format(*gap.between) for part in PARTS] * len(listed), dtype=pl.String),
        "estimate": values.ravel(),
        "se": np.sqrt(np.where(variances >= 0, variances, np.nan)).ravel(),
        "rows": sizes.sum(axis=0)[group],
        "workers": _count(groups, shard.row_worker(), rows.both)[group],
        "firms": _count(groups, shard.row_firm(), rows.both)[group],
        "zero_firms": np.full(len(group), len(np.unique(shard.row_firm()[rows.reference]))),
    }
    return pl.DataFrame(columns | ({"kink": np.full(len(group), rows.kink)} if gap.zero_below_kink else {}))


def _bases(name: str, estimator: GapEstimator, groups: Codes, of_line: Longs, evidence: Evidence) -> Iterator[Basis]:
    """Each model's effects are averaged over both groups' rows, and at the zero rest on its own."""
    sample, rows, every_line = evidence.sample, estimator.rows, np.minimum(of_line, 0)
    for averaged in (RowSets.by(sample, groups, own) for own in rows.of_model):
        yield Basis(averaged, of_line, pool="gaps", rank=Rank.GROUP if groups.count > 1 else Rank.WHOLE)
        if evidence.subject.gaps[name].by:  # Its groups add up with those of the tables of moments.
            yield Basis(averaged, of_line, pool=WAGES, rank=Rank.DETAIL if groups.count > 1 else Rank.WHOLE)
    yield Basis(RowSets.one(sample, rows.reference), every_line, pool="gaps", rank=Rank.WHOLE)
    yield from (Basis(RowSets.one(sample, rows.reference & own), every_line) for own in rows.of_model)
    for side, model in enumerate(evidence.subject.gaps[name].between if groups.count > 1 else ()):
        own = evidence.found.models[model].sample
        firms = GroupedRows.of(groups, ones(sample.n_rows), rows.both).distinct(estimator.firms(side))
        firms.resize(groups.count, own.cells.n_firms)
        for sets, of_group in behind_means(own, "firm", firms):
            yield Basis(sets, np.append(of_group, -1)[of_line])


def _draft(grouping: str | None, estimators: Mapping[str, GapEstimator], evidence: Evidence) -> Draft:
    sample, keys = evidence.sample, evidence.subject.tables.groups.get(grouping or "", ())
    found = find_groups(sample, keys)
    groups = found.of(sample.all_rows)
    parts = [_lines(name, estimator, groups, evidence) for name, estimator in estimators.items()]
    frame = pl.concat(parts, how="diagonal").fill_nan(None)
    group = frame["group"].to_numpy()

    def behind(_: Passes) -> Iterator[Basis]:
        for name, estimator in estimators.items():
            yield from _bases(name, estimator, groups, np.where(frame["gap"] == name, group, -1), evidence)

    columns = (own.gather(group).alias(marked_name(own.name)) for own in labelled_keys(found.keys, keys, sample))
    return Draft(pl.DataFrame([*columns, *frame.drop("group")]), behind, len(PARTS))


def _groupings(gaps: Mapping[str, Gap]) -> list[str | None]:
    return list(dict.fromkeys(by for gap in gaps.values() for by in (None, *gap.by)))


class Gaps(Kind):
    section = "Gaps"
    estimate = Estimate("estimate")
    columns: ClassVar = {
        "gap": label("Gap"),
        "part": label("Part of the gap"),
        "zero_firms": count_of("Firms that are taken to pay no premium"),
        "kink": Column("Value below which firms are taken to pay no premium"),
    }

    def names(self, plan: Plan) -> Iterable[str]:
        return map(gaps_name, _groupings(plan.config.gaps))

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        gaps, found, estimators = evidence.subject.gaps, evidence.found, {}
        for name, gap in gaps.items():
            assert found.union is not None
            estimators[name] = GapEstimator(gap, evidence.gaps[name], found.models, found.union, evidence.subject.model)
            if not estimators[name].rows.reference.any():
                evidence.messages.warn(
                    f"gaps.{name} has only its sorting parts, as the firm effects show no kink in "
                    f"{gap.zero_below_kink}. Try its logarithm, or name the firms that pay no premium in zero_where."
                )
        return {
            gaps_name(by): _draft(
                by, {name: estimators[name] for name in gaps if by in (None, *gaps[name].by)}, evidence
            )
            for by in _groupings(gaps)
        }

    def paper_names(self, plan: Plan) -> Iterable[str]:
        return ["gaps"] * bool(plan.config.gaps)

    def paper(self, run: Record) -> Iterable[Table]:
        for table in run.tables["gaps"].partition_by("gap", maintain_order=True) if "gaps" in run.tables else []:
            yield _laid_out(run, table["gap"][0], table)
            yield from filter(None, [_by_group(run, table["gap"][0])])

    def printed(self, run: Record) -> Iterable[Table]:
        return [as_in_file(run.tables["gaps"])] if "gaps" in run.tables else []
