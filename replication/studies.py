"""Running `akmboot montecarlo` on a design, and setting out what it finds."""

import contextlib
import io
import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from akmboot.cli import main
from akmboot.exhibits.plots import render

HERE = Path(__file__).resolve().parent
MAIN = ("var_worker", "var_firm", "cov_worker_firm")
TITLES = ("var(worker)", "var(firm)", "cov")


@dataclass(frozen=True)
class Study:
    replications: pl.DataFrame

    def column(self, specification, name, moment="var_firm"):
        return self.replications.filter(specification=specification, moment=moment)[name].to_numpy()

    def errors(self, specification, estimate="corrected", moments=MAIN):
        """By replication and moment."""
        return np.column_stack(
            [self.column(specification, estimate, name) - self.column(specification, "truth", name) for name in moments]
        )

    def mse(self, specification, estimate="corrected"):
        return np.nanmean(self.errors(specification, estimate) ** 2, axis=0)

    def mean(self, specification, name):
        return self.column(specification, name).mean()

    def __len__(self):
        return self.replications["replication"].n_unique()


def mean_and_error(values):
    """Over the replications, which are the first axis."""
    count = np.isfinite(values).sum(axis=0)
    return np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1) / np.sqrt(count)


@dataclass
class Page:
    """One target's part of the manual's page, with its studies and figures in a folder."""

    folder: Path
    quick: bool
    threads: int | None
    lines: list[str] = field(default_factory=list)

    def size(self, full, quick):
        return quick if self.quick else full

    def study(self, name, design, replications, specifications=None, **settings):
        """Settings are config keys with __ for a dot. The result folder's run.json has the whole config."""
        if self.quick and design == "market" and "simulation__market" not in settings:
            settings |= {"simulation__market__workers": 1200, "simulation__market__firms": 100}
        settings |= {"montecarlo__replications": min(replications, self.size(replications, 3))}
        settings |= {"montecarlo__specifications": specifications, "compute__threads": self.threads}
        settings |= {
            "compute__checkpoint": str(self.folder.parent / "checkpoints"),
            "output__dir": str(self.folder / name),
        }
        options = [f"--set={key.replace('__', '.')}={json.dumps(value)}" for key, value in settings.items()]
        with contextlib.redirect_stdout(io.StringIO()):
            main(
                ["montecarlo", str(HERE / "designs" / f"{design}.yaml"), *options, *["--quiet"] * self.quick],
                standalone_mode=False,
            )
        return Study(pl.read_parquet(self.folder / name / "replications.parquet"))

    def say(self, text):
        self.lines += [text, ""]

    def table(self, header, rows):
        self.lines += [*(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows)), ""]

    def finding(self, claim, holds, evidence):
        self.say(f"**{claim}:** {'holds' if holds else 'DOES NOT HOLD'} ({evidence}).")

    def figure(self, draw, table):
        self.folder.mkdir(parents=True, exist_ok=True)
        table.write_csv(self.folder / "figure.csv")
        for ending, content in render(draw, table).items():
            (self.folder / f"figure.{ending}").write_bytes(content)

    def mse_table(self, study, rows, scale, digits=3):
        """Each row is a title, a specification, and the published MSEs, if any. "Plug-in" takes that estimate."""
        body = []
        for title, specification, published in rows:
            estimate = "plugin" if title.startswith("Plug-in") else "corrected"
            ours, (mean, error) = (
                study.mse(specification, estimate),
                mean_and_error((study.errors(specification, estimate) ** 2).mean(axis=1)),
            )
            cells = [f"{scale * value:,.{digits}f}" for value in ours] + [
                f"{scale * mean:,.{digits}f} ± {scale * error:,.{digits}f}"
            ]
            theirs = [f"{value:,.3f}" for value in (*published, np.mean(published))] if published else [None] * 4
            cells = [f"*{one}* / {other}" if one else other for one, other in zip(theirs, cells, strict=True)]
            body.append(
                [
                    title,
                    *cells,
                    "" if estimate == "plugin" else f"{np.median(study.column(specification, 'seconds')):.2f}",
                ]
            )
        first = rows[0][1]
        self.say(f"MSE × {scale:,}; {len(study):,} replications of about {study.mean(first, 'rows'):,.0f} rows.")
        self.table(["", *TITLES, "Average", "Seconds"], body)

    def alike(self, study, one, other):
        ratio = study.mse(one).mean() / study.mse(other).mean()
        self.finding("The bootstrap's and KSS's MSE are alike", 0.8 < ratio < 1.25, f"their ratio is {ratio:.2f}")

    def falls(self, study, specification):
        fall = 1 - study.mse(specification).mean() / study.mse(specification, "plugin").mean()
        self.finding("The plug-in's MSE falls by 95% or more", fall >= 0.95, f"by {fall:.2%}")
