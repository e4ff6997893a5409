"""The tables of the checks. `akmboot.checks` drafts them, and figures show those that are long."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

from akmboot.disclosure.basis import Draft
from akmboot.results.layout import Format, Line, Panel, Table, as_in_file, count
from akmboot.results.record import Record
from akmboot.results.wording import FIT_TITLES
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.tables.kind import Column, Evidence, Kind, count_of, label

_OF_FIT = ("r2", "adjusted_r2", "corrected_r2", "rmse")
_OF_MOVES = {"up": "Up", "down": "Down", "mean_gain": "Mean gain", "predicted": "Predicted", "excess": "Excess"}


def _symmetry(run: Record) -> Table:
    floats, panels = Format(3, run.digits), []
    for model, table in run.by_model("check_symmetry").items():
        lines = []
        for line in table.iter_rows(named=True):
            low, high = line["low"], line["high"]
            title = f"Quartiles {low} and {high}" if low != high else f"Within quartile {low}" if low else "All"
            cells = [*(floats.value(line[name]) for name in _OF_MOVES), count(line["moves"])]
            lines.append(Line(title, cells, [["", "", "", "", floats.error(line["se"]), ""]]))
        panels.append(Panel(capital(run.labels.model(model)), lines))
    notes = [
        "The change in the outcome on moving up between two quartiles of coworker wages, and on moving "
        "down, after Card, "
        "Heining and Kline (2013). Their mean is zero if gains and losses are symmetric. The excess is that mean less "
        "what the firm effects predict. Its standard error, in parentheses, takes moves to be independent."
    ]
    return Table("Movers' gains and losses", [*_OF_MOVES.values(), "Moves"], panels, notes, name="check_symmetry")


def _fit(run: Record) -> Table:
    floats, panels = Format(3, run.digits), []
    for model, table in run.by_model("check_fit").items():
        lines = [
            Line(
                FIT_TITLES[line["effects"]],
                [*(floats.value(line[name]) for name in _OF_FIT), count(line["degrees_of_freedom"])],
            )
            for line in table.iter_rows(named=True)
        ]
        panels.append(Panel(capital(run.labels.model(model)), lines))
    notes = ["All fits have the same controls. The corrected R-squared uses the corrected variance of the residual."]
    heads = [*(FIT_TITLES[name] for name in _OF_FIT), "Degrees of freedom"]
    return Table("Fit of the model", heads, panels, notes, name="check_fit")


class Checks(Kind):
    section = "Checks"
    columns: ClassVar = {
        "origin": label("Quartile of the old coworkers' wages"),
        "destination": label("Quartile of the new coworkers' wages"),
        "time": label("Periods since the move"),
        "outcome": Column("Mean outcome"),
        "step": Column("Change from the period before"),
        "step_se": Column("Standard error of that change"),
        "moves": count_of("Moves"),
        "low": label("Lower quartile"),
        "high": label("Higher quartile"),
        **{name: Column(title) for name, title in _OF_MOVES.items()},
        "worker_decile": label("Decile of the worker effect"),
        "firm_decile": label("Decile of the firm effect"),
        "worker_group": label("Quintile of the worker's wages in other jobs"),
        "firm_class": label("Class of the firm"),
        "residual": Column("Mean residual"),
        "matches": count_of("Movers' matches"),
        "effects": label("Effects in the fit"),
        **{name: Column(FIT_TITLES[name]) for name in _OF_FIT},
        "share": label("Share of the movers who are kept"),
        "drift": Column("Distance from the corrected value with all movers"),
        "drift_se": Column("Standard error of that distance"),
        "movers_per_firm": Column("Movers per firm"),
        "rows_per_worker": Column("Observations per worker"),
        "repeats": label("Lotteries"),
    }

    def names(self, plan: Plan) -> Iterable[str]:
        return plan.config.checks.tables if plan.config.checks else []

    def drafts(self, evidence: Evidence) -> Mapping[str, Draft]:
        return evidence.checks

    def paper(self, run: Record) -> Iterable[Table]:
        return [table for table in (_symmetry(run), _fit(run)) if table.panels]

    def printed(self, run: Record) -> Iterable[Table]:
        titles = {
            "check_symmetry": "Movers' gains and losses, by quartiles of coworker wages:",
            "check_fit": "The fit:",
        }
        return [as_in_file(run.tables[name], title) for name, title in titles.items() if name in run.tables]
