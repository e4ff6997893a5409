"""The table `sample`: what is left after each step that can drop rows."""

from collections.abc import Iterable, Iterator, Mapping
from typing import ClassVar

import numpy as np
import polars as pl

from akmboot.columns.encode import Codes
from akmboot.disclosure.basis import WAGES, Basis, Draft, Passes, Rank, RowSets
from akmboot.results.layout import Format, Line, Panel, Table, as_in_file, count
from akmboot.results.record import Record
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import COUNT_COLUMNS
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.tables.kind import Column, Evidence, Kind, label

_OF_OUTCOME = ("outcome_mean", "outcome_var")
_STEPS = {
    "read": "All observations",
    "where": "Restricted",
    "main_job": "Main jobs",
    "drop_workers_where": "Workers dropped",
    "model": "Subsample",
    "missing": "No missing values",
    "pool": "Small firms pooled",
    "connected": "Connected set",
    "estimable": "Effects identified",
    "selection": "Estimation sample",
}


def draft_steps(sample: Sample) -> Draft:
    steps, n_read = sample.steps, sample.steps[0].rows
    columns = {name: [getattr(step, name) for step in steps] for name in ("step", *COUNT_COLUMNS, *_OF_OUTCOME)}

    def behind(_: Passes) -> Iterator[Basis]:
        """The outcome's mean and variance rest on fewer rows than the counts, if it is missing in some."""
        for place, step in enumerate(steps):
            assert step.marks is not None
            line, later = np.where(np.arange(len(steps)) == place, 0, -1), len(steps) - 1 - place
            rank = Rank.STEP + later if later else Rank.KNOWN
            for marks, cells, pool in zip(step.marks, (COUNT_COLUMNS, _OF_OUTCOME), ("steps", WAGES), strict=True):
                rows = np.flatnonzero(np.unpackbits(marks, count=n_read))
                yield Basis(RowSets(rows, Codes(np.zeros(len(rows), np.int32), 1)), line, cells, pool, rank)

    return Draft(pl.DataFrame(columns, schema_overrides=dict.fromkeys(_OF_OUTCOME, pl.Float64)), behind)


class Steps(Kind):
    section = "Sample"
    columns: ClassVar = {
        "step": label("Step of the sample's selection"),
        "outcome_mean": Column("Mean of the outcome"),
        "outcome_var": Column("Variance of the outcome"),
    }
    is_always_written, reads_wages = True, False

    def names(self, plan: Plan) -> Iterable[str]:
        return ["sample"]

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        return {"sample": draft_steps(evidence.sample)} if evidence.model else {}

    def paper(self, run: Record) -> Iterable[Table]:
        panels, step = [], run.config.disclosure.round_counts
        counted = COUNT_COLUMNS if "firm" in run.decomposition.effects else COUNT_COLUMNS[:2]
        for model, table in run.by_model("sample").items():
            formats = {name: Format.fitting(table[name], least=3, digits=run.digits) for name in _OF_OUTCOME}
            lines = [
                Line(
                    _STEPS[line["step"]],
                    [
                        *(count(line[name], step) for name in counted),
                        *(own.value(line[name]) for name, own in formats.items()),
                    ],
                )
                for line in table.iter_rows(named=True)
            ]
            panels.append(Panel(capital(run.labels.model(model)), lines))
        heads = [*["Observations", "Workers", "Firms", "Movers"][: len(counted)], "Mean", "Variance"]
        spells = run.config.data.spells and run.config.data.spells.where
        notes = [
            "Each line is what is left after one more step. The outcome's mean and variance are unweighted.",
            f"All observations are those of the spells with: {run.condition(spells)}." if spells else "",
            "Empty cells are withheld for disclosure control." * any(run.tables["sample"].null_count().row(0)),
        ]
        spans = [""] * len(counted) + ["Outcome"] * 2
        yield Table("Selection of the sample", heads, panels, notes, spans, name="sample")

    def printed(self, run: Record) -> Iterable[Table]:
        return [as_in_file(run.tables["sample"])]
