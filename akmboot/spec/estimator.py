"""What an estimator of the errors' covariance consists of."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple


class Factor(Enum):
    """Names a value for each row from which V̂ is built. The first three are linear maps of the outcome y."""

    RESIDUAL = "e"
    CENTERED_OUTCOME = "ỹ"
    LEAVE_OUT_RESIDUAL = "u = M_cc⁻¹ e, each cluster's prediction error when it is left out"
    ABSOLUTE_RESIDUAL = "|e|"
    CONSTANT = "1 / √weight"


class FitSizes(NamedTuple):
    """Holds what an estimator's scale may depend on."""

    rows: int
    degrees_of_freedom: int
    clusters: int
    residual_squares: Callable[[], float]
    """Returns the weighted sum of e², which takes a pass over the rows."""


@dataclass(frozen=True)
class Estimator:
    """Declares V̂_cc = scale × ½ (left right′ + right left′) within each cluster c, and zero between clusters.

    All else follows from this: the selection, the leverages, the keys that count, and whether there are intervals.
    """

    title: str
    """Its name in a table, as in "the leave-out estimator"."""
    description: str
    """What follows "under" in a methods paragraph. Any clusters are added to it."""
    left: Factor
    right: Factor
    is_clustered: bool = False
    """If not, each row is a cluster of its own."""
    scale: Callable[[FitSizes], float] = lambda _: 1.0

    @property
    def leaves_out(self) -> bool:
        """Whether it needs leverages, and a sample that stays identified without any one cluster."""
        return Factor.LEAVE_OUT_RESIDUAL in (self.left, self.right)

    @property
    def centers(self) -> bool:
        return Factor.CENTERED_OUTCOME in (self.left, self.right)

    @property
    def is_unbiased(self) -> bool:
        """Whether it is so under any errors within clusters, which intervals and the rule for stayers rest on."""
        return (self.left, self.right) == (Factor.CENTERED_OUTCOME, Factor.LEAVE_OUT_RESIDUAL)
