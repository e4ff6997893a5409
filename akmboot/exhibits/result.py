"""What `akmboot.run` returns, and how it shows itself in a terminal and a notebook."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import polars as pl

from akmboot.exhibits.html import as_html
from akmboot.exhibits.terminal import as_text
from akmboot.results.cases import cases_of
from akmboot.results.layout import Table
from akmboot.results.record import Record
from akmboot.tables.moment_layouts import paper_table


@dataclass(frozen=True, repr=False)
class Result:
    """Holds a run's tables. Each frame is the result file of the same name, and `info` is run.json."""

    decomposition: pl.DataFrame
    groups: dict[str, pl.DataFrame]
    sample: pl.DataFrame
    controls: pl.DataFrame
    info: dict[str, Any]
    gradients: pl.DataFrame | None = None
    projections: pl.DataFrame | None = None
    tests: pl.DataFrame | None = None
    relations: dict[str, pl.DataFrame] = field(default_factory=dict)
    relation_groups: dict[str, dict[str, pl.DataFrame]] = field(default_factory=dict)
    """By the relation's name, and then by the grouping's."""
    gaps: pl.DataFrame | None = None
    comparisons: pl.DataFrame | None = None
    differences: pl.DataFrame | None = None
    stayers: pl.DataFrame | None = None
    stayers_by_length: pl.DataFrame | None = None
    checks: dict[str, pl.DataFrame] = field(default_factory=dict)
    effects: dict[str, pl.DataFrame] | None = None
    """The tables `workers`, `firms` and `rows`, if `effects=True` or `output.effects` asked for them."""
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    """Every table of `output.dir`, by its file's name."""

    def _summary(self) -> Table:
        """Returns the main moments, with a note that says what else there is."""
        run, names = Record.of(self.info, {"decomposition": self.decomposition}), list[str]()
        for name, value in ((own.name, getattr(self, own.name)) for own in fields(self)):
            if isinstance(value, pl.DataFrame):
                names.append(f".{name}")
            elif name not in ("info", "tables") and value and any(len(each) for each in value.values()):
                names.append(f".{name}[{' | '.join(map(repr, value))}]")
        notes = [f"Tables: {', '.join(names)}; and all by their files' names in .tables."]
        notes += [f"Warnings: {len(run.warnings)}, in .info['warnings']."] * bool(run.warnings)
        return replace(
            paper_table(cases_of(run), moments=run.decomposition.headline), title="akmboot.Result", notes=notes
        )

    def __repr__(self) -> str:
        return as_text(self._summary())

    def _repr_html_(self) -> str:
        return as_html(self._summary())
