"""A table of moments as a paper shows it: with a column for each model and group, or with a line for each."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import median

from akmboot.results.cases import Case, SharedSettings, shared_decomposition
from akmboot.results.conditions import listed
from akmboot.results.layout import Format, Line, Panel, Table, count, shown_error
from akmboot.results.wording import (
    COMPARISON_TITLES,
    ESTIMATE_TITLES,
    decomposition_titles,
    grouping_label,
    relation_label,
    relation_titles,
    twice_the_covariance,
)
from akmboot.spec.analysis import BOUND_COLUMN, TOTAL_COLUMN
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.groups import table_name
from akmboot.spec.labels import capital
from akmboot.tables.notes import REMAINDER_NOTE, TOTAL_NOTE, disclosure_notes, method_notes

_SHARES = {"share_": "Shares (%)", "outcome_share_": "Shares of the outcome's whole variance (%)"}
_SHORT = {"Covariance": "Cov.", "Correlation": "Corr."}
_MEANS_NOTE = "Effects, and the outcome net of controls, are measured from their means in the whole sample."
_MOST_COLUMNS = 12
_SAME_SCALE = 2
"""Columns that need up to this many decimals more than each other get the same number."""


def moment_titles(cases: Sequence[Case]) -> dict[str, str]:
    """Returns the words for all moments that these cases can have."""
    if cases[0].relation is None:
        return decomposition_titles(shared_decomposition(cases))
    return {
        name: title
        for case in cases
        if case.relation
        for name, title in relation_titles(case.relation, case.run.labels).items()
    }


def _error(case: Case, moment: str) -> float | None:
    return shown_error(case.lines.get(moment, {}))


def _formats(cases: Sequence[Case], moments: Sequence[str], scale: float, least: int) -> list[Format]:
    """Returns each case's format for these moments. Their decimals differ only if the cases' scales do."""

    def decimals(some: Sequence[Case]) -> int:
        values = [case.get(name, estimate) for case in some for name in moments for estimate in ESTIMATE_TITLES]
        errors = [_error(case, name) for case in some for name in moments if not name.endswith("_controls")]
        scaled_values, scaled_errors = ([scale * each for each in own if each] for own in (values, errors))
        typical = [median(scaled_errors)] if scaled_errors else []  # One tiny error must not lengthen all numbers.
        return Format.fitting(scaled_values, typical, least).decimals

    by_source: dict[str, list[Case]] = {}  # The groups of one model share its outcome, and so its scale.
    for case in cases:
        by_source.setdefault(case.source, []).append(case)
    common, own = decimals(cases), {source: decimals(some) for source, some in by_source.items()}
    has_no_scale = scale != 1 or all(name.startswith("corr_") or name == "r2" for name in moments)
    are_alike = has_no_scale or max(own.values()) <= common + _SAME_SCALE
    return [Format(common if are_alike else own[case.source], case.run.digits) for case in cases]


@dataclass(frozen=True)
class _Cells:
    """Prints the moments of some cases. Variances and covariances of one outcome get the same decimals."""

    cases: Sequence[Case]
    formats: Mapping[str, Sequence[Format]]

    @classmethod
    def of(cls, cases: Sequence[Case], moments: Sequence[str], decimals: int | None) -> "_Cells":
        shares = [name for name in moments if cls._is_share(cases, name)]
        correlations = [name for name in moments if name.startswith("corr_")]
        in_levels = [name for name in moments if name.startswith(("mean_", "sd_")) and not cases[0].relation]
        others = [name for name in moments if name not in shares + correlations + in_levels]
        alike = [([name], 3) for name in others] if cases[0].relation else [(others, 4), (in_levels, 3)]
        formats = dict.fromkeys(shares, _formats(cases, shares, 100, 1))
        for names, least in ((correlations, 3), *alike):
            fixed = [Format(decimals or 0, case.run.digits) for case in cases]
            formats |= dict.fromkeys(names, _formats(cases, names, 1, least) if decimals is None else fixed)
        return cls(cases, formats)

    @staticmethod
    def _is_share(cases: Sequence[Case], moment: str) -> bool:
        return cases[0].relation is None and moment.startswith(tuple(_SHARES))

    def _scaled(self, value: float | None, moment: str) -> float | None:
        return value and value * (100 if self._is_share(self.cases, moment) else 1)

    def values(self, moment: str, estimate: str) -> list[str]:
        return [
            own.value(
                self._scaled(case.get(moment, estimate), moment),
                case.get(moment, BOUND_COLUMN) if estimate == "corrected" else None,
            )
            for case, own in zip(self.cases, self.formats[moment], strict=True)
        ]

    def errors(self, moment: str) -> list[str]:
        pairs = zip(self.cases, self.formats[moment], strict=True)
        return [own.error(self._scaled(_error(case, moment), moment)) for case, own in pairs]


def count_lines(cases: Sequence[Case]) -> list[Line]:
    """Returns the lines of counts. The levels of a further effect are known for the whole sample only."""
    split = shared_decomposition(cases)

    def title(effect: str) -> str:
        is_usual = effect in EFFECT_NAMES and split.shown(effect) == effect
        return f"{capital(effect)}s" if is_usual else f"Number of {split.shown(effect)} effects"

    def cell(case: Case, name: str) -> str:
        has_it = "firm" in case.model.effects or name in ("rows", "workers")
        return count(case.count(name), case.run.config.disclosure.round_counts) if has_it else ""

    titles = {"rows": "Observations", "workers": title("worker"), "movers": "Movers", "firms": title("firm")}
    lines = [Line(words, [cell(case, name) for case in cases]) for name, words in titles.items()]
    for name in split.further if not (cases[0].relation or cases[0].group) else ():
        lines.append(Line(title(name), [count(case.model.found.levels.get(name) or None) for case in cases]))
    return [line for line in lines if any(line.cells)]


def _caption(cases: Sequence[Case], relation: str | None, grouping: str | None) -> str:
    run, declared = cases[0].run, cases[0].relation
    caption = relation_label(relation, declared, run.labels) if relation and declared else "Variance decomposition"
    by = (
        f"{',' * bool(relation)} by {grouping_label(grouping, run.config.groups[grouping], run.labels)}"
        if grouping
        else ""
    )
    return caption + by


def _notes(cases: Sequence[Case], panels: Sequence[Panel]) -> Iterator[str]:
    split = shared_decomposition(cases)
    yield from method_notes(cases, panels, has_plugin=any(panel.heading != "" for panel in panels) or len(cases) == 1)
    yield TOTAL_NOTE * any(line.get(TOTAL_COLUMN) is not None for case in cases for line in case.lines.values())
    yield "All groups share one fit." * bool(cases[0].group)
    yield _MEANS_NOTE * any(line.title.startswith("Mean of") for panel in panels for line in panel.lines)
    has_residual = any("residual" in line.title.lower() for panel in panels for line in panel.lines)
    yield REMAINDER_NOTE * bool(cases[0].group and has_residual)
    if any(panel.heading == _SHARES["share_"] and panel.lines for panel in panels):
        yield f"Shares are of the outcome's variance net of controls{twice_the_covariance(split.effects)}."


def heads_of(cases: Sequence[Case]) -> tuple[list[str], list[str]]:
    """Returns a head for each case's column, and a span over it if the cases differ in two ways."""
    if cases[0].group and cases[0].source:
        return [case.group for case in cases], [case.source for case in cases]
    if any(case.run.label and case.model_label for case in cases):
        return [case.model_label for case in cases], [case.run.label for case in cases]
    split = [re.fullmatch(r"([^;[]+?)(?:[:,] | (?=[<≥[]))([^;:]+)", case.group) for case in cases]
    if len({parts and parts[1] for parts in split}) == 1 and split[0]:  # As in "Firm size, quintile 1".
        return [capital(parts[2]) for parts in split if parts], [split[0][1]] * len(cases)
    return [case.label for case in cases], []


def paper_table(
    cases: Sequence[Case],
    relation: str | None = None,
    grouping: str | None = None,
    moments: Sequence[str] = (),
    decimals: int | None = None,
) -> Table:
    """Gives each case a column. One alone gets two, for its plug-in and its corrected values; many groups get lines."""
    if grouping and len(cases) > _MOST_COLUMNS:
        return one_line_each(cases, relation, grouping, moments, decimals)
    every, split, is_alone = moment_titles(cases), shared_decomposition(cases), len(cases) == 1
    titles = {
        name: every[name] for name in moments or every if name in every and any(name in case.lines for case in cases)
    }
    cells = _Cells.of(cases, list(titles), decimals)

    def lines(names: Sequence[str], estimate: str) -> list[Line]:
        found = []
        for name in names:
            is_main = estimate == "corrected"
            first = (cells.values(name, "plugin") if is_main else [""]) * is_alone
            errors = [[""] * is_alone + cells.errors(name)] * is_main
            found.append(Line(titles[name], first + cells.values(name, estimate), errors))
        return [line for line in found if any(line.cells)]

    shares = {
        heading: [name for name in titles if name.startswith(prefix) and not relation]
        for prefix, heading in _SHARES.items()
    }
    levels = [name for name in titles if not any(name in own for own in shares.values())]
    headline = [name for name in levels if relation or name in split.headline]
    panels = [Panel("" if is_alone else "Corrected estimates", lines(levels, "corrected"))]
    panels += (Panel(heading, lines(names, "corrected")) for heading, names in shares.items())
    panels += [] if is_alone else [Panel("Plug-in estimates", lines(headline, "plugin"))]
    panels += (Panel(heading, lines(headline, name)) for name, heading in COMPARISON_TITLES.items())
    settings = SharedSettings(cases)
    below = [Panel("", count_lines([*cases] * (1 + is_alone))), Panel("", settings.lines())]
    notes = [*settings.notes(), *_notes(cases, panels)]
    notes.append(f"Movers are seen at more than one {split.shown('firm')}." * ("firm" in split.effects))
    has_gaps = not is_alone and any("" in line.cells for panel in panels for line in panel.lines)
    notes.append("An empty cell is not defined, was not estimated, or is withheld." * has_gaps)
    heads, spans = (list(ESTIMATE_TITLES.values()), []) if is_alone else heads_of(cases)
    caption = _caption(cases, relation, grouping) + f" ({cases[0].label})" * bool(is_alone and cases[0].label)
    return Table(caption, heads, panels + below, notes, spans, name=table_name(relation, grouping))


def one_line_each(
    cases: Sequence[Case],
    relation: str | None = None,
    grouping: str | None = None,
    moments: Sequence[str] = (),
    decimals: int | None = None,
    name: str | None = None,
) -> Table:
    """Gives each case a line, with the corrected main moments or a relation's slopes. The notes say how they differ."""
    settings = SharedSettings(cases)
    titles = {each: title for each, title in moment_titles(cases).items() if any(each in own.lines for own in cases)}
    slopes = [each for each in titles if each.startswith("slope_") or each == "r2"]
    of_relation = slopes or [each for each in titles if not each.startswith("mean_")]
    usual = of_relation if relation else shared_decomposition(cases).main
    moments = [each for each in moments or usual if each in titles]
    panels, counts = _line_for_each(cases, moments, decimals)
    notes = ["All estimates are corrected.", *settings.notes_by_departure(), *_notes(cases, panels)]
    caption = _caption(cases, relation, grouping) + " under each specification" * (not grouping)
    spans, heads = zip(
        *(("", titles[each]) if relation else short_head(titles[each]) for each in moments), *counts, strict=True
    )
    return Table(caption, heads, panels, notes, spans, name=name or table_name(relation, grouping))


def means_table(cases: Sequence[Case], relation: str | None, grouping: str) -> Table:
    """Gives each group a line, with its means."""
    run, titles = cases[0].run, moment_titles(cases)
    moments = [each for each in titles if each.startswith("mean_") and any(each in own.lines for own in cases)]
    panels, counts = _line_for_each(cases, moments, None)
    means = (("Mean", capital(titles[each].removeprefix("Mean of ").removeprefix("the "))) for each in moments)
    spans, heads = zip(*means, *counts, strict=True)
    has_errors = any(case.get(each, "se") for case in cases for each in moments)
    notes = [
        _MEANS_NOTE,
        "Means are linear in the effects, and need no correction for bias.",
        "Standard errors, in parentheses, are for the noise in the effects; observed means have none." * has_errors,
        "All groups share one fit.",
        *SharedSettings(cases).notes_by_departure(),
        *disclosure_notes(cases),
    ]
    subject = run.labels.relations.get(relation or "")
    caption = f"{capital(subject)}: means" if subject else "Mean effects"
    caption += f" by {grouping_label(grouping, run.config.groups[grouping], run.labels)}"
    return Table(caption, heads, panels, notes, spans, name=f"means_{table_name(relation, grouping)}")


def _line_for_each(
    cases: Sequence[Case], moments: Sequence[str], decimals: int | None
) -> tuple[list[Panel], list[tuple[str, str]]]:
    """Returns a line for each case with these moments and two counts; and the span and the head of each count."""
    cells, counts = _Cells.of(cases, moments, decimals), count_lines(cases)[:4]
    counts = counts[:1] + counts[1:][-1:]  # The observations and the firms leave room for the estimates on one page.
    values = zip(*(cells.values(each, "corrected") for each in moments), *(line.cells for line in counts), strict=True)
    errors = zip(*map(cells.errors, moments), *([""] * len(cases) for _ in counts), strict=True)
    by_source: dict[str, list[Line]] = {}
    for case, own, below in zip(cases, values, errors, strict=True):
        by_source.setdefault(case.source if case.group else "", []).append(
            Line(case.group or case.source, own, [below])
        )
    heads = [("Number of", line.title.replace("Observations", "Obs.")) for line in counts]
    return [Panel(*each) for each in by_source.items()], heads


def short_head(title: str) -> tuple[str, str]:
    """Returns a span and a narrow head for the variances, covariances and correlations of effects."""
    kind, _, what = title.partition(" of ")
    if kind == "Variance" and what.endswith(" effects"):
        return "Variance of effects", capital(what.removesuffix(" effects"))
    return (capital(what), _SHORT[kind]) if kind in _SHORT else ("", title)


def in_detail(case: Case, relation: str | None = None) -> Table:
    """Shows one case with its biases, its simulation errors and its intervals."""
    titles, inference = moment_titles([case]), case.run.config.inference
    has_errors = any(map(shown_error, case.lines.values()))
    floats, lines = Format(4, case.run.digits), []
    for name, line in case.lines.items():
        if "plugin" in line:
            cells = [floats.value(line["plugin"]), floats.value(line["bias"])]
            cells += [
                floats.value(line["corrected"], line.get(BOUND_COLUMN)),
                Format(6, case.run.digits).value(line["mc_se"]),
            ]
            if has_errors:
                cells += [floats.error(shown_error(line)), floats.value(line["ci_low"]), floats.value(line["ci_high"])]
            is_share = name.startswith(tuple(_SHARES)) and not relation
            lines.append(Line(titles[name] + ", share" * is_share, cells))
    heads = ["Plug-in", "Bias", "Corrected", "Simulation error"]
    heads += ["Standard error", f"{100 * inference.level:g}% from", "to"] if inference and has_errors else []
    counts = listed([f"{line.cells[0]} {line.title.lower()}" for line in count_lines([case])[:4]])
    notes = [
        f"There are {counts}.",
        *SharedSettings([case]).notes(),
        *_notes([case], [Panel("", lines)]),
        "The simulation error says how much the corrected value would change with another seed. It is not "
        "a standard error.",
    ]
    return Table(
        ": ".join(filter(None, [_caption([case], relation, None), case.label])), heads, [Panel("", lines)], notes
    )
