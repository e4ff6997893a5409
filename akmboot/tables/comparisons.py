"""The table `comparisons`: other papers' estimators, beside the run's own."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np
import polars as pl

from akmboot.columns.encode import Codes
from akmboot.comparison.estimate import OF_CLASSES, compare_estimators
from akmboot.disclosure.basis import WAGES, Basis, Draft, Passes, Rank, RowSets
from akmboot.kernels.jit import Longs
from akmboot.results.cases import SharedSettings, case_of
from akmboot.results.layout import Format, Line, Panel, Table, as_in_file, count
from akmboot.results.record import Record
from akmboot.results.wording import COMPARISON_TITLES, ESTIMATE_TITLES, decomposition_titles
from akmboot.spec.analysis import BOUND_COLUMN, COUNT_COLUMNS
from akmboot.spec.classes import ALL_ROWS, BY_CLASSES, Classes
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.tables.kind import Evidence, Kind, label
from akmboot.tables.moment_layouts import short_head
from akmboot.tables.notes import disclosure_notes

_COUNTS = COUNT_COLUMNS[:3]
_OF_ALL_ROWS = {name + ALL_ROWS for name in BY_CLASSES}
_SHARES = {"share_firm": ("Share (%)", "Firms"), "share_sorting": ("Share (%)", "Sorting")}


def _one_set(input_row: Longs | None) -> RowSets:
    """An estimator that does not apply has no rows, and shows nothing."""
    rows = np.zeros(1, np.int64) if input_row is None else input_row
    return RowSets(rows, Codes(np.full(len(rows), -1 if input_row is None else 0, np.int32), 1))


def _panels(run: Record, model: str | None, table: pl.DataFrame, moments: Sequence[str]) -> list[Panel]:
    """Returns one model's lines for its estimation sample, and those for all of its rows."""
    floats, percent = Format(4, run.digits), Format(1, run.digits)

    def line(title: str, own: pl.DataFrame, column: str) -> Line:
        values = dict(own["moment", column].rows())
        bounds = dict(own["moment", BOUND_COLUMN].rows()) if column == "corrected" and BOUND_COLUMN in own else {}
        cells = [
            percent.value(values.get(name) and 100 * values[name])
            if name in _SHARES
            else floats.value(values.get(name), bounds.get(name))
            for name in moments
        ]
        return Line(title, [*cells, count(own["rows"][0]), count(own["firms"][0])])

    whole = run.by_model("decomposition")[model]
    in_sample, all_rows = [line(title, whole, name) for name, title in ESTIMATE_TITLES.items()], list[Line]()
    for (name,), own in table.partition_by("estimator", maintain_order=True, as_dict=True).items():
        found = line(COMPARISON_TITLES[name.removesuffix(ALL_ROWS)], own, "estimate")
        (all_rows if name in _OF_ALL_ROWS else in_sample).extend([found] * any(found.cells))
    label = run.labels.model(model)
    if not all_rows:
        return [Panel(capital(label), in_sample)]
    headings = (capital(": ".join(filter(None, [label, own]))) for own in ("estimation sample", "all observations"))
    return list(map(Panel, headings, (in_sample, all_rows)))


def _describe_classes(run: Record) -> list[str]:
    return [
        "Grouped and correlated random effects follow Bonhomme et al. (2023), with up to "
        f"{(run.config.classes or Classes()).count} classes of firms that k-means finds from their wage distributions.",
        "They need no connected set, and also describe the observations that the selection drops.",
        "Shares are of the outcome's variance net of controls, and sorting is twice the covariance.",
    ]


class Comparisons(Kind):
    section = "Other estimators"
    columns: ClassVar = {"estimator": label("Estimator")}

    def names(self, plan: Plan) -> Iterable[str]:
        return ["comparisons"] * bool(plan.config.comparisons)

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        """An estimator that does not apply to this model gets empty values."""
        subject, model = evidence.subject, evidence.model
        if model is None or not subject.comparisons:
            return {}
        correction, parts = evidence.found.correction, []
        compared = compare_estimators(subject.comparisons, model, evidence.unselected, correction, evidence.work)
        for name, found in compared.items():
            values = np.array(list(found.values.values()))
            if found.counts and np.isnan(values).any():
                evidence.messages.warn(
                    f"In comparisons, {name} has empty values, because what it finds fits no AKM model."
                )
            counts = dict(zip(_COUNTS, found.counts or [None] * len(_COUNTS), strict=True))
            columns = {"estimator": name, "moment": list(found.values), "estimate": values, **counts}
            parts.append(pl.DataFrame(columns, schema_overrides=dict.fromkeys(_COUNTS, pl.Int64)).fill_nan(None))
        frame = pl.concat(parts)

        def behind(_: Passes) -> Iterator[Basis]:
            """The variance of all rows could be set against the sample's, so it joins the pool of wages."""
            for name, found in compared.items():
                lines, cells = np.where(frame["estimator"] == name, 0, -1), ("estimate", *_COUNTS)
                pool = WAGES if name.endswith(ALL_ROWS) else None
                yield Basis(_one_set(found.input_row), lines, cells, pool, Rank.DETAIL)
                yield Basis(_one_set(found.identifying), lines, cells)

        return {"comparisons": Draft(frame, behind)}

    def paper(self, run: Record) -> Iterable[Table]:
        """Gives a line to each estimator, with the run's own first, and a panel to each sample."""
        if not (by_model := run.by_model("comparisons")):
            return
        estimators = set(run.tables["comparisons"]["estimator"])
        by_classes = estimators.intersection(BY_CLASSES)
        moments = [*(run.decomposition.headline if estimators - by_classes - _OF_ALL_ROWS else ())]
        moments = list(dict.fromkeys([*moments, *(OF_CLASSES[1:] if by_classes else ())]))
        panels = [panel for model, table in by_model.items() for panel in _panels(run, model, table, moments)]
        titles, cases = decomposition_titles(run.decomposition), [case_of(run, model) for model in by_model]
        of_moments = [_SHARES.get(name) or short_head(titles[name]) for name in moments]
        spans, heads = zip(*of_moments, ("Number of", "Obs."), ("Number of", "Firms"), strict=True)
        notes = [
            "The counts are of the observations that each estimator describes.",
            "Corrected estimates follow Azkarate-Askasua and Zerecero (2024).",
            *(_describe_classes(run) if by_classes else ()),
            *SharedSettings(cases).notes_by_departure(),
            *disclosure_notes(cases),
        ]
        yield Table("Comparison of estimators", heads, panels, notes, spans, name="comparisons")

    def printed(self, run: Record) -> Iterable[Table]:
        return [as_in_file(run.tables["comparisons"])] if "comparisons" in run.tables and not run.has_models else []
