"""Top-coded wages: the rows that the config marks, and the search for piles at a ceiling that it does not mark.

A *pile* is a narrow band of one period's outcomes that holds far more jobs than the bands below it. Round wages and
pay scales make piles too. One is taken for a ceiling if almost nobody is above it, or if its own jobs never are.
"""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from akmboot.columns.accept import Doubts
from akmboot.columns.encode import as_floats, cleaned
from akmboot.columns.frame import Frame
from akmboot.columns.table import Table
from akmboot.errors import ConfigError, DataError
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

_GLANCE, _MOST_CENSORED = 100_000, 0.5
_BANDS_IN_A_QUARTILE_RANGE = (50, 400)
_NEIGHBOURS, _LEAST_BANDS = 7, 30
_LEAST_JOBS, _LEAST_SHARE, _LEAST_RATE, _LEAST_EXPECTED = 20, 0.01, 0.2, 40
_MARK_ALL = "To impute them, mark them all, with room for rounding: data.top_coded: {where: pay >= 0.99 * ceiling}."
_NAME_OUTCOME = "To impute them, list all censored outcomes in data.top_coded.outcomes."


def mark_censored(table: Table, condition: Formula, doubts: Doubts) -> Table:
    """Returns the table with a column that is true in the censored rows, and null where the condition is unknown."""
    verdict = condition.judge(table, doubts)
    marks = pl.Series(IS_CENSORED, verdict.holds).scatter(np.flatnonzero(verdict.is_unknown), None)
    return replace(table, frame=table.frame.with_columns(marks))


def _wages_behind(outcome: str, columns: Columns) -> set[str]:
    """Returns the files' columns from which the outcome is derived, and that are named like a wage."""
    sources = columns.origins([outcome]) - columns.derive.keys() - {outcome}
    return {name for name in sources if re.search(WAGE, plain_name(name))}


def _refuse_censored_covariates(model: Model, options: TopCoding, columns: Columns) -> None:
    """Such a covariate predicts the censored value, and so pulls the draws back to the ceiling."""
    assert columns.top_coded is not None
    compared = columns.origins([model.outcome]) & columns.origins(columns.top_coded.columns)
    censored = {model.outcome, *_wages_behind(model.outcome, columns), *compared}
    censored -= {*model.design.identifier_columns, *model.design.control_columns, model.period}
    for name in (name for name in (*options.covariates, *options.by) if censored & columns.origins([name])):
        raise ConfigError(
            f"data.top_coded uses '{name}', which is made from the censored wage and would undo the imputation.",
            "Leave it out. Both methods use the worker's and the firm's other wages by themselves.",
        )


def check_censored(
    panel: Panel, frame: Frame, model: Model, columns: Columns, doubts: Doubts, messages: Messages
) -> None:
    """Stops unless each of a model's rows is known to be censored or not, and most are not."""
    if (options := model.top_coding) is None:
        return
    _refuse_censored_covariates(model, options, columns)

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
    if (share := censored / panel.steps[-1].rows) > _MOST_CENSORED:
        doubts.stop(
            "top_coded",
            f"{share:.0%} of the rows meet {IS_CENSORED}, so the results would rest mostly on imputed wages.",
            "It must mark the rows at the ceiling, as pay >= ceiling does.",
        )
    if not censored:
        messages.warn(f"No row meets {IS_CENSORED}, so nothing is imputed.")


def _some_careers(panel: Panel, frame: Frame, names: dict[str, str]) -> pl.DataFrame:
    """Returns these columns under their keys, and the `job`, for all usable rows of evenly spaced workers."""
    step = panel.steps[-1].rows // _GLANCE + 1
    is_chosen = np.zeros(panel.worker.count + 1, np.bool_)
    is_chosen[: panel.worker.count : step] = True

    def of_part(usable: Flags, worker: Ints, firm: Ints, *columns: pl.Series) -> pl.DataFrame:
        rows = np.flatnonzero(is_chosen[worker] & usable)
        employer = firm[rows] if panel.employer is None else panel.employer[firm[rows]]
        job = worker[rows].astype(np.int64) * panel.firm.count + employer
        return pl.DataFrame({"job": job} | {key: own.gather(rows) for key, own in zip(names, columns, strict=True)})

    columns = (frame.parts[own] for own in names.values())
    return pl.concat(for_each(of_part, panel.usable, panel.worker.parts, panel.firm.parts, *columns))


def _bands(rows: pl.DataFrame) -> pl.DataFrame:
    """Returns each period's bands, and which of them are piles."""
    bands = rows.group_by("period", "band").agg(pl.len(), jobs=pl.n_unique("job"), middle=pl.first("middle"))
    count = pl.col("len").cast(pl.Int64)
    below = count.shift().rolling_quantile(0.3, window_size=_NEIGHBOURS, min_samples=1).over("period")
    is_fine = pl.len().over("period") > _LEAST_BANDS  # An outcome with few values has piles everywhere.
    return (
        bands.sort("band")
        .with_columns(usual=below, above=(count.sum() - count.cum_sum()).over("period"), all=count.sum().over("period"))
        .with_columns(
            is_pile=is_fine
            & (pl.col("jobs") >= _LEAST_JOBS)
            & (count > 2 * pl.col("usual") + 4 * pl.col("usual").sqrt()),
            excess=count - pl.col("usual"),
        )
        .with_columns(pl.col("is_pile").fill_null(False))
    )


def _never_rise_above(piles: pl.DataFrame, rows: pl.DataFrame) -> bool:
    """Says whether these piles' jobs ever pay more than all the piles far less often than jobs just below them do.

    Rows in any pile are not compared, and values are measured from their period's median.
    """
    free, highest = rows.filter(~pl.col("is_pile")), piles.select((pl.col("band") - pl.col("middle")).max()).item()

    def rises(chosen: pl.DataFrame) -> pl.Series:
        pairs = chosen.group_by("job").agg(own_row=pl.min("row")).join(free, on="job")
        others = pairs.filter(pl.col("row") != pl.col("own_row"))
        return others.group_by("job").agg(rises=(pl.col("level") > highest + 1).any())["rises"]

    places = piles.select("period", "band")
    just_below = pl.concat(places.with_columns(pl.col("band") - step) for step in range(1, _NEIGHBOURS + 1))
    in_piles, controls = (
        rises(among.join(chosen, on=["period", "band"], how="semi"))
        for among, chosen in ((rows, places), (free, just_below))
    )
    rate = controls.sum() / (len(controls) + _LEAST_JOBS)
    expected = rate * len(in_piles)
    return bool(rate >= _LEAST_RATE and expected >= _LEAST_EXPECTED and in_piles.sum() < expected / 2)


def _share_in_bands(rows: pl.DataFrame, width: float) -> float:
    rows = rows.select("job", pl.col("period").rank("dense").fill_null(0), scaled=pl.col("value") / width)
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


def share_at_ceilings(rows: pl.DataFrame) -> float:
    """Returns the share of rows that are piled up at ceilings. They have a `job`, a `period` and a `value`.

    Wide bands find a ceiling that is blurred. Narrow ones tell apart many ceilings that lie close together.
    """
    rows = rows.filter(pl.col("value").is_finite())
    low, high = np.quantile(rows["value"], [0.25, 0.75]) if rows.height else (0.0, 0.0)
    if low == high:
        return 0.0
    return max(for_each(lambda count: _share_in_bands(rows, (high - low) / count), _BANDS_IN_A_QUARTILE_RANGE))


def doubt_ceilings(panel: Panel, frame: Frame, model: Model, columns: Columns, doubts: Doubts) -> bool:
    """Stops if a model's wages pile up at ceilings in unmarked rows. If that is accepted, it says whether they do.

    Dividing by hours spreads a pile out, so it also looks at the wage from which the outcome is derived.
    """
    if {*DOUBTS} <= {*doubts.accepted}:
        return False
    wages = [name for name in _wages_behind(model.outcome, columns) if frame.dtype(name).is_numeric()]
    names = {"outcome": model.outcome, **({"wage": wages[0]} if len(wages) == 1 else {})}
    marks = {"period": model.period, "is_marked": model.top_coding and IS_CENSORED}
    rows = _some_careers(panel, frame, names | {key: name for key, name in marks.items() if name})
    rows = rows if model.period else rows.with_columns(period=0)
    n_rows, rows = rows.height, rows.filter(~pl.col("is_marked")) if model.top_coding else rows
    for key, name in names.items():
        value = pl.col(key).cast(pl.Float64)
        if share := share_at_ceilings(rows.select("job", "period", value=value.log() if key == "wage" else value)):
            doubts.stop(
                "top_coded",
                f"About {share * rows.height / n_rows:.1%} of the values of '{name}' sit at a ceiling, "
                f"as top-coded wages do{f', and {IS_CENSORED} does not mark them' * bool(model.top_coding)}. "
                "That makes the effects' variances too small, and the correction does not undo it.",
                _NAME_OUTCOME if columns.top_coded and not model.top_coding else _MARK_ALL,
            )
            return True
    return False
