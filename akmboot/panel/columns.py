"""Which columns a config uses, and what for."""

from collections.abc import Sequence
from dataclasses import dataclass

from akmboot.config.schema import CLUSTER_KEYWORDS, Config
from akmboot.errors import ConfigError, suggest
from akmboot.panel.sql import Formula


@dataclass(frozen=True)
class Columns:
    derive: dict[str, Formula]
    where: Formula | None
    identifiers: frozenset[str]
    """With the columns that they are derived from."""
    labels: frozenset[str]
    """Columns whose values are told apart, not computed with: identifiers, levels, clusters and groups."""
    numbers: frozenset[str]
    source: dict[str, str]
    """The columns to read, each with a config key that asks for it."""

    @classmethod
    def of(cls, config: Config) -> "Columns":
        data = config.data
        derive = {name: Formula.parse(f"data.derive.{name}", source) for name, source in data.derive.items()}
        where = None if data.where is None else Formula.parse("data.where", data.where)
        labels: dict[str, Sequence[str]] = {
            "data.worker": data.worker,
            "data.firm": data.firm,
            "data.period": [data.period] if data.period else [],
            "controls.categorical": config.controls.label_columns,
            "errors.cluster": config.cluster_columns,
            **{f"groups.{name}": columns for name, columns in config.groups.items()},
        }
        numbers: dict[str, Sequence[str]] = {
            "data.outcome": [data.outcome],
            "data.weight": [data.weight] if data.weight else [],
            "controls": config.controls.number_columns,
        }
        source: dict[str, str] = {}
        derived: set[str] = set()
        for name, formula in derive.items():
            source |= {column: formula.key for column in formula.columns if column not in derived}
            derived.add(name)
        for key, columns in {"data.where": where.columns if where else [], **labels, **numbers}.items():
            source |= {column: key for column in columns if column not in derived}
        identifiers = {*data.worker, *data.firm}
        for name, formula in reversed(derive.items()):
            if name in identifiers:
                identifiers.update(formula.columns)
        return cls(
            derive,
            where,
            identifiers=frozenset(identifiers),
            labels=frozenset(column for columns in labels.values() for column in columns),
            numbers=frozenset(column for columns in numbers.values() for column in columns),
            source=source,
        )

    def require(self, available: Sequence[str], place: str, otherwise: str = "Check the name.") -> list[str]:
        """The columns to read, once all are known to be there."""
        for name, key in self.source.items():
            if name not in available:
                keywords = CLUSTER_KEYWORDS if key == "errors.cluster" else ()
                remedy = suggest(name, [*available, *self.derive, *keywords], otherwise)
                raise ConfigError(f"{key} names the column '{name}', which is not in {place}.", remedy)
        return list(self.source)
