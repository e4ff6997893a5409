"""One subject of a run: a model, or what is across its models, with all that is to be reported on it."""

from dataclasses import dataclass, field

from akmboot.spec.analysis import Disclosure, Gap, Gradient
from akmboot.spec.checks import Checks
from akmboot.spec.classes import BY_CLASSES, CLASS_COLUMN, Classes
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.groups import key_source
from akmboot.spec.inference import Difference, Inference
from akmboot.spec.labels import Labels
from akmboot.spec.model import Model
from akmboot.spec.tables import MomentTable, Tables, variables_of
from akmboot.spec.variables import Uses, effect_of, with_sources


@dataclass(frozen=True)
class Subject:
    name: str | None
    """The model's name, or None for the rows of all models."""
    label: str | None
    """The name under which messages and tables show it. They show none if the config has no `models`."""
    tables: Tables
    disclosure: Disclosure
    gradients: dict[str, Gradient]
    inference: Inference | None
    """It has this subject's differences alone."""
    without_intervals: str | None = None
    """Why its intervals stay empty, if only other models can have any."""
    checks: Checks | None = None
    comparisons: tuple[str, ...] = ()
    gaps: dict[str, Gap] = field(default_factory=dict)
    needs_effects: bool = False
    class_options: Classes | None = None
    """As the config has them."""

    @property
    def model(self) -> Model:
        return self.tables.model

    @property
    def labels(self) -> Labels:
        return self.tables.labels

    @property
    def differences(self) -> dict[str, Difference]:
        return self.inference.differences if self.inference else {}

    @property
    def compares_classes(self) -> bool:
        """Whether it has an estimator that rests on classes, and so needs the rows from before the selection."""
        return any(name in BY_CLASSES for name in self.comparisons)

    @property
    def classes(self) -> Classes | None:
        """How its firms are sorted into classes, if anything uses those."""
        is_grouped = any(key_source(key) == CLASS_COLUMN for keys in self.tables.groups.values() for key in keys)
        is_used = self.compares_classes or is_grouped or (self.checks and self.checks.classes)
        is_written = self.needs_effects and self.class_options and self.model.design.has_firms
        return (self.class_options or Classes()) if is_used or is_written else None

    @property
    def orders_periods(self) -> bool:
        """Whether an estimate or a check rests on which period follows which."""
        model = self.model
        return (model.follows_lags and model.errors.like_movers) or bool(self.checks and self.checks.event_study)

    @property
    def published(self) -> dict[str, MomentTable]:
        """Its tables of moments that get a file. One of several models has relations only for differences."""
        return {table.name: table for table in self.tables if not (self.label and table.declared_as)}

    @property
    def uses(self) -> dict[str, Uses]:
        """The columns that its variables, relations, gaps and inference need, by their keys in the config."""
        used = self.tables.uses
        for key, variable in variables_of(self.tables).items() if self.disclosure.suppresses else ():
            origin = with_sources(variable)[-1]
            if effect_of(origin) not in (None, *EFFECT_NAMES):  # The rules ask whether its levels single out few rows.
                used[key] = used[key]._replace(labels=(*origin.identifier(self.model), *used[key].labels))
        used |= self.inference.uses if self.inference else {}
        return used | {f"gaps.{name}": gap.uses for name, gap in self.gaps.items()}
