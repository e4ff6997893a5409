"""One model: all that decides its sample, its fit and its estimate of the errors' covariance."""

from dataclasses import dataclass
from typing import ClassVar

from akmboot.spec.clusters import Cluster, Errors, Fallback
from akmboot.spec.design import Design
from akmboot.spec.selection import SampleOptions, SelectionRules
from akmboot.spec.top_coding import TopCoding


@dataclass(frozen=True)
class Model:
    STAYS_LOCAL: ClassVar[bool] = True
    """Its condition may name a worker or a firm, so Dask's workers never get it."""

    outcome: str
    design: Design
    weight: str | None = None
    period: str | None = None
    where: str | None = None
    sample: SampleOptions = SampleOptions()
    errors: Errors = Errors()
    """Its keywords mean this model's own workers and matches."""
    panel_errors: Errors = Errors()
    """The same as they are written, with keywords that mean the panel's."""
    splits_jobs: bool = False
    """Whether one job of the panel can be several of this model's matches."""
    employer: tuple[str, ...] = ()
    """If an employer has several firm effects, such as one for each year, the columns that name the employer."""
    top_coding: TopCoding | None = None
    """It is set if its outcome is censored."""

    @property
    def worker(self) -> tuple[str, ...]:
        return self.design.effects["worker"]

    @property
    def firm(self) -> tuple[str, ...]:
        """It is empty in the one-way model."""
        return self.design.effects.get("firm", ())

    @property
    def cluster(self) -> Cluster:
        """The configured cluster where the estimator or the selection uses it, and otherwise the single row."""
        is_used = self.errors.kind.is_clustered or self.sample.selection == "cluster"
        return self.errors.cluster if is_used else "observation"

    @property
    def cluster_columns(self) -> tuple[str, ...]:
        return () if isinstance(self.cluster, str) else self.cluster

    @property
    def clusters_are_jobs(self) -> bool:
        """Whether a cluster is all rows of one worker at one employer, who has several firm effects."""
        return bool(self.employer) and set(self.cluster_columns) == {*self.worker, *self.employer}

    @property
    def fallback(self) -> Fallback:
        """What is left out in place of a cluster of columns that holds all of a worker's rows."""
        if not (self.errors.like_movers and self.firm):
            return "rows"
        return "worker" if self.employer else "matches"

    @property
    def has_counted_variance(self) -> bool:
        """Whether the sample table gives its outcome's variance, as that is neither weighted nor imputed."""
        return self.weight is None and self.top_coding is None

    @property
    def follows_lags(self) -> bool:
        """Whether the rule for stayers may look at how far apart in time two rows of a job are."""
        is_by_job = self.cluster not in ("observation", "worker") and bool(self.firm)
        return bool(self.period) and self.errors.kind.is_unbiased and is_by_job and self.sample.stayers == "keep"

    @property
    def selection(self) -> SelectionRules:
        estimator, leaves_out, levels = self.errors.kind, None, []
        if estimator.leaves_out:
            leaves_out = "cluster" if estimator.is_clustered else "observation"
            levels = [block.by for block in self.design.controls if block.is_drawn and not block.polynomial]
        effects = tuple(self.design.effects)
        return SelectionRules(effects, self.sample, self.cluster, leaves_out, tuple(levels), self.fallback)
