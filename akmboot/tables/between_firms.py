"""The variance between and within firms, after Song et al. (2019). Its numbers are in the table `decomposition`."""

from collections.abc import Iterable

from akmboot.results.cases import SharedSettings, cases_of
from akmboot.results.layout import Line, Panel, Table
from akmboot.results.record import Record
from akmboot.spec.analysis import BOUND_COLUMN
from akmboot.spec.plan import Plan
from akmboot.tables.changes import changes_in
from akmboot.tables.kind import Kind
from akmboot.tables.moment_layouts import count_lines
from akmboot.tables.notes import method_notes
from akmboot.tables.parts import Valued, describe_firms, doubled, panels_with_shares, splits_of

_TITLE = "Variance between and within firms"


class BetweenFirms(Kind):
    section = "Between and within firms"

    def names(self, plan: Plan) -> Iterable[str]:
        return ()

    def paper_names(self, plan: Plan) -> Iterable[str]:
        return ["between_firms"]

    def paper(self, run: Record) -> Iterable[Table]:
        """Shows each model. If the run compares two, it shows those with their difference instead."""
        if not (cases := [case for case in cases_of(run) if "var_between_firms" in case.lines]):
            return []
        notes = describe_firms(run.decomposition)
        if changes := changes_in(run, "firms", _TITLE, notes, "between_firms"):
            return changes
        pieces, settings = splits_of(run.decomposition)["firms"], SharedSettings(cases)
        columns = [
            {
                name: Valued(*(case.get(piece.moment, own) for own in ("corrected", "se", BOUND_COLUMN))).times(
                    piece.times
                )
                for name, piece in pieces.items()
            }
            for case in cases
        ]
        below = [
            Line(line.title, [own for cell in line.cells for own in (cell, "")])
            for line in count_lines(cases) + settings.lines()
        ]
        panels = [*panels_with_shares(pieces, columns, run.digits), Panel("", below)]
        notes += [*settings.notes(), *method_notes(cases, panels, has_plugin=False)]
        heads, spans = ["Variance", "Share (%)"] * len(cases), doubled(case.label for case in cases)
        return [Table(_TITLE, heads, panels, notes, spans, name="between_firms")]
