"""The parts of the benchmark that need large libraries. Each is a process: python -m benchmarks.tasks NAME ..."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from tests.graphs import SHAPES, with_origins


def graph(shape, movers, out):
    SHAPES[shape](np.random.default_rng(0), int(movers)).write_parquet(out)


def scramble(source, out):
    """The same panel with shuffled rows and text identifiers."""
    frame = pl.read_parquet(source).sample(fraction=1, shuffle=True, seed=0)
    frame.with_columns(pl.col("worker", "firm").hash().cast(pl.String).str.pad_start(20, "x")).write_parquet(out)


def origins(source, out):
    with_origins(pl.read_parquet(source)).write_parquet(out)


def as_text(source, out):
    pl.read_parquet(source).write_csv(out)


def as_stata(source, out):
    pl.read_parquet(source).to_pandas().to_stata(out, write_index=False, version=118)


def polars_reads(source, out):
    start = time.perf_counter()
    pl.read_csv(source, columns=["worker", "firm", "y", "year", "age"])
    Path(out).write_text(str(time.perf_counter() - start))


def movers(source, out):
    """The movers alone, as in the hard graphs."""
    pl.read_parquet(source).filter(pl.col("firm").n_unique().over("worker") > 1).write_parquet(out)


def quarterly(source, out):
    """Four rows in the place of each, in the same matches."""
    frame, random = pl.read_parquet(source), np.random.default_rng(0)
    quarters = [frame.with_columns(frame["y"] + random.normal(0, 0.05, frame.height)) for _ in range(4)]
    pl.concat(quarters).sort("year", maintain_order=True).write_parquet(out)


def second_outcome(source, out):
    frame = pl.read_parquet(source)
    frame.with_columns(z=0.3 * frame["y"] + np.random.default_rng(0).normal(0, 0.1, frame.height)).write_parquet(out)


def accounts(n_firms, out):
    random = np.random.default_rng(0)
    firms = {"firm_id": random.permutation(int(n_firms)), "sales": random.lognormal(size=int(n_firms))}
    pl.DataFrame(firms).write_parquet(out)


def censored(source, out):
    ceiling = pl.col("y").quantile(0.9).over("year")
    frame = pl.read_parquet(source).with_columns(y=pl.min_horizontal("y", ceiling), is_censored=pl.col("y") >= ceiling)
    frame.write_parquet(out)


def count_matches(source, out):
    Path(out).write_text(str(pl.read_parquet(source).n_unique(["worker", "firm"])))


def precise(*arguments):
    """The command line, with every draw solved in float64 to 1e-10."""
    from akmboot.cli import main
    from akmboot.model import fit
    from akmboot.solver.cg import PRECISE

    build = fit.build_solvers

    def build_precise(*given):
        firms, system, iterations = build(*given)
        return firms, replace(system, for_draws=PRECISE), iterations

    fit.build_solvers = build_precise
    main(arguments)


def no_room(*arguments):
    """The command line, with no memory for shards."""
    from akmboot.runtime.process import loading_libraries

    with loading_libraries():
        from akmboot import cli, pipeline

    pipeline._STORED_SHARE = 0.0
    cli.main(arguments)


def side_by_side(count, out):
    """How much more work this many processes do at once than one does: the most that threads can gain here."""
    config = Path(out).with_name("config.yaml")

    def seconds(processes):
        start, command = time.perf_counter(), [sys.executable, "-m", "akmboot", "run", config, "--quiet", "--set"]
        folders = [f"output.dir={config.with_name(f'results-{number}')}" for number in range(processes)]
        with ThreadPoolExecutor(processes) as pool:
            list(pool.map(lambda own: subprocess.run([*command, own], check=True), folders))
        return time.perf_counter() - start

    Path(out).write_text(str(np.median([int(count) * seconds(1) / seconds(int(count)) for _ in range(3)])))


def bandwidth(threads, out):
    """Bytes read and written in a second when each thread adds one 1 GB array to another."""
    pairs = [(np.ones(2**27), np.ones(2**27)) for _ in range(int(threads))]
    seconds = []
    with ThreadPoolExecutor(len(pairs)) as pool:
        for _ in range(5):
            start = time.perf_counter()
            list(pool.map(lambda pair: np.add(*pair, out=pair[0]), pairs))
            seconds.append(time.perf_counter() - start)
    Path(out).write_text(str(3 * len(pairs) * pairs[0][0].nbytes / min(seconds)))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
