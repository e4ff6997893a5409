"""A first config, guessed from a file's column names."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import polars as pl

from akmboot.config.analysis import RESERVED_COLUMNS
from akmboot.config.schema import FileOptions
from akmboot.errors import DataError
from akmboot.panel.columns import folded
from akmboot.panel.doubts import LARGEST_LOG_WAGE
from akmboot.panel.files import find_files, open_file, partitions
from akmboot.panel.formats.source import Source
from akmboot.panel.notation import Notation
from akmboot.panel.read import reading_files

_ID = "_?(id|ident|identifier|no|nr|num|number|code|key)"
_WAGE = "(wages?|earn(ings)?|pay|salary|income|salaire|lohn|entgelt|brut)"
# For each role, patterns of whole names, the likeliest first.
_NAMES = {
    "worker": (
        f"(id_?)?(worker|person|pers|individual|indiv|employee|player|ident_all)({_ID})?",
        "pis|cpf|nninouv|lopnr|pik|[pwi]id|id|i",
    ),
    "firm": (
        f"(id_?)?(firm|employer|establishment|estab|plant|company|workplace|team)({_ID})?",
        "siren|siret|betnr|cnpj|sein|ein|[fe]id|j",
    ),
    "period": (f"(year|yr|period|jahr|annee|année|anno|ano|año|quarter|month)({_ID})?", "date|time|an|t"),
    "outcome": (f"(log|ln|l)_?(\\w+_)?[rhd]?({_WAGE}|w)", f"(\\w+_)?{_WAGE}(_\\w+)?", "y"),
    "hours": ("hours(_worked)?|nbheur",),
    "age": ("age|âge|alter",),
    "gender": ("female|male|woman|gender|sex|sexe|frau",),
    "occupation": (f"(occupation|occ|pcs|beruf)({_ID})?",),
    "region": (f"(region|zone|state|cz|commuting_zone|province)({_ID})?",),
}
_GLANCE = 10_000


def _guess(role: str, names: Sequence[str]) -> str | None:
    plain = {name: re.sub(r"[ .-]", "_", folded(name)) for name in names}
    return next((name for pattern in _NAMES[role] for name in names if re.fullmatch(pattern, plain[name])), None)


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
    name, hours = found["outcome"], found["hours"]
    if name is None:
        return ["  outcome:   # fill in: the log wage"]
    is_log = re.fullmatch(f"{_NAMES['outcome'][0]}|y", folded(name))
    if is_log or name not in source.names or not _in_levels(source, name):
        return [f"  outcome: {_yaml(name)}   # it should be in logs"]
    wage = f"{_sql(name)} / {_sql(hours)}" if hours and "hour" not in folded(name) else _sql(name)
    return ["  outcome: log_wage", "  derive:", f"    log_wage: {_yaml(f'ln({wage})')}"]


def _is_data(names: Sequence[str]) -> bool:
    """Whether a first line holds numbers, which must not be printed as if they were names."""
    return any(re.fullmatch(r"[-+]?(\d*[.,]\d+|\d{5,})", name) for name in names) or (
        sum(map(str.isdigit, names)) * 2 >= len(names)
    )


def starter_config(location: str) -> str:
    with reading_files():
        source = open_file(find_files([str(Path(location).absolute())])[0], FileOptions(), [])
        names = [
            name for name in dict.fromkeys((*source.names, *partitions(source.path))) if name.isprintable() and name
        ]
        headless = source.gives_text and _is_data(names)
        if headless:
            names = ["worker", "firm", "year", "log_wage"] if len(names) > 3 else ["worker", "firm", "log_wage"]
        found = {role: _guess(role, names) for role in _NAMES}
        outcome = ["  outcome:   # fill in: the log wage"]
        with suppress(DataError):  # `akmboot check` will say what is wrong with the rows.
            outcome = _outcome_lines(source, found)
    period, age = found["period"], found["age"]
    groups = {role: name for role in ("gender", "region", "occupation") if (name := found[role])}
    lines = [
        "# Guessed from the column names: read it through, then try `akmboot check` on it.",
        "# Paths are relative to this file.",
        *([] if headless else [f"# Columns: {', '.join(names)}"]),
        "",
        "data:",
        f"  path: {_yaml(Path(location).as_posix())}",
        *([f"  column_names: [{', '.join(names)}]   # the file has no header: check the order"] if headless else []),
        *(
            f"  {role}: {_yaml(name)}" if (name := found[role]) else f"  {role}:   # fill in: the {role}'s identifier"
            for role in ("worker", "firm")
        ),
        *outcome,
        f"  period: {_yaml(period)}" if period else "  # period: year",
        f"  # where: {_sql(age or 'age')} between 20 and 60",
        "  # main_job: earnings   # keep each worker's best-paid job in each period",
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
        *(f"  {role}: [{_yaml(name)}]" for role, name in groups.items() if name not in RESERVED_COLUMNS),
        "  # market: [zone, occupation]",
        "",
        "# inference: {level: 0.95}   # standard errors and intervals",
        "",
        "report: true   # figures, and report.html",
        "",
        "output:",
        "  dir: results",
    ]
    return "\n".join(lines) + "\n"
