"""The regressors of a model, as a list of named blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from akmboot.errors import ConfigError
from akmboot.spec.values import choice, list_of, names, number, option, section, text, whole

MAX_DEGREE = 10
EFFECT_NAMES = ("worker", "firm")
"""Those of the usual model. `data.effects` names any further ones."""


@dataclass(frozen=True)
class Polynomial:
    column: str = option(text)
    degree: int = option(whole(1, MAX_DEGREE))
    flat_at: float | None = option(number, None)
    by: tuple[str, ...] = option(list_of(text), ())

    @property
    def powers(self) -> range:
        return range(1 if self.flat_at is None else 2, self.degree + 1)

    def __post_init__(self) -> None:
        if self.flat_at is not None and self.degree < 2:
            raise ConfigError(
                f"The polynomial in {self.column} has no term, because flat_at leaves out the linear one.",
                "Raise its degree to 2 or more, or remove flat_at.",
            )


@dataclass(frozen=True)
class Controls:
    """Holds the section `controls` as it is written."""

    numeric: tuple[str, ...] = option(list_of(text), ())
    categorical: tuple[tuple[str, ...], ...] = option(list_of(names), ())
    polynomial: tuple[Polynomial, ...] = option(list_of(section(Polynomial)), ())
    treatment: str = option(choice("as_needed", "residualize", "joint"), "as_needed")
    normalization: str = option(choice("least_variance", "order"), "least_variance")


@dataclass(frozen=True)
class DesignBlock:
    """Stands for some columns of X: a dummy for each level of `by`, or a polynomial within each level."""

    name: str
    by: tuple[str, ...]
    polynomial: Polynomial | None = None
    is_effect: bool = False
    """An effect has moments of its own, and all of its levels must be identified. Any other block is a control."""
    is_drawn: bool = False
    """Whether the bootstrap regresses its draws on it. If not, it is partialled out: its fit counts as known."""

    @property
    def named_after(self) -> tuple[str, ...]:
        """The columns by which a config refers to it."""
        return (self.polynomial.column,) if self.polynomial else self.by


@dataclass(frozen=True)
class Design:
    """Lists the blocks in the order in which they enter: the effects, the controls' dummies, and their numbers."""

    blocks: tuple[DesignBlock, ...]
    normalization: str = "least_variance"
    """How the fit is split where the controls are collinear with the effects."""
    treatment: str | None = None
    """As the config names it. Under `as_needed`, the controls are drawn once their noise is found to matter. A side
    fit has none, and its noise is not measured."""
    period: str | None = None
    """A control for it takes the common trend, if the firm effects change over time."""

    @classmethod
    def of(
        cls,
        effects: Mapping[str, tuple[str, ...]],
        controls: Controls,
        period: str | None = None,
        is_noisy: bool = False,
    ) -> "Design":
        """Takes the columns that identify each effect, by its name; and whether the controls' fit `is_noisy`."""
        is_joint = controls.treatment == "joint" or is_noisy
        polynomials = *(Polynomial(column, 1) for column in controls.numeric), *controls.polynomial
        blocks = [DesignBlock(name, by, is_effect=True, is_drawn=True) for name, by in effects.items()]
        blocks += (DesignBlock(",".join(by), by, is_drawn=is_joint) for by in controls.categorical)
        blocks += (DesignBlock(term.column, term.by, term, is_drawn=is_joint) for term in polynomials)
        return cls(tuple(blocks), controls.normalization, controls.treatment, period)

    @property
    def effects(self) -> dict[str, tuple[str, ...]]:
        """The columns that identify each effect, by its name."""
        return {block.name: block.by for block in self.blocks if block.is_effect}

    @property
    def further(self) -> dict[str, tuple[str, ...]]:
        """The same for the effects besides the workers' and the firms'."""
        return {name: by for name, by in self.effects.items() if name not in EFFECT_NAMES}

    @property
    def has_firms(self) -> bool:
        return "firm" in self.effects

    @property
    def identifier_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for by in self.effects.values() for column in by))

    @property
    def controls(self) -> tuple[DesignBlock, ...]:
        return tuple(block for block in self.blocks if not block.is_effect)

    @property
    def draws_controls(self) -> bool:
        """Whether any control is drawn. The rows of a match then differ in X, so the draws go row by row."""
        return any(block.is_drawn for block in self.controls)

    @property
    def adds_controls_noise(self) -> bool:
        """Whether standard errors must add the noise of controls that are not drawn."""
        return self.treatment == "as_needed" and bool(self.controls) and not self.draws_controls

    @property
    def is_two_way(self) -> bool:
        """Whether the draws are regressed on worker and firm effects alone."""
        return tuple(block.name for block in self.blocks if block.is_drawn) == EFFECT_NAMES and not self.draws_controls

    @property
    def label_columns(self) -> tuple[str, ...]:
        """The columns whose levels the controls tell apart."""
        return tuple(column for block in self.controls for column in block.by)

    @property
    def number_columns(self) -> tuple[str, ...]:
        """The columns that the controls compute with."""
        return tuple(block.polynomial.column for block in self.controls if block.polynomial)

    @property
    def control_columns(self) -> tuple[str, ...]:
        return *self.label_columns, *self.number_columns

    def only_controls(self, columns: Sequence[str]) -> "Design":
        """Returns the controls that are named after these columns. Age, say, can have several."""
        return replace(self, blocks=tuple(block for block in self.controls if {*block.named_after} == {*columns}))
