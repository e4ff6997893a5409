"""report.html: one page that needs no other file and no network."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from akmboot.exhibits.html import render
from akmboot.exhibits.methods import describe_methods
from akmboot.results.layout import Format, Line, Panel, Table
from akmboot.results.record import Record
from akmboot.results.wording import decomposition_titles, name_bias, name_effects, plural
from akmboot.spec.labels import capital
from akmboot.tables.checks import Checks
from akmboot.tables.registry import KINDS
from akmboot.tables.sample import Steps


class Picture(NamedTuple):
    name: str
    caption: str
    files: dict[str, bytes]
    """By their endings."""

    @property
    def encoded(self) -> str:
        return base64.b64encode(self.files["png"]).decode()

    @property
    def is_of_a_check(self) -> bool:
        return self.name.startswith("figure_check_")


@dataclass(frozen=True)
class _Section:
    title: str
    tables: Sequence[Table] = ()
    pictures: Sequence[tuple[int, Picture]] = ()
    paragraphs: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @property
    def anchor(self) -> str:
        return self.title.lower().replace(" ", "-")


def _diagnostics(run: Record) -> Iterator[Table]:
    spreads, shares, floats = [], [], Format(2, run.digits)
    titles, models = decomposition_titles(run.decomposition), [model for model in run.models if "firm" in model.effects]
    for model in models:
        heading, found = capital(run.labels.model(model.name)), model.found
        own = {"Movers per firm": found.movers_per_firm, "Movers' leverages": found.leverages}
        spreads.append(
            Panel(heading, [Line(name, list(map(floats.value, at.values()))) for name, at in own.items() if at])
        )
        lines = [Line(titles[name], [Format(3).value(share)]) for name, share in found.eigenvalue_shares.items()]
        shares.append(Panel(heading, lines))
    if models:
        notes = [
            "A firm's effect is learnt from its movers alone, so the bias is large where they are few.",
            "Where a leverage is near 1, some effect rests almost wholly on one match."
            if any(model.found.leverages for model in models)
            else "This estimator of the errors uses no leverages.",
        ]
        heads = [f"{rank}th" for rank in models[0].found.movers_per_firm]
        yield Table("How well movers link the firms", heads, spreads, notes, stub="Percentile")
    if any(panel.lines for panel in shares):
        notes = ["Above 0.1, a bottleneck makes estimates skewed, and an interval allows for that or is empty."]
        yield Table("Bottlenecks in the graph of moves", ["Top eigenvalue's share"], shares, notes)


def _summary(run: Record) -> str:
    split, labels = run.decomposition, run.labels
    outcomes = " and ".join(dict.fromkeys(labels.column(model.outcome) for model in run.models))
    if run.has_models:
        scope = f"the models {', '.join(labels.model(model.name) for model in run.models)}"
    else:
        counts = run.tables["sample"].row(-1, named=True)
        scope = f"{counts['rows']:,} observations of {counts['workers']:,} {plural('worker', split)}"
        scope += f" at {counts['firms']:,} {plural('firm', split)}" * ("firm" in split.effects)
    return f"{capital(name_effects(split))} in {outcomes}, corrected for {name_bias('firm' in split.effects)}: {scope}."


def write_report(run: Record, pictures: Sequence[Picture]) -> bytes:
    assert run.config.report is not None
    numbered = list(enumerate(sorted(pictures, key=lambda picture: picture.is_of_a_check), 1))
    of_results, of_checks = ([own for own in numbered if own[1].is_of_a_check == wanted] for wanted in (False, True))
    tables = {kind.section: list(kind.report(run)) for kind in KINDS}
    checks, sample = tables.pop(Checks.section), tables.pop(Steps.section)
    sections = [
        _Section("Warnings", warnings=run.warnings),
        *(_Section(title, own) for title, own in tables.items()),
        _Section("Figures", pictures=of_results),
        _Section(Checks.section, checks, of_checks),
        _Section(Steps.section, sample),
        _Section("Diagnostics", list(_diagnostics(run))),
        _Section("Methods", paragraphs=describe_methods(run)),
    ]
    filled = [own for own in sections if own.tables or own.pictures or own.paragraphs or own.warnings]
    return render("report.html", title=run.config.report.title, summary=_summary(run), sections=filled).encode()
