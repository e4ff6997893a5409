"""Writes a simulated register of employment spells: python sample_data/spells.py

Nothing in it is real. Jobs change in mid-year, some spells cross a new year, and some workers have a side job.
spells.dta has it in one clean file, and the folder `register` as it might be delivered.
"""

from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from akmboot.results.stata import About, write_stata
from akmboot.simulation.chunks import Seeds
from akmboot.simulation.simulate import simulate
from akmboot.spec.simulation import load_experiment

MARKET = {"workers": 9000, "firms": 450, "years": 8, "min_years": 3, "first_year": 2012, "movers_per_firm": 8}
MARKET |= {"firm_size_spread": 0.7, "female_correlation_gap": -0.15, "trend": 0.015, "age_curvature": 0.0005}
DESIGN = {"market": MARKET, "effects": {"worker_sd": 0.28, "firm_sd": 0.15, "correlation": 0.3}, "errors": {"sd": 0.16}}
LABELS = {
    "persnr": About("Person number"),
    "betnr": About("Establishment number"),
    "begepi": About("First day of the spell"),
    "endepi": About("Last day of the spell"),
    "tentgelt": About("Daily wage"),
    "frau": About("Gender", {0: "Men", 1: "Women"}),
    "gebjahr": About("Year of birth"),
    "teilzeit": About("Working time", {0: "Full-time", 1: "Part-time"}),
}


def make_spells():
    random, year, firm = np.random.default_rng(0), pl.col("year"), pl.col("firm_id")
    panel = pl.concat(simulate(load_experiment({"simulation": DESIGN}).simulation, Seeds(0)))
    panel = panel.with_columns(delay=random.integers(90, size=panel.height), luck=random.random(panel.height))
    # A new job starts in the first quarter, and the old one's last spell runs until then.
    start = pl.date(year, 1, 1) + pl.duration(
        days=pl.col("delay") * (firm != firm.shift()).over("worker_id").fill_null(0)
    )
    main = panel.with_columns(begepi=start).select(
        "luck",
        persnr="worker_id",
        betnr=firm + 1000,
        begepi="begepi",
        endepi=(pl.col("begepi").shift(-1).over("worker_id") - pl.duration(days=1)).fill_null(
            pl.when(year < 2019).then(pl.date(year, 12, 31))  # Jobs that outlast the data have no end.
        ),
        tentgelt=(5 * pl.col("log_wage").exp()).round(2).cast(pl.Float32),
        frau="female",
        gebjahr=year - pl.col("age"),
        teilzeit=0,
    )
    side = main.filter(pl.col("luck") < 0.04, pl.col("begepi") < date(2019, 1, 1)).with_columns(
        betnr=pl.col("betnr") % MARKET["firms"] + 1001,
        endepi=pl.col("begepi") + pl.duration(days=120),
        tentgelt=(pl.col("tentgelt") / 6).round(2),
        teilzeit=1,
    )
    return pl.concat([main, side], how="vertical_relaxed").drop("luck").sort("persnr", "begepi", "teilzeit")


def write_delivery(spells, folder):
    """Writes a file for each year, with wages in that year's prices that stop at the region's ceiling."""
    year, wage = pl.col("year"), pl.col("tentgelt")
    prices = pl.DataFrame({"year": range(2012, 2020)}).with_columns(cpi=(100 * 1.015 ** (year - 2015)).round(1))
    firms = (
        spells.select(firm_id="betnr")
        .unique()
        .sort("firm_id")
        .with_columns(east=(pl.col("firm_id") % 5 == 0).cast(pl.Int8))
    )
    spells = spells.with_columns(year=pl.col("begepi").dt.year()).join(prices, on="year", maintain_order="left")
    spells = spells.join(firms, left_on="betnr", right_on="firm_id", maintain_order="left").with_columns(
        wage * pl.col("cpi") / 100
    )
    usual = wage.filter(pl.col("teilzeit") == 0).quantile(0.92).over("year")
    spells = spells.with_columns(ceiling=(usual * (1 - 0.12 * pl.col("east"))).round())
    spells = spells.with_columns(tentgelt=pl.min_horizontal(wage.round(2), "ceiling").cast(pl.Float32))
    folder.mkdir(exist_ok=True)
    prices.write_csv(folder / "cpi.csv", separator=";", decimal_comma=True)
    spells["year", "east", "ceiling"].unique().sort("year", "east").cast(pl.Int32).write_csv(folder / "ceilings.csv")
    about = {"firm_id": LABELS["betnr"], "east": About("Region", {0: "West", 1: "East"})}
    write_stata(firms, about, folder / "firms.dta")
    for (number,), rows in spells.group_by("year"):
        rows, labels = rows.select(*LABELS), dict(LABELS)
        if number < 2015:
            rows, labels["entgelt"] = rows.rename({"tentgelt": "entgelt"}), LABELS["tentgelt"]
            labels["frau"] = About("Gender", {0: "Male", 1: "Female"})
        rows = rows.cast({"betnr": pl.String}) if number == 2019 else rows
        write_stata(rows, labels, folder / f"spells_{number}.dta")


if __name__ == "__main__":
    write_stata(spells := make_spells(), LABELS, Path(__file__).with_suffix(".dta"))
    write_delivery(spells, Path(__file__).with_name("register"))
