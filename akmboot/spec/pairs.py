"""The two kinds of moment: a covariance or a mean over a relation's rows, and a function of other moments."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from akmboot.spec.values import list_of, names, option, text
from akmboot.spec.variables import RowFormula, Uses, Variable


@dataclass(frozen=True)
class Relation:
    """Declares some variables, the rows on which they are compared, and the rows' weights."""

    of: tuple[str, ...] = option(names)
    where: str | None = option(text, None)
    weight: str | None = option(text, None)
    per: tuple[str, ...] = option(list_of(text), ())
    by: tuple[str, ...] = option(list_of(text), ())
    regress: str | None = option(text, None)
    cluster: tuple[str, ...] = option(list_of(text), ())
    """The columns whose combinations count as drawn from a population, in the slopes' `total_se`."""

    @property
    def uses(self) -> Uses:
        return Uses(
            (*self.per, *self.cluster),
            (self.weight,) if self.weight else (),
            (RowFormula(self.where),) if self.where else (),
        )

    def is_by_cell(self, variables: Mapping[str, Variable]) -> bool:
        """Says whether its sums can run over the cells, because nothing in it tells a cell's rows apart."""
        return not self.uses.columns and all(variables[name].is_by_cell for name in self.of)

    def is_by_shard(self, variables: Mapping[str, Variable]) -> bool:
        """Says whether its sums can be taken a shard at a time, because nothing in it looks at other workers' rows."""
        own = (variables[name] for name in self.of)
        return not (self.per or self.weight) and all(each.is_by_shard and not (each.mean_by or each.at) for each in own)


@dataclass(frozen=True)
class Pair:
    """The covariance of two variables over a relation's rows, or the variance or the mean of one."""

    relation: Relation
    variables: frozenset[str]
    title: str = field(default="", compare=False)
    is_mean: bool = False
    """A mean is linear in the effects, so it has no bias. An effect is measured from its mean in the whole sample."""

    @classmethod
    def mean(cls, relation: Relation, name: str, title: str = "") -> "Pair":
        return cls(relation, frozenset([name]), f"mean({title or name})", is_mean=True)

    @classmethod
    def of(cls, relation: Relation, a: str, b: str, title: str = "") -> "Pair":
        return cls(relation, frozenset([a, b]), title or (f"var({a})" if a == b else f"cov({a}, {b})"))


@dataclass(frozen=True)
class Combination:
    """A function of the values of the moments in `inputs`, and then of the biases of the pairs in `biases`.

    It gets an array for each, by group. It is differentiated by giving it complex numbers, so it must accept those.
    """

    title: str
    inputs: tuple[str, ...]
    function: Callable[..., Any]
    biases: tuple[Pair, ...] = ()


Moment = Pair | Combination


def positive(values: Any, above: Any = 0.0) -> Any:
    """Returns the values, with NaN for those that are not above the limit."""
    values = values.copy()
    values[~(values.real > above)] = float("nan")
    return values


def deviation_of(title: str, variance: str) -> Combination:
    return Combination(f"sd({title})", (variance,), lambda value: positive(value) ** 0.5)


def correlation_of(first: str, second: str, inputs: tuple[str, str, str]) -> Combination:
    return Combination(f"corr({first}, {second})", inputs, lambda cov, a, b: cov / (positive(a) * positive(b)) ** 0.5)


def first_repeated(items: Sequence[str]) -> str | None:
    return next(item for item in items if items.count(item) > 1) if len(set(items)) < len(items) else None
