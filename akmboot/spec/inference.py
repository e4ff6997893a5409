"""The keys of standard errors and tests."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec.analysis import file_names_for
from akmboot.spec.design import Design, DesignBlock, Polynomial
from akmboot.spec.groups import table_name
from akmboot.spec.values import between, choice, flag, list_of, mapping_of, names, option, section, text, whole, wrong
from akmboot.spec.variables import RowFormula, Uses


@dataclass(frozen=True)
class Regressors:
    """Declares the right-hand side of a regression of effects on columns. Its keys are those of `controls`."""

    numeric: tuple[str, ...] = option(list_of(text), ())
    categorical: tuple[tuple[str, ...], ...] = option(list_of(names), ())
    polynomial: tuple[Polynomial, ...] = option(list_of(section(Polynomial)), ())

    def __post_init__(self) -> None:
        if not self.blocks:
            raise ConfigError(
                "One of inference.projections or inference.priors has no columns.",
                "Give it numeric or categorical ones.",
            )

    @property
    def blocks(self) -> list[DesignBlock]:
        """Its terms, in the order of its table."""
        blocks = [DesignBlock(name, (), Polynomial(name, 1)) for name in self.numeric]
        blocks += (DesignBlock(",".join(by), by) for by in self.categorical)
        return blocks + [DesignBlock(term.column, term.by, term) for term in self.polynomial]

    @property
    def uses(self) -> Uses:
        design = Design(tuple(self.blocks))
        return Uses(design.label_columns, design.number_columns)


@dataclass(frozen=True)
class Projection(Regressors):
    effect: str = option(text, "firm")
    absorb: tuple[tuple[str, ...], ...] = option(list_of(names), ())
    """Sets of fixed effects, whose coefficients are not reported."""
    where: str | None = option(text, None)
    weight: str | None = option(text, None)
    cluster: tuple[str, ...] = option(list_of(text), ())
    """The columns whose combinations count as drawn from a population. By default those are the effect's own."""

    @property
    def uses(self) -> Uses:
        of_terms, absorbed = super().uses, (name for by in self.absorb for name in by)
        return Uses(
            (*of_terms.labels, *absorbed, *self.cluster),
            (*of_terms.numbers, *filter(None, [self.weight])),
            (RowFormula(self.where),) if self.where else (),
        )


def _group(value: Any, key: str) -> tuple[str, ...]:
    """Reads a group's value in each column of its grouping, or a model's name."""

    def label(item: Any) -> str:
        if item is None:
            raise ConfigError(f"{key} has an empty item.", "For the group without a value, write missing.")
        return str(item).lower() if isinstance(item, bool | float) else text(item, key)

    return tuple(map(label, value if isinstance(value, list | tuple) else [value]))


def _two_sides(value: Any, key: str) -> tuple[tuple[str, ...], ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise wrong(value, key, "a list of two models or two groups, such as [1, 0]")
    return tuple(_group(side, key) for side in value)


@dataclass(frozen=True)
class Difference:
    """Declares the difference in every moment of a table between two of its groups, or between two models."""

    between: tuple[tuple[str, ...], ...] = option(_two_sides)
    grouping: str | None = option(text, None)
    relation: str | None = option(text, None)
    group: tuple[str, ...] | None = option(_group, None)
    """The one group of the grouping that is compared between two models."""
    ratio: bool = option(flag, False)
    """Whether the first side is divided by the second, in place of the subtraction."""

    @property
    def table(self) -> str:
        """The name of the table that holds its moments."""
        return table_name(self.relation, self.grouping)

    @property
    def models(self) -> list[str]:
        """The two models that it is between, or none if it is between groups."""
        is_between_groups = self.grouping is not None and self.group is None
        return [] if is_between_groups else [name for side in self.between for name in side]


@dataclass(frozen=True)
class Inference:
    level: float = option(between(0.5, 0.9999), 0.95)
    draws: int = option(whole(16, 1_000_000), 160)
    variances: str = option(choice("smoothed", "split_sample"), "smoothed")
    groups: bool = option(flag, True)
    differences: dict[str, Difference] = option(file_names_for(section(Difference), "difference"), {})
    projections: dict[str, Projection] = option(file_names_for(section(Projection), "projection"), {})
    priors: dict[str, Regressors] = option(mapping_of(section(Regressors)), {})
    """By effect, what the mean toward which it is shrunk depends on."""
    equal_firm_effects: tuple[str, ...] = option(list_of(text), ())
    f_tests: bool = option(flag, False)

    @property
    def uses(self) -> dict[str, Uses]:
        """The columns that it needs, by their keys in the config."""
        used = {f"inference.projections.{name}": each.uses for name, each in self.projections.items()}
        used |= {f"inference.priors.{name}": each.uses for name, each in self.priors.items()}
        return used | {"inference.equal_firm_effects": Uses(self.equal_firm_effects)}


def read_inference(value: Any, key: str) -> Inference | None:
    if isinstance(value, Mapping):
        return section(Inference)(value, key)
    return Inference() if flag(value, key, "true, false or a mapping") else None
