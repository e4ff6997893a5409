"""Each table as Parquet and CSV, and if asked for as a Stata file with labels."""

from collections.abc import Mapping
from functools import partial

import polars as pl

from akmboot.panel.panel import Origin
from akmboot.results.folder import Content
from akmboot.results.labels import for_spreadsheets
from akmboot.results.names import is_of_user, marked_name, public_names, unmarked, with_public_names
from akmboot.results.stata import About, write_stata
from akmboot.results.wording import key_label
from akmboot.sample.groups import key_labels
from akmboot.spec.groups import Split, gaps_name, key_name
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan

_OF_EFFECTS = {
    "model": "Model",
    "rows": "Observations",
    "se": "Standard error",
    "shrunk": "Effect, shrunk by empirical Bayes",
    "input_row": "Row of the input, counted from 1",
    "outcome": "Outcome",
    "controls": "Fitted index of the controls",
    "residual": "Residual",
    "leverage": "Leverage",
    "firm_class": "Class of the firm, by its wages",
}


def table_files(tables: Mapping[str, pl.DataFrame], *, escape: bool = True) -> dict[str, Content]:
    """Returns the Parquet and CSV files by name. To `escape` is as in `for_spreadsheets`."""
    files: dict[str, Content] = {}
    for name, table in tables.items():
        public, codes = with_public_names(table), map(unmarked, filter(is_of_user, table.columns))
        files |= {f"{name}.parquet": public, f"{name}.csv": for_spreadsheets(public, escape=escape, codes=codes)}
    return files


def _stata_file(table: pl.DataFrame, about: Mapping[str, About]) -> Content:
    by_public_name = {public: about[name] for name, public in public_names(table.columns).items() if name in about}
    return partial(write_stata, with_public_names(table), by_public_name)


def result_files(
    tables: Mapping[str, pl.DataFrame], titles: Mapping[str, Mapping[str, str]], origin: Origin, plan: Plan
) -> dict[str, Content]:
    """Returns the files of `output.dir`'s tables. Only those that have `titles` for their columns get a Stata file."""
    files, keys = dict[str, Content](), {table.name: table.keys for table in plan.all_tables}
    keys |= {gaps_name(name): own for name, own in plan.config.groups.items()}
    for name, table in tables.items():
        files |= table_files({name: table})
        about = {column: About(title) for column, title in titles.get(name, {}).items()}
        for key in keys.get(name, ()):
            period = origin.periods.get(key) if isinstance(key, str) else None
            values = {0: "Stayers", 1: "Movers"} if key == Split(from_sample="mover") else key_labels(origin, key)
            about[marked_name(key_name(key))] = About(capital(key_label(key, plan.config.labels)), values, period)
        if plan.config.output.stata and name in titles:
            files[f"{name}.dta"] = _stata_file(table, about)
    return files


def effect_files(tables: Mapping[str, pl.DataFrame], origin: Origin, plan: Plan) -> dict[str, Content]:
    """Returns the files of `output.effects`. Their identifiers must join back to the input, so none is escaped."""
    labels, about = plan.config.labels, {name: About(title) for name, title in _OF_EFFECTS.items()}
    for column in filter(is_of_user, tables["rows"].columns):
        name = unmarked(column)
        about[column] = About(labels.columns.get(name, ""), origin.value_labels.get(name, {}), origin.periods.get(name))
    for name in plan.all_tables.decomposition.effects:
        about[f"{name}_effect"] = About(f"{capital(labels.effects.get(name, name))} effect, by least squares")
    stata = {f"{name}.dta": _stata_file(table, about) for name, table in tables.items() if plan.config.output.stata}
    return table_files(tables, escape=False) | stata
