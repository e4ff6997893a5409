"""The section `errors`: which errors may be correlated, and how their covariance is estimated."""

from dataclasses import dataclass
from typing import Any, Literal

from akmboot.errors import ConfigError
from akmboot.spec.estimator import Estimator
from akmboot.spec.estimators import ESTIMATORS, estimator_named
from akmboot.spec.values import choice, names, option

CLUSTER_KEYWORDS = ("observation", "match", "worker")


RULES = ("independent", "like_movers")
"""For the errors of a worker who lies wholly in one cluster. The first is the papers' rule."""


Cluster = str | tuple[str, ...]
"""A keyword, or the columns whose combinations are the clusters."""


Fallback = Literal["rows", "matches", "worker"]


def cluster_unit(value: Any, key: str) -> Cluster:
    return str(value) if value in CLUSTER_KEYWORDS else names(value, key)


def _stayers_rule(value: Any, key: str) -> str:
    if value in ("keep", "drop"):
        raise ConfigError(
            f"{key} is '{value}'.", f"Write sample.stayers: {value}. This key takes {' or '.join(RULES)}."
        )
    return choice(*RULES)(value, key)


def _estimator(value: Any, key: str) -> str:
    return choice(*ESTIMATORS)(value, key)


@dataclass(frozen=True)
class Errors:
    estimator: str = option(_estimator, "leave_out")
    cluster: Cluster = option(cluster_unit, "match")
    center: str = option(choice("mean", "none", "kss"), "mean")
    stayers: str = option(_stayers_rule, "like_movers")

    @property
    def like_movers(self) -> bool:
        """Whether the errors of a worker who lies wholly in one cluster may be correlated, as a mover's are."""
        return self.stayers == "like_movers" and self.kind.is_unbiased

    @property
    def kind(self) -> Estimator:
        return estimator_named(self.estimator)


@dataclass(frozen=True)
class JobErrors(Errors):
    """Stands for `cluster: match` in a model whose matches are not the panel's jobs. Its columns are a job's."""
