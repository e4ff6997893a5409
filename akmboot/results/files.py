"""Each table as Parquet and CSV, and if asked for as a Stata file with labels."""

from collections.abc import Mapping
from functools import partial

import polars as pl

from akmboot.panel.panel import Origin
from akmboot.results.folder import Content
from akmboot.results.labels import for_spreadsheets
from akmboot.results.names import is_of_user, marked_name, public_names, unmarked, with_public_names
from akmboot.results.stata import About, write_stata
from akmboot.results.wording import FIT_TITLES, RULE_TITLES, key_label
from akmboot.sample.groups import key_labels
from akmboot.spec.groups import Split, key_name
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan

_LABELS = {
    "model": "Model",
    "moment": "Moment",
    "plugin": "Plug-in estimate",
    "bias": "Estimated bias of the plug-in estimate",
    "corrected": "Corrected estimate",
    "mc_se": "Simulation error of the corrected estimate",
    "se": "Standard error",
    "total_se": "Standard error that allows for the draw of firms and workers",
    "ci_low": "Confidence interval, lower end",
    "ci_high": "Confidence interval, upper end",
    "p_value": "p-value",
    "rows": "Observations",
    "workers": "Workers",
    "firms": "Firms",
    "movers": "Workers seen at more than one firm",
    "stayers_bound": "Kind of bound that the corrected estimate is",
    "outcome_mean": "Mean of the outcome",
    "outcome_var": "Variance of the outcome",
    "term": "Term",
    "label": "Term, with labels",
    "coefficient": "Coefficient",
    "degrees_of_freedom": "Degrees of freedom",
    "shrunk": "Effect, shrunk by empirical Bayes",
    "input_row": "Row of the input, counted from 1",
    "outcome": "Outcome",
    "controls": "Fitted index of the controls",
    "residual": "Residual",
    "leverage": "Leverage",
    "step": "Step of the sample's selection",
    "estimate": "Estimate",
    "gap": "Gap",
    "part": "Part of the gap",
    "zero_firms": "Firms that are taken to pay no premium",
    "difference": "Difference",
    "first": "First side of the difference",
    "second": "Side that is subtracted",
    **RULE_TITLES,
    **FIT_TITLES,
}


def table_files(tables: Mapping[str, pl.DataFrame], *, escape: bool = True) -> dict[str, Content]:
    """Returns the Parquet and CSV files by name. To `escape` is as in `for_spreadsheets`."""
    files: dict[str, Content] = {}
    for name, table in tables.items():
        public, codes = with_public_names(table), map(unmarked, filter(is_of_user, table.columns))
        files |= {f"{name}.parquet": public, f"{name}.csv": for_spreadsheets(public, escape=escape, codes=codes)}
    return files


def _stata_file(table: pl.DataFrame, more: Mapping[str, About]) -> Content:
    about = {name: About(label) for name, label in _LABELS.items()} | dict(more)
    by_public_name = {public: about[name] for name, public in public_names(table.columns).items() if name in about}
    return partial(write_stata, with_public_names(table), by_public_name)


def result_files(tables: Mapping[str, pl.DataFrame], origin: Origin, plan: Plan) -> dict[str, Content]:
    """Returns the files of `output.dir`'s tables. The numbers of a figure get no Stata file."""
    files, declared = dict[str, Content](), plan.all_tables.by_name
    for name, table in tables.items():
        files |= table_files({name: table})
        about = {}
        for key in declared[name].keys if name in declared else ():
            period = origin.periods.get(key) if isinstance(key, str) else None
            values = {0: "Stayers", 1: "Movers"} if key == Split(from_sample="mover") else key_labels(origin, key)
            about[marked_name(key_name(key))] = About(
                key_label(key, plan.config.labels, opens_line=True), values, period
            )
        if plan.config.output.stata and not name.startswith("figure_"):
            files[f"{name}.dta"] = _stata_file(table, about)
    return files


def effect_files(tables: Mapping[str, pl.DataFrame], origin: Origin, plan: Plan) -> dict[str, Content]:
    """Returns the files of `output.effects`. Their identifiers must join back to the input, so none is escaped."""
    labels, about = plan.config.labels, {}
    for column in filter(is_of_user, tables["rows"].columns):
        name = unmarked(column)
        about[column] = About(labels.columns.get(name, ""), origin.value_labels.get(name, {}), origin.periods.get(name))
    for name in plan.all_tables.decomposition.effects:
        about[f"{name}_effect"] = About(f"{capital(labels.effects.get(name, name))} effect, by least squares")
    stata = {f"{name}.dta": _stata_file(table, about) for name, table in tables.items() if plan.config.output.stata}
    return table_files(tables, escape=False) | stata
