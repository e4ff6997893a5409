"""The table `comparisons`: other papers' estimators on the same fit. The table for a paper has a panel for each."""

from collections.abc import Iterable, Iterator, Mapping
from typing import ClassVar

import numpy as np
import polars as pl

from akmboot.comparison.estimate import compare_estimators
from akmboot.disclosure.basis import Basis, Draft, Passes, RowSets
from akmboot.results.layout import Format, Line, Panel, Table, as_in_file, count
from akmboot.results.record import Record
from akmboot.results.wording import COMPARISON_TITLES, decomposition_titles
from akmboot.spec.analysis import COUNT_COLUMNS
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.tables.kind import Evidence, Kind, label

_COUNTS = COUNT_COLUMNS[:3]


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
        compared = compare_estimators(subject.comparisons, model, evidence.found.correction, evidence.work)
        moments, rows, parts = subject.tables.decomposition.headline, model.sample.all_rows, []
        for name, found in compared.items():
            values, counts = np.full(len(moments), np.nan), dict.fromkeys(_COUNTS)
            if found:
                units = (
                    np.count_nonzero(np.bincount(codes[found.rows])) for codes in (rows.row_worker(), rows.row_firm())
                )
                values, counts = found.values, dict(zip(_COUNTS, map(int, (found.rows.sum(), *units)), strict=True))
                if np.isnan(values).any():
                    evidence.messages.warn(
                        f"In comparisons, {name} has empty values, because what it finds fits no AKM model."
                    )
            columns = {"estimator": name, "moment": moments, "estimate": values, **counts}
            parts.append(pl.DataFrame(columns, schema_overrides=dict.fromkeys(_COUNTS, pl.Int64)).fill_nan(None))
        frame = pl.concat(parts)

        def behind(_: Passes) -> Iterator[Basis]:
            for name, found in compared.items():
                sets = RowSets.one(model.sample, found.rows if found else None)
                yield Basis(sets, np.where(frame["estimator"] == name, 0, -1), ("estimate", *_COUNTS))

        return {"comparisons": Draft(frame, behind, len(moments))}

    def paper(self, run: Record) -> Iterable[Table]:
        titles, heads, spans, columns = decomposition_titles(run.decomposition), [], [], []
        for model, table in run.by_model("comparisons").items():
            for (estimator,), own in table.partition_by("estimator", maintain_order=True, as_dict=True).items():
                heads.append(COMPARISON_TITLES[estimator])
                spans.append(capital(run.labels.model(model)))
                columns.append(dict(own["moment", "estimate"].rows()) | own[_COUNTS].row(0, named=True))
        floats = Format(4, run.digits)
        lines = [
            Line(titles[name], [floats.value(own.get(name)) for own in columns]) for name in run.decomposition.headline
        ]
        counts = zip(("Observations", "Workers", "Firms"), _COUNTS, strict=True)
        panels = [
            Panel("", lines),
            Panel("", [Line(title, [count(own[name]) for own in columns]) for title, name in counts]),
        ]
        notes = [
            "Each estimator starts from the same fit and sample. The counts are of the observations that it describes."
        ]
        return [Table("Other estimators", heads, panels, notes, spans, name="comparisons")] * bool(columns)

    def printed(self, run: Record) -> Iterable[Table]:
        return [as_in_file(run.tables["comparisons"])] if "comparisons" in run.tables and not run.has_models else []
