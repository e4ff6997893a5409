"""A first config, guessed from a file's columns."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import polars as pl

from akmboot.columns.notation import Notation
from akmboot.errors import DataError
from akmboot.panel.notes import LARGEST_LOG_WAGE
from akmboot.panel.roles import LOG_WAGE, PER_HOUR_OR_DAY, guess_roles, plain_name
from akmboot.read.files import open_file
from akmboot.read.formats.source import Source
from akmboot.read.search import find_files, reading_files
from akmboot.read.wanted import folded
from akmboot.spec.files import FileSet

_GLANCE = 10_000


def _yaml(text: str) -> str:
    is_plain = re.fullmatch(r"\w[\w./()]*( [\w./()]+)*", text) and text.lower() != "null"
    return text if is_plain else "'" + text.replace("'", "''") + "'"


def _sql(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) else '"' + name.replace('"', '""') + '"'


def _in_levels(source: Source, name: str) -> bool:
    """By the first values, in the first notation that reads them."""
    cells = next(source.read([source.names.index(name)], _GLANCE)).to_series().head(_GLANCE)
    readings = [cells.cast(pl.String).str.strip_chars()]
    if source.gives_text:
        readings = [notation.plain(readings[0]) for notation in Notation.allowed(source.options)]
    values = min(readings, key=pl.Series.null_count).cast(pl.Float64, strict=False)
    return (values > LARGEST_LOG_WAGE).sum() > 0.05 * values.count()


def _outcome_lines(source: Source, found: dict[str, str | None]) -> list[str]:
    name, hours, are_spells = (
        found["outcome"],
        found["hours"],
        found["start"] and found["end"] and found["period"] not in source.names,
    )
    if name is None:
        return ["  outcome:   # fill in: the log wage"]
    is_log = re.fullmatch(f"{LOG_WAGE}|y", plain_name(name))
    if is_log or name not in source.names or not _in_levels(source, name):
        return [f"  outcome: {_yaml(name)}   # it should be in logs"]
    is_rate = re.search(PER_HOUR_OR_DAY, f"{plain_name(name)} {plain_name(source.label(source.names.index(name)))}")
    if is_rate or hours:
        wage = _sql(name) if is_rate or not hours else f"{_sql(name)} / {_sql(hours)}"
        return ["  outcome: log_wage", "  derive:", f"    log_wage: {_yaml(f'ln({wage})')}"]
    if are_spells:  # Either guess would run, and one of them gives nonsense.
        daily = _yaml(f"ln({_sql(name)} / spell_days)")
        choices = f"{daily} for pay over the whole spell, or {_yaml(f'ln({_sql(name)})')} for a rate"
        return ["  outcome: log_wage", "  derive:", f"    log_wage:   # fill in: {choices}"]
    wage = f"{_yaml(f'ln({_sql(name)})')}   # if this is total pay, divide it by the days or hours worked"
    return ["  outcome: log_wage", "  derive:", f"    log_wage: {wage}"]


def _is_data(names: Sequence[str]) -> bool:
    """Whether a first line holds numbers, which must not be printed as if they were names."""
    return any(re.fullmatch(r"[-+]?(\d*[.,]\d+|\d{5,})", name) for name in names) or (
        sum(map(str.isdigit, names)) * 2 >= len(names)
    )


def _with_year(location: str) -> str:
    """Returns the pattern for all yearly files, if this is one of several whose names differ only in a year."""
    path = Path(location)
    if path.is_file() and len(parts := re.split(r"(?<!\d)(?:19|20)\d\d(?!\d)", path.name)) == 2:
        fits = re.compile(r"(19|20)\d\d".join(map(re.escape, parts))).fullmatch
        if sum(bool(fits(other.name)) for other in path.parent.iterdir()) > 1:
            return str(path.with_name("{year}".join(parts)))
    return location


def _renames(found: dict[str, str | None], later_names: Sequence[str]) -> list[str]:
    """Returns the entries of `rename` for the columns that have other names in a later file."""
    later, known = guess_roles(later_names, {}), set(map(folded, later_names))
    return [
        f"{_yaml(new)}: {_yaml(name)}"
        for role, name in found.items()
        if name and folded(name) not in known and (new := later[role])
    ]


def starter_config(location: str) -> str:
    location = _with_year(location)
    with reading_files():
        first, *others = find_files(FileSet(path=(str(Path(location).absolute()),)))
        source = open_file(first.path, first.options, [])
        names = [name for name in dict.fromkeys((*source.names, *first.from_path)) if name.isprintable() and name]
        headless = source.gives_text and _is_data(names)
        if headless:
            names = ["worker", "firm", "year", "log_wage"] if len(names) > 3 else ["worker", "firm", "log_wage"]
        labels = {}
        with suppress(DataError):  # Labels in an unknown encoding are no reason to stop.
            labels = {name: source.label(place) for place, name in enumerate(source.names) if name in names}
        found = guess_roles(names, labels)
        renames = (
            _renames(found, open_file(others[-1].path, first.options, []).names) if others and not headless else []
        )
        outcome = ["  outcome:   # fill in: the log wage"]
        with suppress(DataError):  # `akmboot check` will say what is wrong with the rows.
            outcome = _outcome_lines(source, found)
    period, age, spells = found["period"], found["age"], []
    if (start := found["start"]) and (end := found["end"]):
        keys = f"spells: {{start: {_yaml(_sql(start))}, end: {_yaml(_sql(end))}}}"
        is_split = period in source.names  # A file that has a period may have been split already.
        spells, period = [f"  {'# ' * is_split}{keys}   # makes a row for each year, with its days"], period or "year"
    groups = {role: name for role in ("gender", "region", "occupation") if (name := found[role])}
    lines = [
        "# Guessed from the columns' names and labels: read it through, then try `akmboot check` on it.",
        "# Paths are relative to this file.",
        *([] if headless else [f"# Columns: {', '.join(names)}"]),
        "",
        "data:",
        f"  path: {_yaml(Path(location).as_posix())}",
        *([f"  rename: {{{', '.join(renames)}}}   # their names in the last file"] if renames else []),
        *([f"  column_names: [{', '.join(names)}]   # the file has no header: check the order"] if headless else []),
        *(
            f"  {role}: {_yaml(name)}" if (name := found[role]) else f"  {role}:   # fill in: the {role}'s identifier"
            for role in ("worker", "firm")
        ),
        *outcome,
        f"  period: {_yaml(period)}" if period else "  # period: year",
        *spells,
        f"  # join: [{{path: cpi.csv, by: [{_yaml(period or 'year')}]}}]   # other files' columns, as by merge m:1",
        f"  # top_coded: {{where: {_sql(found['outcome'] or 'pay')} >= 0.99 * ceiling}}   # imputes wages at a ceiling",
        f"  # where: {_sql(age or 'age')} between 20 and 60",
        f"  # main_job: {'days' if spells else 'earnings'}   # keeps each worker's largest job in each period",
        "",
        "controls:",
        f"  categorical: [{_yaml(period)}]" if period else "  # categorical: [year]",
        f"  {'' if age else '# '}polynomial: [{{column: {_yaml(age or 'age')}, degree: 3, flat_at: 40}}]",
        "",
        "errors:",
        "  estimator: leave_out   # or homoscedastic, hc0, hc1, hc2, wild_block",
        "  cluster: match   # or observation, worker, or a list of columns",
        "",
        "# Each grouping gets its own table, corrected from the same draws.",
        "groups:",
        *(f"  {role}: [{_yaml(name)}]" for role, name in groups.items()),
        "  # market: [zone, occupation]",
        "",
        "# inference: {level: 0.95}   # standard errors and intervals",
        "# checks: true   # the event study of movers, residuals, fit and thinning",
        "",
        "report: true   # figures, and report.html",
        "",
        "output:",
        "  dir: results",
        "  # stata: true   # also write the tables as .dta",
    ]
    return "\n".join(lines) + "\n"
