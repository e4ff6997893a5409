"""The table that goes into a paper: estimates over their standard errors, shares, differing settings and notes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, starmap
from typing import Any, NamedTuple

from akmboot.exhibits.compare import Column
from akmboot.exhibits.settings import (
    Settings,
    describe_common,
    differing_settings,
    settings_of,
)
from akmboot.results.wording import (
    COMPARISON_TITLES,
    ESTIMATE_TITLES,
    RULE_TITLES,
    decimals_for,
    decomposition_in,
    grouping_label,
    labels_in,
    marked,
    name_bias,
    shown_error,
    twice_the_covariance,
)
from akmboot.spec.analysis import BOUND_COLUMN, TOTAL_COLUMN, Disclosure
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.groups import read_grouping, table_name
from akmboot.spec.labels import Labels, capital
from akmboot.spec.pairs import Relation
from akmboot.spec.tables import relation_table
from akmboot.spec.values import section

_TITLES = {
    "var_y": "Variance of the outcome, net of controls",
    "var_outcome": "Variance of the outcome",
    "var_residual": "Variance of the residual",
}
_SHARES = {"share_": "Shares (%)", "outcome_share_": "Shares of the outcome's whole variance (%)"}
_LINES_ON_A_PAGE = 60
_MORE_DECIMALS = 3
"""How many decimals are added, at most, so that a standard error does not print as zero."""
_SAME_SCALE = 2
"""Columns that need up to this many decimals more than each other get the same number."""


class Line(NamedTuple):
    title: str
    cells: list[str]


@dataclass(frozen=True)
class PaperTable:
    name: str
    caption: str
    columns: list[str]
    panels: list[tuple[str, list[Line]]]
    """Each has a heading, which may be empty."""
    notes: str


@dataclass(frozen=True)
class _Estimate:
    """Says which of a column's values to print, and with how many decimals for each moment."""

    column: Column
    name: str
    decimals: Mapping[str, int] = field(default_factory=dict)

    def of(self, moment: str, what: str | None = None) -> Any:
        """Returns the value; or its `se` or its kind of bound, which only corrected ones have."""
        has_it = what is None or self.name == "corrected"
        row = self.column.rows.get(moment, {}) if has_it else {}
        return shown_error(row) if what == "se" else row.get(what or self.name)

    def text(self, moment: str, what: str | None, scale: float) -> str:
        """Returns a number as it is printed. One that was rounded for disclosure gets no zeros that it never had."""
        if (value := self.of(moment, what)) is None:
            return ""
        decimals, digits = self.decimals[moment], self.column.info["config"]["disclosure"]["significant_digits"]
        return f"{scale * value:z,.{min(decimals, decimals_for([scale * value], digits)) if digits else decimals}f}"

    def count(self, name: str) -> str:
        if not (row := next(iter(self.column.rows.values()), None)):
            return ""
        step = self.column.info["config"]["disclosure"]["round_counts"] or 1
        return f"{row[name]:,}" if row[name] or step < 3 else f"< {(step + 1) // 2:,}"


def _needed_decimals(estimates: Sequence[_Estimate], moments: Sequence[str], scale: float, least: int) -> int | None:
    """Returns enough for three digits of the largest value, and for one of the smallest standard error."""
    values, errors = (
        [scale * value for own in estimates for name in names if (value := own.of(name, what))]
        for what, names in ((None, moments), ("se", [name for name in moments if not name.endswith("_controls")]))
    )
    if not values:
        return None
    decimals = max(decimals_for(values), least * (max(map(abs, values)) < 1))
    return min(max(decimals, decimals_for([min(errors)], 1) if errors else 0), decimals + _MORE_DECIMALS)


def _decimals(columns: Sequence[Column], moments: Sequence[str], scale: float, least: int) -> list[int]:
    """Returns each column's decimals for these moments. They differ only if the columns' scales do."""
    by_column = [[_Estimate(column, name) for name in ESTIMATE_TITLES] for column in columns]
    common = _needed_decimals([own for both in by_column for own in both], moments, scale, least) or 0
    own = [_needed_decimals(both, moments, scale, least) for both in by_column]
    has_no_scale = scale != 1 or all(name.startswith("corr_") or name == "r2" for name in moments)
    if has_no_scale or all((each or 0) <= common + _SAME_SCALE for each in own):
        return [common] * len(columns)
    return [common if each is None else each for each in own]


def _lines(estimates: Sequence[_Estimate], titles: Mapping[str, str], scale: float = 1) -> list[Line]:
    """Returns a line for each of these moments that has any value, and under it one of its standard errors."""
    lines = []
    for moment, title in titles.items():
        values = [marked(own.text(moment, None, scale), own.of(moment, BOUND_COLUMN)) for own in estimates]
        if any(values):
            lines.append(Line(title, values))
        if any(own.of(moment, "se") for own in estimates):
            lines.append(Line("", [(text := own.text(moment, "se", scale)) and f"({text})" for own in estimates]))
    return lines


def _panels(
    columns: Sequence[Column], titles: Mapping[str, str], is_relation: bool, digits: int | None
) -> list[tuple[str, list[Line]]]:
    """One column is shown as two, for the plug-in and the corrected values. Several have a panel for each."""
    shares = {name: title for name, title in titles.items() if name.startswith(tuple(_SHARES)) and not is_relation}
    levels = {name: title for name, title in titles.items() if name not in shares}
    variances = [name for name in levels if not name.startswith("corr_") and not is_relation]
    decimals = {name: _decimals(columns, [name], 1, 3) for name in levels}
    correlations = [name for name in levels if name.startswith("corr_")]
    decimals |= dict.fromkeys(correlations, _decimals(columns, correlations, 1, 3))
    decimals |= dict.fromkeys(variances, _decimals(columns, variances, 1, 4))
    decimals = decimals if digits is None else {name: [digits] * len(columns) for name in levels}
    decimals |= dict.fromkeys(shares, _decimals(columns, list(shares), 100, 1))

    def estimates(name: str) -> list[_Estimate]:
        by_column = ({moment: own[place] for moment, own in decimals.items()} for place in range(len(columns)))
        return [_Estimate(column, name, own) for column, own in zip(columns, by_column, strict=True)]

    of_all = decomposition_in(own.info for own in columns)
    main = estimates("plugin") * (len(columns) == 1) + estimates("corrected")
    headline = {name: title for name, title in levels.items() if is_relation or name in of_all.headline}
    panels = [("Corrected estimates" * (len(columns) > 1), _lines(main, levels))]
    for prefix, heading in _SHARES.items():
        panels.append((heading, _lines(main, {name: shares[name] for name in shares if name.startswith(prefix)}, 100)))
    panels.append(("Plug-in estimates", _lines(estimates("plugin") * (len(columns) > 1), headline)))
    for name, heading in (RULE_TITLES | COMPARISON_TITLES).items():
        panels.append((heading, _lines(estimates("none") * (len(columns) == 1) + estimates(name), headline)))
    return [*panels, ("", _counts(main, of_all, is_relation))]


def _counts(estimates: Sequence[_Estimate], of_all: Decomposition, is_relation: bool) -> list[Line]:
    """Returns the lines of counts. The levels of a further effect are known for the whole sample only."""

    def title(effect: str) -> str:
        is_usual = effect in EFFECT_NAMES and of_all.shown(effect) == effect
        return f"{capital(effect)}s" if is_usual else f"Number of {of_all.shown(effect)} effects"

    def count(own: _Estimate, name: str) -> str:
        return own.count(name) if own.column.info["config"]["data"]["firm"] or name in ("rows", "workers") else ""

    titles = {"rows": "Observations", "workers": title("worker"), "movers": "Movers", "firms": title("firm")}
    lines = [Line(words, [count(own, name) for own in estimates]) for name, words in titles.items()]
    for name in of_all.further if not (is_relation or estimates[0].column.group) else ():
        levels = (own.column.info["diagnostics"].get("levels", {}).get(name) for own in estimates)
        lines.append(Line(title(name), [f"{own:,}" if own else "" for own in levels]))
    return [line for line in lines if any(line.cells)]


def _notes(columns: Sequence[Column], common: Settings, lines: Sequence[Line]) -> str:
    """`lines` are those with estimates."""
    cells, infos = (
        [cell for line in lines for cell in line.cells],
        [own for each in columns for own in each.infos.values()],
    )
    rules, cluster = [info["config"]["disclosure"] for info in infos], common.get("Clustered by", "none")
    has_stayers = [
        info["diagnostics"].get("stayers") and info["config"]["sample"]["stayers"] == "keep" for info in infos
    ]
    bounds, unsigned = (any(cell.startswith(marks) for cell in cells) for marks in (("<=", ">="), "~"))
    twice = twice_the_covariance(effects := decomposition_in(infos).effects)
    sentences = [
        *describe_common(common, infos),
        "Plug-in estimates are moments of the least-squares effects. Corrected estimates remove their "
        f"{name_bias('firm' in effects)}, following Azkarate-Askasua and Zerecero (2024)"
        + (f", with the {common['Estimator']} estimator of the errors' covariance" if "Estimator" in common else "")
        + (f", clustered by {cluster}." if cluster != "none" else "."),
        "All groups share one fit." * any(column.group for column in columns),
        "Standard errors, in parentheses, follow Kline, Saggio and Sølvsten (2020)."
        * any(cell.startswith("(") for cell in cells),
        "Those of slopes also allow for sampling, by a cluster-robust sandwich."
        * any(row.get(TOTAL_COLUMN) is not None for column in columns for row in column.rows.values()),
        "A bottleneck makes some estimates skewed, so they give no normal confidence interval."
        * any(bool((info["diagnostics"]["inference"] or {}).get("weakly_identified")) for info in infos),
        f"Shares are of the outcome's variance net of controls{twice}."
        * any(line.title == "Residual" for line in lines),
        "What the errors of a stayer share cannot be told from the worker effect." * (bounds or unsigned),
        "≤ and ≥ mark the bounds that follow." * bounds,
        "≈ marks a bias of unknown sign." * unsigned,
        "The main estimates take the errors of a worker who never moves to be independent."
        * (common.get("Stayers' errors") == "independent" and any(has_stayers)),
        "The errors of a worker who never moves are taken to be correlated as those of a mover's job are."
        * (common.get("Stayers' errors") == "like movers'"),
        f"Movers are seen at more than one {decomposition_in(infos).shown('firm')}." * ("firm" in effects),
        "An empty cell is not defined or was not estimated." * (len(columns) > 1 and "" in cells),
        "Numbers are rounded for disclosure control."
        * any(bool(own["round_counts"] or own["significant_digits"]) for own in rules),
        "Groups that fail the disclosure rules are left out."
        * bool(columns[0].group and any(section(Disclosure)(own, "disclosure").suppresses for own in rules)),
    ]
    return " ".join(filter(None, sentences))


def _decomposition_titles(own: Decomposition) -> dict[str, str]:
    titles = own.titles | _TITLES | {f"share_{name}": part.title for name, part in own.parts.items()}
    for name in own.effects:
        titles[f"var_{name}"] = f"Variance of {own.shown(name)} effects"
        titles[f"share_{name}"] += " effects"
    for a, b in combinations(own.effects, 2):
        both = f"{own.shown(a)} and {own.shown(b)}" if own.further else "the"
        titles |= {f"cov_{a}_{b}": f"Covariance of {both} effects", f"corr_{a}_{b}": f"Correlation of {both} effects"}
    return titles | {f"outcome_share_{name}": part.title for name, part in own.outcome_parts.items()}


def _moment_titles(columns: Sequence[Column], relation: str | None) -> dict[str, str]:
    if relation is None:
        every = _decomposition_titles(decomposition_in(column.info for column in columns))
        return {name: title for name, title in every.items() if any(name in column.rows for column in columns)}
    titles = dict[str, str]()
    for config, labels in ((column.info["config"], labels_in(column.info)) for column in columns):
        table = relation_table(
            relation, section(Relation)(config["relations"][relation], relation), {}, labels.of_variables
        )
        titles |= {name: table.moments[name].title for name in table.reported}
    return titles


def _ever_fewer(titles: Mapping[str, str], columns: Sequence[Column]) -> Iterator[dict[str, str]]:
    """Yields the decomposition's moments: all, then without further effects' correlations, then with fewer shares."""
    own, shown = decomposition_in(column.info for column in columns), dict(titles)
    for dropped in (
        (),
        [name for name in own.headline if name.startswith("corr_") and name not in own.main],
        [name for name in titles if name.startswith("share_")] if "outcome_share_worker" in titles else (),
        [name for name in titles if name.startswith(tuple(_SHARES))],
    ):
        yield (shown := {name: title for name, title in shown.items() if name not in dropped})


def _caption(config: Mapping[str, Any], labels: Labels, relation: str | None, by: str | None) -> str:
    subject = (
        "Variance decomposition" if relation is None else labels.relations.get(relation, f"The relation {relation}")
    )
    return (
        subject if by is None else f"{subject} by {grouping_label(by, read_grouping(config['groups'][by], by), labels)}"
    )


def paper_table(
    columns: Sequence[Column],
    relation: str | None = None,
    by: str | None = None,
    moments: Sequence[str] = (),
    digits: int | None = None,
) -> PaperTable:
    """Lays out these columns of the decomposition or of a relation. By default it shows the moments that fit a page."""
    titles, info = _moment_titles(columns, relation), columns[0].info
    asked = {name: titles[name] for name in moments if name in titles}
    for shown in [asked] if asked else _ever_fewer(titles, columns) if relation is None else [titles]:
        panels = _panels(columns, shown, relation is not None, digits)
        if sum(len(lines) for _, lines in panels) <= _LINES_ON_A_PAGE:
            break
    settings, name = settings_of(columns, relation), table_name(relation, by)
    differing = differing_settings(settings)
    common = {name: value for name, value in settings[0].items() if name not in differing}
    panels = [(heading, lines) for heading, lines in [*panels, ("", [*starmap(Line, differing.items())])] if lines]
    heads = [column.label for column in columns] if columns[1:] else list(ESTIMATE_TITLES.values())
    notes = _notes(columns, common, [line for _, lines in panels[: -1 - bool(differing)] for line in lines])
    caption = _caption(info["config"], labels_in(info), relation, by)
    only = "" if columns[1:] else columns[0].label  # The two heads leave no place for it.
    return PaperTable(name, ": ".join(filter(None, [caption, only])), heads, panels, notes)
