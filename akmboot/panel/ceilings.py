"""Top-coded wages: the rows that the config marks, and the search for piles at a ceiling that it does not mark.

A *pile* is a narrow band of one period's outcomes that holds far more workers than the bands below it. Round wages and
pay scales make piles too. One is taken for a ceiling if almost nobody is above it, or if its own workers never are.
"""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.encode import as_floats, cleaned
from akmboot.columns.frame import Frame
from akmboot.columns.table import Table
from akmboot.errors import DataError
from akmboot.formulas.formula import Formula
from akmboot.kernels.jit import Flags, Ints
from akmboot.panel.panel import Panel
from akmboot.panel.roles import WAGE, plain_name
from akmboot.read.wanted import Columns
from akmboot.runtime.messages import Messages
from akmboot.runtime.threads import for_each
from akmboot.spec.data import DOUBTS
from akmboot.spec.model import Model
from akmboot.spec.top_coding import IS_CENSORED, TopCoding

_GLANCE = 100_000
_BANDS_IN_A_QUARTILE_RANGE, _NEIGHBOURS, _LEAST_BANDS = 50, 7, 30
_LEAST_WORKERS, _LEAST_SHARE, _LEAST_EXPECTED = 20, 0.01, 30


def mark_censored(table: Table, condition: Formula, doubts: Doubts) -> Table:
    """Returns the table with a column that is true in the censored rows, and null where the condition is unknown."""
    verdict = condition.judge(table, doubts)
    marks = pl.Series(IS_CENSORED, verdict.holds).scatter(np.flatnonzero(verdict.is_unknown), None)
    return replace(table, frame=table.frame.with_columns(marks))


def check_censored(panel: Panel, frame: Frame, options: TopCoding, messages: Messages) -> None:
    """Stops unless each of a model's rows is known to be censored or not, and some are not."""

    def counts(usable: Flags, marks: pl.Series) -> tuple[int, int]:
        own = marks.filter(usable)
        return own.null_count(), int(own.sum())

    unknown, censored = np.sum(for_each(counts, panel.usable, frame.parts[IS_CENSORED]), axis=0)
    if unknown:
        raise DataError(
            f"A missing value leaves {IS_CENSORED} unknown in {messages.count(unknown)} rows.",
            "Give them a ceiling, or leave them out with data.where. If none applies to them, add & !missing(ceiling).",
        )
    for name in options.covariates:
        if any(
            for_each(
                lambda usable, own: np.isnan(as_floats(cleaned(own))[usable]).any(), panel.usable, frame.parts[name]
            )
        ):
            raise DataError(
                f"The covariate '{name}' of data.top_coded is missing in some rows.",
                f"Fill them in, as with coalesce({name}, 0) and a second covariate for missing({name}).",
            )
    if censored == panel.steps[-1].rows:
        raise DataError(
            f"Every row meets {IS_CENSORED}.", "It must mark the rows at the ceiling, as pay >= ceiling does."
        )
    if not censored:
        messages.warn(f"No row meets {IS_CENSORED}, so nothing is imputed.")


def _some_careers(panel: Panel, frame: Frame, names: dict[str, str]) -> pl.DataFrame:
    """Returns these columns under their keys, for all usable rows of evenly spaced workers."""
    step = panel.steps[-1].rows // _GLANCE + 1
    is_chosen = np.zeros(panel.worker.count + 1, np.bool_)
    is_chosen[: panel.worker.count : step] = True

    def of_part(usable: Flags, worker: Ints, *columns: pl.Series) -> pl.DataFrame:
        rows = np.flatnonzero(is_chosen[worker] & usable)
        return pl.DataFrame(
            {"worker": worker[rows]} | {key: own.gather(rows) for key, own in zip(names, columns, strict=True)}
        )

    return pl.concat(for_each(of_part, panel.usable, panel.worker.parts, *(frame.parts[own] for own in names.values())))


def _bands(rows: pl.DataFrame) -> pl.DataFrame:
    """Returns each period's bands from the top down, and which of them are piles."""
    bands = rows.group_by("period", "band").agg(pl.len(), workers=pl.n_unique("worker"), middle=pl.first("middle"))
    count = pl.col("len").cast(pl.Int64)
    below = count.shift(-_NEIGHBOURS).rolling_quantile(0.3, window_size=_NEIGHBOURS, min_samples=1).over("period")
    is_fine = pl.len().over("period") > _LEAST_BANDS  # An outcome with few values has piles everywhere.
    return (
        bands.sort("band", descending=True)
        .with_columns(usual=below, above=(count.cum_sum() - count).over("period"), all=count.sum().over("period"))
        .with_columns(
            is_pile=is_fine
            & (pl.col("workers") >= _LEAST_WORKERS)
            & (count > 2 * pl.col("usual") + 4 * pl.col("usual").sqrt()),
            excess=count - pl.col("usual"),
        )
        .with_columns(pl.col("is_pile").fill_null(False))
    )


def _never_rise_above(piles: pl.DataFrame, rows: pl.DataFrame) -> bool:
    """Says whether these piles' workers are above them in other periods far less often than workers just above are.

    Rows in any pile are not compared, and values are measured from their period's median.
    """
    free = rows.filter(~pl.col("is_pile"))

    def rises(chosen: pl.DataFrame) -> pl.Series:
        own = chosen.group_by("worker").agg(pl.all().sort_by("level", "period").first())
        pairs = own.select("worker", mark="level", marks_row="row").join(free, on="worker")
        others = pairs.filter(pl.col("row") != pl.col("marks_row"))
        return others.group_by("worker").agg(rises=(pl.col("level") > pl.col("mark") + 1).any())["rises"]

    places = piles.select("period", "band")
    just_above = pl.concat(places.with_columns(pl.col("band") + step) for step in range(2, _NEIGHBOURS + 2))
    in_piles, controls = (
        rises(among.join(chosen, on=["period", "band"], how="semi"))
        for among, chosen in ((rows, places), (free, just_above))
    )
    expected = len(in_piles) * controls.sum() / (len(controls) + _LEAST_WORKERS)
    return bool(expected >= _LEAST_EXPECTED and in_piles.sum() < expected / 3)


def share_at_ceilings(rows: pl.DataFrame) -> float:
    """Returns the share of rows that are piled up at ceilings. They have a `worker`, a `period` and a `value`."""
    rows = rows.filter(pl.col("value").is_finite())
    low, high = np.quantile(rows["value"], [0.25, 0.75]) if rows.height else (0.0, 0.0)
    if low == high:
        return 0.0
    rows = rows.select(
        "worker",
        pl.col("period").rank("dense").fill_null(0),
        scaled=pl.col("value") * (_BANDS_IN_A_QUARTILE_RANGE / (high - low)),
    )
    rows = rows.with_columns(band=pl.col("scaled").round(), middle=pl.median("scaled").over("period"))
    bands = _bands(rows)
    piles = bands.filter("is_pile")
    upper = piles.filter(pl.col("band") >= pl.col("middle") - 1)
    if not upper.height:
        return 0.0
    is_heaped = piles.height - upper.height > 2 * bands["period"].n_unique()  # The lower half has piles, too.
    # A few rows can lie above a ceiling, from bonuses or mistakes.
    at_top = upper.filter(
        pl.col("above") < pl.col("len") / 2, pl.col("len") >= is_heaped * _LEAST_SHARE * pl.col("all")
    )
    rows = rows.join(bands["period", "band", "is_pile"], on=["period", "band"]).with_row_index("row")
    rows = rows.with_columns(level=pl.col("scaled") - pl.col("middle"))
    largest = upper.filter(pl.col("excess") == pl.max("excess").over("period"))
    if (at_top.height and not is_heaped) or _never_rise_above(upper, rows):
        ceilings = upper
    else:
        ceilings = pl.concat([at_top, largest]).unique() if _never_rise_above(largest, rows) else at_top
    by_period = ceilings.group_by("period").agg(share=pl.sum("excess") / pl.first("all"))["share"]
    return float(ceilings["excess"].sum() / rows.height) if (by_period >= _LEAST_SHARE).any() else 0.0


def doubt_ceilings(panel: Panel, frame: Frame, model: Model, columns: Columns, doubts: Doubts) -> bool:
    """Stops if a model's wages pile up at ceilings in unmarked rows. If that is accepted, it says whether they do.

    Dividing by hours spreads a pile out, so it also looks at the wage from which the outcome is derived.
    """
    if {*DOUBTS} <= {*doubts.accepted}:
        return False
    sources = (name for name in columns.origins([model.outcome]) - columns.derive.keys() - {model.outcome})
    wages = [name for name in sources if re.search(WAGE, plain_name(name)) and frame.dtype(name).is_numeric()]
    names = {"outcome": model.outcome, **({"wage": wages[0]} if len(wages) == 1 else {})}
    marks = {"period": model.period, "is_marked": model.top_coding and IS_CENSORED}
    rows = _some_careers(panel, frame, names | {key: name for key, name in marks.items() if name})
    rows = rows if model.period else rows.with_columns(period=0)
    n_rows, rows = rows.height, rows.filter(~pl.col("is_marked")) if model.top_coding else rows
    for key, name in names.items():
        value = pl.col(key).cast(pl.Float64)
        if share := share_at_ceilings(rows.select("worker", "period", value=value.log() if key == "wage" else value)):
            doubts.stop(
                "top_coded",
                f"About {share * rows.height / n_rows:.1%} of the values of '{name}' sit at a ceiling, "
                f"as top-coded wages do{f', and {IS_CENSORED} does not mark them' * bool(model.top_coding)}. "
                "That makes the effects' variances too small, and the correction does not undo it.",
                "To impute them, mark them all as in data.top_coded: {where: pay >= ceiling}.",
            )
            return True
    return False
