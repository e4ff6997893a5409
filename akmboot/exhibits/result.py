"""What `akmboot.run` returns, and how it shows itself in a terminal and a notebook."""

from dataclasses import dataclass, field, fields
from typing import Any

import polars as pl

from akmboot.exhibits import html
from akmboot.exhibits.compare import columns_of
from akmboot.exhibits.paper import PaperTable, paper_table
from akmboot.results.wording import decomposition_in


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

    def _summary(self) -> tuple[PaperTable, str]:
        """Returns the main moments, and a line that says what else there is."""
        columns, names = columns_of("", self.info, {"decomposition": self.decomposition}, None, None), list[str]()
        for name, value in ((own.name, getattr(self, own.name)) for own in fields(self) if own.name != "info"):
            if isinstance(value, pl.DataFrame):
                names.append(f".{name}")
            elif value and any(len(each) for each in value.values()):
                names.append(f".{name}[{' | '.join(map(repr, value))}]")
        shown = decomposition_in(column.info for column in columns).headline
        count = len(self.info["warnings"])
        warnings = f" Warnings: {count}, in .info['warnings']." * bool(count)
        return paper_table(columns, moments=shown), f"Tables: {', '.join(names)}.{warnings}"

    def __repr__(self) -> str:
        table, rest = self._summary()
        rows = [["", *table.columns]]
        for heading, lines in table.panels:
            rows += [[heading, *[""] * len(table.columns)]] * bool(heading)
            rows += (["  " * bool(heading) + title, *cells] for title, cells in lines)
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        text = ("  ".join([title.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for title, *cells in rows)
        return "\n".join(["akmboot.Result", *text, rest])

    def _repr_html_(self) -> str:
        table, rest = self._summary()
        return html.paper(table, notes=rest)
