"""The table `changes`: how much each part of the variance adds to its change, after Card, Heining and Kline (2013).

It is made for two periods, and for any other difference in the decomposition.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import polars as pl

from akmboot.inference.differences import Side, Sides
from akmboot.results.cases import SharedSettings
from akmboot.results.layout import Line, Panel, Table, as_in_file, count
from akmboot.results.record import Record
from akmboot.spec.analysis import BOUND_COLUMN, MODEL_COLUMN
from akmboot.spec.config import Config, first_and_last_period
from akmboot.spec.inference import Difference
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.tables.differences import SIDES, cases_in, lines_of, side_labels
from akmboot.tables.kind import Column, Evidence, Kind, Released, count_of, label
from akmboot.tables.notes import REMAINDER_NOTE, method_notes
from akmboot.tables.parts import Valued, doubled, panels_with_shares, splits_of

_LARGE_SHARE = 2.0
_NUMBERS = {
    "before": Column("The part on the second side, such as the earlier period"),
    "before_se": Column("Its standard error"),
    "after": Column("The part on the first side, such as the later period"),
    "after_se": Column("Its standard error"),
    "change": Column("The first side less the second"),
    "se": Column("Standard error of the change"),
    "share": Column("The part's share of the change in the total"),
    "share_se": Column("Standard error of the share"),
}
_COUNTS = {
    "before_rows": count_of("Observations of the second side"),
    "after_rows": count_of("Observations of the first side"),
}


def _declared(config: Config) -> dict[str, Difference]:
    """Returns the differences in the decomposition. Without inference, two periods still have their change."""
    if config.inference:
        return {name: each for name, each in config.inference.differences.items() if not (each.relation or each.ratio)}
    periods = first_and_last_period(config)
    return {"change": Difference(between=((periods[1],), (periods[0],)))} if periods else {}


def _sides(evidence: Evidence) -> dict[str, Sides]:
    declared, subject = _declared(evidence.plan.config), evidence.subject
    if subject.inference:
        return {name: sides for name, sides in evidence.found.sides[subject.name].items() if name in declared}
    is_last = subject.name == list(evidence.plan.models)[-1]
    sides = {name: [Side(model, each.table, 0, model) for model in each.models] for name, each in declared.items()}
    return {name: (first, second) for name, (first, second) in sides.items() if is_last}


def _released_lines(side: Side, evidence: Evidence, released: Released) -> dict[str, dict[str, Any]]:
    """Returns a side's published lines by moment."""
    key = side.model or evidence.subject.name, side.table
    (frame, is_shown), moments = released[key[0]][key[1]], evidence.found.estimates(key).names
    lines = lines_of(side, moments, evidence)
    places = (np.cumsum(is_shown) - 1)[lines[is_shown[lines]]]
    return {line["moment"]: line for line in frame[places].iter_rows(named=True) if line["corrected"] is not None}


def _lines(name: str, sides: Sides, evidence: Evidence, released: Released) -> Iterator[dict[str, Any]]:
    after, before = (_released_lines(side, evidence, released) for side in sides)
    differences = released[evidence.subject.name].get("differences")
    tested = (
        {line["moment"]: line for line in differences.frame.filter(difference=name).to_dicts()} if differences else {}
    )

    def change_in(moment: str) -> Valued:
        if moment in tested:
            return Valued(tested[moment]["corrected"], tested[moment]["se"])
        return Valued(after[moment]["corrected"] - before[moment]["corrected"])

    for split, pieces in splits_of(evidence.plan.all_tables.decomposition).items():
        adds_up = split != "outcome" or sides[0].table == "decomposition"  # In a group, the residual has covariances.
        if not (adds_up and all(piece.moment in before and piece.moment in after for piece in pieces.values())):
            continue
        total = change_in(pieces["total"].moment).value
        for part, (_, moment, times, *_) in pieces.items():
            change = change_in(moment).times(times)
            line: dict[str, Any] = {"difference": name, "split": split, "part": part}
            line |= {"first": sides[0].label, "second": sides[1].label}
            for side, own in {"before": before[moment], "after": after[moment]}.items():
                level = Valued(own["corrected"], own.get("se")).times(times)
                line |= {side: level.value, f"{side}_se": level.se, f"{side}_rows": own["rows"]}
            share = change.times(1 / total if total else None)
            line |= {"change": change.value, "se": change.se, "share": share.value}
            line |= {"share_se": None if part == "total" else share.se}
            is_bound = before[moment].get(BOUND_COLUMN) or after[moment].get(BOUND_COLUMN)
            yield line | {BOUND_COLUMN: "either" if is_bound else None}


def changes_in(run: Record, split: str, title: str, notes: Sequence[str], name: str) -> list[Table]:
    """Returns a table for each difference that has this split: both sides and their difference, each with shares."""
    tables, declared, pieces = [], _declared(run.config), splits_of(run.decomposition)[split]
    for model, table in run.by_model("changes").items():
        for (difference,), own in (
            table.filter(split=split).partition_by("difference", maintain_order=True, as_dict=True).items()
        ):
            lines = {line["part"]: line for line in own.iter_rows(named=True)}
            columns = [
                {part: Valued(line[value], line[se], line.get(BOUND_COLUMN)) for part, line in lines.items()}
                for value, se in (("before", "before_se"), ("after", "after_se"), ("change", "se"))
            ]
            after, before = side_labels(run, declared[difference], own["first"][0], own["second"][0])
            cases = cases_in(run, model, declared[difference])[::-1]
            is_in_time = first_and_last_period(run.config) is not None and bool(declared[difference].models)
            settings = SharedSettings(cases)
            rows = Line("Observations", [count(lines["total"][column]) for column in _COUNTS])
            below = [
                Line(line.title, [line.cells[0], "", line.cells[1], "", "", ""]) for line in [rows, *settings.lines()]
            ]
            panels = [*panels_with_shares(pieces, columns, run.digits), Panel("", below)]
            word = "Change" if is_in_time else "Difference"
            offset = any(abs(line["share"] or 0.0) > _LARGE_SHARE for line in lines.values())
            said = [
                f"All estimates are corrected. The last two columns are {after} less {before}, and each "
                "part's share of that.",
                "The parts offset each other, so their shares of the small total say little." * offset,
                REMAINDER_NOTE * bool(declared[difference].grouping),
                *notes,
                *settings.notes(),
                *method_notes(cases, panels, has_plugin=False),
                "The shares' standard errors take the total as given." * bool(own["se"].count()),
            ]
            caption = ": ".join(
                filter(
                    None,
                    [
                        f"{title}, and its change" if is_in_time else f"{title}, {after} against {before}",
                        capital(run.labels.model(model)),
                    ],
                )
            )
            heads = ["Variance", "Share (%)"] * 3
            tables.append(Table(caption, heads, panels, said, doubled([before, after, word]), name=name))
    return tables


class Changes(Kind):
    section, reads_wages = "Changes", False
    columns: ClassVar = {
        "difference": label("Difference"),
        **SIDES,
        "split": label("Way to split the variance"),
        "part": label("Part of the variance"),
        **_NUMBERS,
        **_COUNTS,
    }

    def names(self, plan: Plan) -> Iterable[str]:
        return ["changes"] * bool(_declared(plan.config))

    def derived(self, evidence: Evidence, released: Released) -> Mapping[str, pl.DataFrame]:
        lines = [line for name, sides in _sides(evidence).items() for line in _lines(name, sides, evidence, released)]
        types = {
            **dict.fromkeys(("difference", *SIDES, "split", "part"), pl.String),
            **dict.fromkeys(_NUMBERS, pl.Float64),
        }
        schema: dict[str, Any] = types | dict.fromkeys(_COUNTS, pl.Int64)
        if any(line[BOUND_COLUMN] for line in lines):
            schema[BOUND_COLUMN] = pl.String
        return {"changes": pl.DataFrame(lines, schema)} if lines else {}

    def paper(self, run: Record) -> Iterable[Table]:
        """Splits the outcome's whole variance if the run has those moments, and otherwise that net of the controls."""
        title = "Decomposition of the variance"
        lacking = "Parts with the controls' index have none, as its noise was not drawn."
        has_none = (
            "changes" in run.tables and run.config.inference and not any(own.found.controls_drawn for own in run.models)
        )
        whole = changes_in(run, "outcome", title, [], "changes")
        return [replace(table, notes=[*table.notes, lacking * bool(has_none)]) for table in whole] or changes_in(
            run, "effects", title, [], "changes"
        )

    def printed(self, run: Record) -> Iterable[Table]:
        if (table := run.tables.get("changes")) is not None:
            shown = (
                MODEL_COLUMN,
                "difference",
                "split",
                "part",
                "before",
                "after",
                "change",
                "se",
                "share",
                "share_se",
            )
            table = table[[name for name in shown if name in table.columns]]
            yield as_in_file(table[[column.name for column in table if column.count()]])
