"""The ways to split a variance into parts that add up, and the table that shows each part with its share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from akmboot.results.layout import Format, Line, Panel
from akmboot.results.wording import decomposition_titles, plural
from akmboot.spec.decomposition import Decomposition, Part
from akmboot.spec.labels import capital


class Piece(NamedTuple):
    """Stands for one line of a split: a moment, or twice a covariance."""

    title: str
    moment: str
    times: int = 1
    depth: int = 0
    heading: str = ""


class Valued(NamedTuple):
    value: float | None
    se: float | None = None
    bound: str | None = None

    def times(self, factor: float | None) -> "Valued":
        if self.value is None or factor is None:
            return Valued(None)
        return Valued(self.value * factor, self.se and self.se * abs(factor), self.bound)


def splits_of(split: Decomposition) -> dict[str, dict[str, Piece]]:
    """Returns each split by its name, with its pieces by theirs. The first piece is the total."""
    titles, firms = decomposition_titles(split), plural("firm", split)

    def piece(part: Part) -> Piece:
        """The title's first words go to a heading, which the variances share, as do the covariances."""
        kind, what = titles[part.moment].split(" of ", 1)
        heading = "Variance of" if kind == "Variance" else "Twice the covariance of"
        return Piece(capital(what.removeprefix("the ")), part.moment, part.times, heading=heading)

    def pieces(total: str, parts: Mapping[str, Part]) -> dict[str, Piece]:
        return {"total": Piece(totals[total], total), **{name: piece(part) for name, part in parts.items()}}

    totals = {"var_y": "Total, net of controls", "var_outcome": "Total"}
    return {
        "effects": pieces("var_y", split.parts),
        "outcome": pieces("var_outcome", split.outcome_parts),
        "firms": {
            "total": Piece(totals["var_y"], "var_y"),
            "between": Piece(f"Between {firms}", "var_between_firms"),
            "firm": Piece(capital(f"{split.shown('firm')} effects"), "var_firm", depth=1),
            "sorting": Piece("Sorting", "cov_worker_firm", 2, depth=1),
            "segregation": Piece("Segregation", "var_worker_firm_mean", depth=1),
            "within": Piece(f"Within {firms}", "var_within_firms"),
            "worker_within": Piece(capital(f"{split.shown('worker')} effects"), "var_worker_within_firms", depth=1),
            "residual": Piece("Residual", "var_residual", depth=1),
        },
    }


def describe_firms(split: Decomposition) -> list[str]:
    """Returns the notes for the split between and within firms."""
    worker, firm = split.shown("worker"), split.shown("firm")
    return [
        "The split follows Song et al. (2019).",
        f"Sorting is twice the covariance of {worker} and {firm} effects, and segregation is the variance of the "
        f"{firm}'s mean {worker} effect.",
        "The variance within includes all parts of the further effects." * bool(split.further),
    ]


def panels_with_shares(
    pieces: Mapping[str, Piece], columns: Sequence[Mapping[str, Valued]], digits: int | None
) -> list[Panel]:
    """Returns a line for each piece. Each column gives two cells: the piece, and its share of that column's total.

    The total is observed, so a share's standard error is the piece's, over the total.
    """
    every = [own[name] for own in columns for name in pieces]
    levels = Format.fitting([own.value for own in every], (), 4, digits)
    percent, by_heading = Format(1, digits), dict[str, list[Line]]()
    for name, piece in pieces.items():
        cells: list[tuple[Format, Valued]] = []
        for own in columns:
            total = own["total"].value
            share = own[name].times(100 / total if total else None)
            both = (levels, own[name]), (percent, share)
            cells += ((floats, each._replace(se=None) if name == "total" else each) for floats, each in both)
        values = [floats.value(own.value, own.bound) for floats, own in cells]
        errors = [floats.error(own.se) for floats, own in cells]
        by_heading.setdefault(piece.heading, []).append(Line(piece.title, values, [errors], piece.depth))
    return [Panel(*each) for each in by_heading.items()]


def doubled(items: Iterable[str]) -> list[str]:
    return [item for item in items for _ in range(2)]
