"""What a kind of table declares, and what it is given to make its tables from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import polars as pl

from akmboot.covariance.estimate import Estimated
from akmboot.disclosure.basis import Draft
from akmboot.inference.gaps import GapRows
from akmboot.inference.infer import Findings, Inferred
from akmboot.kernels.jit import Flags
from akmboot.panel.panel import Panel
from akmboot.results.gradients import Covariates
from akmboot.results.layout import Table
from akmboot.results.record import Record
from akmboot.runtime.messages import Messages
from akmboot.runtime.work import Work
from akmboot.sample.sample import Sample
from akmboot.spec.analysis import BOUND_COLUMN, MODEL_COLUMN, TOTAL_COLUMN
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject


class Column(NamedTuple):
    """Declares a column. Unless it `is_label`, disclosure rounds it: as a count, or else as an estimate."""

    title: str
    is_label: bool = False
    is_count: bool = False


class Estimate(NamedTuple):
    """Names a table's column of estimates, and those with its standard errors."""

    column: str
    errors: tuple[str, ...] = ("se", TOTAL_COLUMN)


def label(title: str) -> Column:
    return Column(title, is_label=True)


def count_of(title: str) -> Column:
    return Column(title, is_count=True)


USUAL_COLUMNS = {
    MODEL_COLUMN: label("Model"),
    "moment": label("Moment"),
    "plugin": Column("Plug-in estimate"),
    "corrected": Column("Corrected estimate"),
    "mc_se": Column("Simulation error of the corrected estimate"),
    "estimate": Column("Estimate"),
    "se": Column("Standard error"),
    TOTAL_COLUMN: Column("Standard error that allows for the draw of firms and workers"),
    "ci_low": Column("Confidence interval, lower end"),
    "ci_high": Column("Confidence interval, upper end"),
    "p_value": Column("p-value"),
    "rows": count_of("Observations"),
    "workers": count_of("Workers"),
    "firms": count_of("Firms"),
    "movers": count_of("Workers seen at more than one firm"),
    "degrees_of_freedom": count_of("Degrees of freedom"),
    BOUND_COLUMN: label("Kind of bound that the corrected estimate is"),
}
"""Any table may have these."""


@dataclass(frozen=True)
class Evidence:
    """Holds all that a run has found about one subject: a model, or what is across the models."""

    subject: Subject
    plan: Plan
    sample: Sample
    unselected: Panel | None
    """A model's rows from before the selection, if a comparison needs them."""
    found: Findings
    inferred: Inferred | None
    checks: Mapping[str, Draft]
    gaps: Mapping[str, GapRows]
    covariates: Covariates
    work: Work

    @property
    def model(self) -> Estimated | None:
        return None if self.subject.name is None else self.found.models[self.subject.name]

    @property
    def messages(self) -> Messages:
        return self.work.messages


class Shown(NamedTuple):
    """Holds a table after disclosure."""

    frame: pl.DataFrame
    lines: Flags
    """For each line of the draft, whether the frame has it."""


Released = Mapping[str | None, Mapping[str, Shown]]
"""By the subject's name, and by the table's."""


class Kind:
    """Declares a kind of table. A subclass defines `names`, then `drafts` or `derived`, and any of the layouts."""

    section: ClassVar[str]
    """Its heading in the report."""
    columns: ClassVar[Mapping[str, Column]] = {}
    """Those that are not in `USUAL_COLUMNS`. A table with any other column, but for the user's, is not released."""
    is_always_written: ClassVar[bool] = False
    """Whether a table without lines still gets its files."""
    estimate: ClassVar[Estimate | None] = None
    """It is set if the table has standard errors, which must then allow for any imputation of wages."""
    reads_wages: ClassVar[bool] = True
    """Whether its numbers take the outcome by row. If no table's do, the draws get the memory of that."""

    def names(self, plan: Plan) -> Iterable[str]:
        """Returns the names of the tables that a run may write."""
        raise NotImplementedError

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        """Returns a subject's tables by name, each with the rows of data behind its lines."""
        return {}

    def derived(self, evidence: Evidence, released: Released) -> Mapping[str, pl.DataFrame]:
        """Returns a subject's tables that are made from the released lines of others."""
        return {}

    def paper_names(self, plan: Plan) -> Iterable[str]:
        """Returns the names that `paper` may give its tables."""
        return self.names(plan)

    def paper(self, run: Record) -> Iterable[Table]:
        """Lays its tables out for a paper."""
        return ()

    def report(self, run: Record) -> Iterable[Table]:
        return self.paper(run)

    def printed(self, run: Record) -> Iterable[Table]:
        """Lays out what the terminal shows."""
        return ()
