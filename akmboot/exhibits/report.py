"""report.html: one page that needs no other file and no network."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

import polars as pl

from akmboot.exhibits import html
from akmboot.exhibits.compare import columns_of
from akmboot.exhibits.methods import describe_method, describe_relations, name_effects, plural
from akmboot.exhibits.paper import paper_table
from akmboot.results.info import infos_by_model
from akmboot.results.wording import (
    BOUND_NOTE,
    COMPARISON_TITLES,
    ESTIMATE_TITLES,
    FIT_TITLES,
    RULE_TITLES,
    SHARED_TITLE,
    against_label,
    bounds_in,
    describe_relation,
    gradient_title,
    group_labels,
    grouping_label,
    name_bias,
    p_value,
    shown_error,
    twice_the_covariance,
)
from akmboot.spec.analysis import BOUND_COLUMN, INTERVAL_COLUMNS, TOTAL_COLUMN
from akmboot.spec.labels import capital
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject
from akmboot.spec.tables import MomentTable, Tables

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


_TOTAL_NOTE = "A slope's standard error allows for the draw of its clusters, such as firms, besides the noise in wages."
_FEW_GROUPS, _MOST_MOMENTS = 12, 6


class _Figures(NamedTuple):
    of_results: str
    of_checks: str


def _moments(declared: MomentTable, table: pl.DataFrame, subject: Subject, floats: str) -> str:
    def line(row: dict[str, Any]) -> list[Any]:
        values = row["plugin"], row["bias"], html.number(row["corrected"], floats, row.get(BOUND_COLUMN))
        interval = (shown_error(row), row["ci_low"], row["ci_high"]) if subject.inference else ()
        return [declared.moments[row["moment"]].title, *values, html.number(row["mc_se"], ".6f"), *interval]

    header = ["Moment", "Plug-in", "Bias", "Corrected", "Simulation error", *_interval_titles(subject)]
    note = html.paragraph(f"≤ and ≥ mark bounds, and ≈ a bias of unknown sign. {BOUND_NOTE}") * (
        BOUND_COLUMN in table.columns
    )
    note += html.paragraph(_TOTAL_NOTE) * (TOTAL_COLUMN in table.columns)
    return html.table(header, map(line, table.iter_rows(named=True)), floats=floats) + note


def _interval_titles(subject: Subject) -> list[str]:
    return ["Standard error", f"{100 * subject.inference.level:g}% from", "to"] if subject.inference else []


def _relations(tables: Mapping[str, pl.DataFrame], subject: Subject, floats: str) -> str:
    parts = []
    for name, declared in subject.published.items():
        if declared.declared_as and declared.grouping is None:
            described = describe_relation(subject.tables.relations[declared.declared_as], subject)
            label = subject.labels.relations.get(declared.declared_as, declared.declared_as)
            parts.append(f"<p><b>{escape(label)}</b> {escape(described)}</p>")
            if (table := tables[name]).height:
                counts = "{rows:,} rows, {workers:,} workers and {firms:,} firms.".format(**table.row(0, named=True))
                parts += _moments(declared, table, subject, floats), html.paragraph(counts)
            else:
                parts.append(html.paragraph("Suppressed by the disclosure rules."))
    return "".join(parts)


def _decomposition(table: pl.DataFrame, subject: Subject, floats: str) -> str:
    covariance = twice_the_covariance(subject.tables.decomposition.effects)
    return _moments(subject.published["decomposition"], table, subject, floats) + html.paragraph(
        f"y is the outcome less the fitted controls{covariance}. The simulation error "
        "says how much the corrected value would change with another seed. It is not a standard error."
    )


def _stayers(tables: Mapping[str, pl.DataFrame], subject: Subject, floats: str) -> str:
    titles = subject.tables.decomposition.titles | SHARED_TITLE
    rows = ((titles[name], *values) for name, *values in tables["stayers"].iter_rows())
    rules = [RULE_TITLES[name] for name in tables["stayers"].columns[1:]]
    header = ["Rows in the match", "Covariance", "Standard error", "Movers' matches", "Stayers"]
    return "".join(
        [
            "<p>What a stayer's errors share cannot be told from the worker's effect. Movers' matches show how much "
            "the errors of one job share, and stayers' own rows show the part that fades. No interval allows for "
            f"another column than that of this run's <code>errors.stayers: {subject.model.errors.stayers}</code>.</p>",
            html.table(["Moment", *rules], rows, floats=floats),
            html.table(header, tables["stayers_by_length"].iter_rows(), floats=floats),
            html.paragraph(
                "The covariance between two errors of one mover's match, by the length of the match. If it falls with "
                "the length, errors fade within a job, for which the rule allows if data.period is set. "
                "These standard errors are rough: they take different workers' estimates to be independent."
            ),
        ]
    )


def _differences(table: pl.DataFrame, subject: Subject, declared: Tables, floats: str) -> str:
    parts, header = list[str](), ["Moment", "Plug-in", "Corrected", *_interval_titles(subject), "p-value"]
    for (name, first, second), own in table.group_by("difference", "first", "second", maintain_order=True):
        moments, rows = declared[subject.differences[str(name)].table].moments, []
        for row in own.iter_rows(named=True):
            values = row["plugin"], html.number(row["corrected"], floats, row.get(BOUND_COLUMN))
            rows.append(
                [moments[row["moment"]].title, *values, *map(row.get, INTERVAL_COLUMNS), p_value(row["p_value"])]
            )
        sides = (subject.labels.models.get(str(side), str(side)) for side in (first, second))
        parts += (
            f"<p><b>{escape(str(name))}</b>: {escape(' less '.join(sides))}</p>",
            html.table(header, rows, floats=floats),
        )
    return "".join(parts)


def _inference(tables: Mapping[str, pl.DataFrame], subject: Subject, info: Mapping[str, Any], floats: str) -> str:
    if subject.inference is None:
        return ""
    shares = info["diagnostics"]["inference"]["eigenvalue_share"]
    titles = subject.tables.decomposition.titles
    parts = bool(shares) * [
        html.table(["Moment", "Eigenvalue share"], ((titles[name], share) for name, share in shares.items())),
        html.paragraph(
            "The intervals allow for the noise in wages, for the workers and firms at hand. Where the top eigenvalue's "
            "share is above 0.1, a bottleneck makes estimates skewed, and an interval allows for that or is empty."
        ),
    ]
    if subject.without_intervals:
        parts.append(html.paragraph(f"This model has no intervals. {subject.without_intervals}"))
    if "projections" in tables:
        header = ["Projection", "Effect", "Term", "Coefficient", "Standard error", "p-value", "Rows"]
        shown = tables["projections"]["projection", "effect", "label", "coefficient", TOTAL_COLUMN, "p_value", "rows"]
        digits = f"#.{subject.disclosure.significant_digits or 3}g"  # A coefficient can have any scale.
        parts.append(html.table(header, ((*own, p_value(p), rows) for *own, p, rows in shown.iter_rows()), 3, digits))
        parts.append(html.paragraph(_TOTAL_NOTE))
    if "tests" in tables:
        header = ["Test", "By", "Statistic", "Restrictions", "Degrees of freedom", "p-value"]
        rows = (
            (name.replace("_", " ").capitalize(), by and subject.labels.column(by), *rest, p_value(p))
            for name, by, *rest, p in tables["tests"].iter_rows()
        )
        parts.append(html.table(header, rows, 2, floats))
    return "".join(parts)


def _gradients(table: pl.DataFrame, subject: Subject, floats: str) -> str:
    parts, more = [], {"noise_se": "From noise alone"} if subject.inference else {}
    for own in table.partition_by("gradient", maintain_order=True):
        first, rows = own.row(0, named=True), []
        for row in own.iter_rows(named=True):
            names = against_label(row["against"], subject.labels), ESTIMATE_TITLES[row["estimate"]]
            slope = html.number(row["slope"], floats, row.get(BOUND_COLUMN))
            rows.append((*names, slope, shown_error(row), p_value(row["p_value"]), row["groups"], *map(row.get, more)))
        title = gradient_title(subject.gradients[first["gradient"]], subject.tables)
        by = grouping_label(first["grouping"], subject.tables.groups[first["grouping"]], subject.labels)
        parts += [
            f"<p>{escape(title)} across the groups by {escape(by)}:</p>",
            html.table(
                ["Against", "Estimate", "Slope", "Standard error", "p-value", "Groups", *more.values()], rows, 2, floats
            ),
            html.paragraph(
                f"Groups left out, in turn: {first['dropped_workers']:,} for too few workers, "
                f"{first['dropped_firms']:,} for too few firms, {first['dropped_missing']:,} for a missing value, "
                f"and {first['dropped_correlation']:,} for a corrected correlation out of range."
                + " The corrected slope's standard error takes the groups as a sample from many, and allows for the "
                "noise in wages. The last column has that noise alone, and is for these very groups." * bool(more)
            ),
        ]
    return "".join(parts)


def _is_of_a_check(picture: tuple[str, str, bytes]) -> bool:
    return picture[0].startswith("figure_check_")


def _figure(number: int, name: str, caption: str, picture: bytes) -> str:
    image = f'<img alt="Figure {number}" src="data:image/png;base64,{base64.b64encode(picture).decode()}">'
    text = f"<b>Figure {number}.</b> {escape(caption)} Files: {escape(name)}.pdf, .png and .csv."
    return f'<figure><div class="scroll">{image}</div><figcaption>{text}</figcaption></figure>'


def _small_grouping(declared: MomentTable, table: pl.DataFrame, subject: Subject, floats: str) -> str:
    """Returns two lines for each group. A relation shows its slopes if it has any, and else its first moments."""
    slopes = [name for name in declared.reported if name.startswith("slope_") or name == "r2"]
    moments = (
        (slopes or declared.reported)[:_MOST_MOMENTS] if declared.declared_as else subject.tables.decomposition.main
    )
    keys, step, marks, rows = declared.keys, len(declared.reported), bounds_in(table), []
    for group, label in enumerate(group_labels(table.gather_every(step), keys, subject.labels)):
        lines = [table.row(group * step + declared.reported.index(name), named=True) for name in moments]
        corrected = (html.number(own["corrected"], floats, None if marks is None else own[marks.name]) for own in lines)
        rows.append([label, ESTIMATE_TITLES["corrected"], *corrected, lines[0]["workers"], lines[0]["firms"]])
        if subject.inference and any(errors := list(map(shown_error, lines))):
            rows.append(["", "", *("" if error is None else f"({error:{floats}})" for error in errors), "", ""])
        rows.append(["", ESTIMATE_TITLES["plugin"], *(own["plugin"] for own in lines), "", ""])
    title = f"By {grouping_label(declared.grouping or '', keys, subject.labels)}"
    title += (
        f": {subject.labels.relations.get(declared.declared_as, declared.declared_as)}" if declared.declared_as else ""
    )
    header = ["Group", "", *(declared.moments[name].title for name in moments), "Workers", "Firms"]
    return f"<p><b>{escape(title)}</b></p>{html.table(header, rows, 2, floats)}"


def _groupings(tables: Mapping[str, pl.DataFrame], subject: Subject, suppressed: Mapping[str, int], floats: str) -> str:
    grouped = [table for table in subject.published.values() if table.grouping]
    shown = {table.name: tables[table.name].height // len(table.reported) for table in grouped}
    small = [
        _small_grouping(own, tables[own.name], subject, floats) for own in grouped if 0 < shown[own.name] <= _FEW_GROUPS
    ]
    shown |= {"controls": tables["controls"].height} if "controls" in suppressed else {}
    header = ["Table", "Groups", *["Suppressed"] * bool(suppressed)]
    note = (
        "Standard errors are in parentheses. " * bool(small and subject.inference)
        + "These files have all of the moments:"
    )
    listed = html.table(header, ((name, count, suppressed.get(name))[: len(header)] for name, count in shown.items()))
    return "".join([*small, html.paragraph(note), listed])


def _checks(tables: Mapping[str, pl.DataFrame], floats: str) -> str:
    """Returns the two tables of checks that are short. The figures show the others."""
    parts = list[str]()
    if (symmetry := tables.get("check_symmetry")) is not None:
        header = ["Quartiles", "Up", "Down", "Mean gain", "Predicted", "Excess", "Standard error", "Moves"]
        names = (
            f"{low} and {high}" if low != high else f"Within {low}" if low else "All"
            for low, high, *_ in symmetry.rows()
        )
        rows = ((name, *rest) for name, rest in zip(names, symmetry.drop("low", "high").rows(), strict=True))
        parts += (
            html.table(header, rows, floats=floats),
            html.paragraph(
                "The change in the outcome on moving up between two quartiles of coworker wages, and on moving down. "
                "Their mean is zero if gains and losses are symmetric. The excess is that mean less what the firm "
                "effects predict."
            ),
        )
    if (fit := tables.get("check_fit")) is not None:
        header = ["Model", *(FIT_TITLES[name] for name in fit.columns[1:5]), "Degrees of freedom"]
        parts.append(
            html.table(header, ((FIT_TITLES[name], *rest) for name, *rest in fit.drop("rows").rows()), floats=floats)
        )
    return "".join(parts)


def _diagnostics(info: Mapping[str, Any]) -> str:
    diagnostics = info["diagnostics"]
    errors, solver, movers = diagnostics["errors"], diagnostics["solver"], diagnostics["movers_per_firm"]
    spreads = {"Movers per firm": movers, "Movers' leverages": (errors["leverages"] or {}).get("percentiles")}
    rows = [(name, *spread.values()) for name, spread in spreads.items() if spread]
    facts = [
        f"{share:.1%} of {who}' rows are of workers who lie wholly in one cluster."
        for who, share in (errors["fallback_share"] or {}).items()
        if share is not None
    ]
    facts += [] if errors["leverages"] else ["This estimator of the errors uses no leverages."]
    facts.append(
        f"The solver takes {solver['draws_iterations']:,} iterations for a draw, in {solver['draws_precision']} "
        f"(preconditioner: {solver['preconditioner']}). Bottlenecks in the graph of moves raise that number."
    )
    why = (
        "A firm's effect is learnt from its movers alone, so the bias is large where they are few. Leverages are "
        "summed over the rows of a match that are left out together; near 1, some effect rests almost wholly on them."
    )
    table = html.table(["Percentile", *(f"{rank}th" for rank in movers)], rows, floats=".2f")
    return f"<p>{why}</p>{table}{html.items(facts, 'facts')}"


def _gaps(table: pl.DataFrame, floats: str) -> str:
    rows = ((name, part.replace("_", " ").capitalize(), *rest) for name, part, *rest in table[:, :4].iter_rows())
    return html.table(["Gap", "Part", "Estimate", "Standard error"], rows, 2, floats) + html.paragraph(
        "Each sorting part and the bargaining part below it add up to the gap. The premiums, the gap and the "
        "bargaining parts rest on the choice of the firms that pay no premium; the sorting parts do not."
    )


def _comparisons(table: pl.DataFrame, titles: Mapping[str, str], floats: str) -> str:
    rows = ((COMPARISON_TITLES[name], titles[moment], *rest) for name, moment, *rest in table.iter_rows())
    return html.table(["Estimator", "Moment", "Estimate", "Rows", "Workers", "Firms"], rows, 2, floats)


def _sections(
    subject: Subject, tables: Mapping[str, pl.DataFrame], figures: _Figures, info: Mapping[str, Any], plan: Plan
) -> dict[str, Any]:
    """Returns the content of each section for a model or for what is across models, or nothing where it has none."""
    digits, is_model = subject.disclosure.significant_digits, subject.name is not None
    floats, suppressed = f"#.{digits}g" if digits else ".4f", info["diagnostics"]["suppressed"]
    has_groups = any(table.grouping for table in subject.published.values()) or (is_model and suppressed)
    steps = ["Step", "Rows", "Workers", "Firms", "Movers", "Outcome's mean", "Variance"]
    if is_model:
        methods = describe_method(subject, plan, info, tables["sample"].row(-1, named=True))
    else:
        methods = " ".join(describe_relations(subject, plan))
    return {
        "Decomposition": is_model and _decomposition(tables["decomposition"], subject, floats),
        "Stayers": "stayers" in tables and _stayers(tables, subject, floats),
        "Comparisons": "comparisons" in tables
        and _comparisons(tables["comparisons"], subject.tables.decomposition.titles, floats),
        "Relations": _relations(tables, subject, floats),
        "Differences": "differences" in tables
        and _differences(tables["differences"], subject, plan.all_tables, floats),
        "Gaps": "gaps" in tables and _gaps(tables["gaps"], floats),
        "Inference": is_model and _inference(tables, subject, info, floats),
        "Figures": figures.of_results,
        "Gradients": "gradients" in tables and _gradients(tables["gradients"], subject, floats),
        "Groups": has_groups and _groupings(tables, subject, suppressed, floats),
        "Checks": figures.of_checks + _checks(tables, floats),
        "Sample": is_model
        and html.table(steps, tables["sample"].iter_rows(), floats=floats)
        + html.paragraph("What is left after each step. The last is the estimation sample."),
        "Diagnostics": is_model and subject.model.design.has_firms and _diagnostics(info),
        "Methods": methods and f"<p>{escape(methods)}</p>",
    }


def write_report(
    tables: Mapping[str, pl.DataFrame],
    by_subject: Mapping[str | None, Mapping[str, pl.DataFrame]],
    pictures: Sequence[tuple[str, str, bytes]],
    info: Mapping[str, Any],
    plan: Plan,
) -> bytes:
    """`tables` are those of the result folder. `pictures` are each figure's name, caption and PNG."""
    config, split = plan.config, plan.all_tables.decomposition
    assert config.report is not None
    by_kind, labels = ["", ""], config.labels
    for number, picture in enumerate(sorted(pictures, key=_is_of_a_check), 1):
        by_kind[_is_of_a_check(picture)] += _figure(number, *picture)
    sections = {"Warnings": info["warnings"] and html.items(info["warnings"], "warnings")}
    if named := [name for name, subject in plan.models.items() if subject.label]:
        main, summary = plan.across, f"the models {', '.join(labels.models.get(name, name) for name in named)}"
        sections["Models"] = html.paper(paper_table(columns_of("", info, tables, None, None)))
    else:
        main, counts = plan.first, tables["sample"].row(-1, named=True)
        summary = f"{counts['rows']:,} rows of {counts['workers']:,} {plural('worker', labels)}"
        summary += f" at {counts['firms']:,} {plural('firm', labels)}" if "firm" in split.effects else ""
    sections |= _sections(main, by_subject.get(main.name, {}), _Figures(*by_kind), info, plan)
    for name in named:
        parts = _sections(plan.models[name], by_subject[name], _Figures("", ""), infos_by_model(info)[name], plan)
        heading = f"Model {name}: {labels.models[name]}" if name in labels.models else f"Model {name}"
        sections[heading] = "".join(f"<h3>{title}</h3>{content}" for title, content in parts.items() if content)
    names, title = [name for name, content in sections.items() if content], escape(config.report.title)
    outcomes = " and ".join(dict.fromkeys(labels.column(subject.model.outcome) for subject in plan.models.values()))
    bias = name_bias("firm" in split.effects)
    anchors = {name: escape(name.lower().replace(" ", "-")) for name in names}
    page = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">',
        f"<title>{title}</title><style>{files(__package__).joinpath('report.css').read_text('utf-8')}</style></head>",
        f"<body><h1>{title}</h1>",
        html.paragraph(f"{capital(name_effects(split))} in {outcomes}, corrected for {bias}: {summary}."),
        "<nav>" + "".join(f'<a href="#{anchors[name]}">{escape(name)}</a>' for name in names) + "</nav>",
        *(f'<section id="{anchors[name]}"><h2>{escape(name)}</h2>{sections[name]}</section>' for name in names),
        "</body></html>\n",
    ]
    return "\n".join(page).encode()
