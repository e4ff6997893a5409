"""The entry point of `akmboot simulate`: a design's rows with their outcome, and the file that they are streamed to."""

import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as parquet

from akmboot.config.simulation import OUTCOME, SECOND_TRUTH, TRUTH, Experiment, Products, Simulation
from akmboot.errors import ConfigError, suggest
from akmboot.execution.runtime import Runtime
from akmboot.kernels.jit import Floats
from akmboot.panel.files import find_files
from akmboot.panel.formulas.formula import Formula
from akmboot.panel.frame import Frame
from akmboot.panel.table import Table
from akmboot.simulation.andrews import andrews_chunks, ring_chunks
from akmboot.simulation.chunks import Chunk, Seeds
from akmboot.simulation.errors import draw_errors, normal_by_key
from akmboot.simulation.market import market_chunks
from akmboot.simulation.own_graph import OwnGraph, load_own_graph

_MEAN_LOG_WAGE = 3.0
_SECOND = 2**40
"""The second outcome's random numbers come from chunks with numbers from here on."""


def _chunks(simulation: Simulation, own: OwnGraph | None, seeds: Seeds) -> Iterator[Chunk]:
    if simulation.market:
        return market_chunks(simulation.market, simulation.effects, seeds)
    if simulation.andrews:
        return andrews_chunks(simulation.andrews, simulation.effects, seeds)
    if simulation.ring:
        return ring_chunks(simulation.ring, simulation.effects, seeds)
    assert own is not None
    return own.chunks(simulation.effects, seeds)


def _second_outcome(
    chunk: Chunk, errors: Floats, simulation: Simulation, seeds: Seeds, number: int
) -> dict[str, Floats]:
    """Returns its column and those of its true effects. Each part mixes the first outcome's with one of its own."""
    if (second := simulation.second_outcome) is None:
        return {}

    def mixed(first: Floats, own: Floats, correlation: float) -> Floats:
        return np.asarray(correlation * first + np.sqrt(1 - correlation**2) * own)

    for_workers, for_firms = seeds.generator("effects", _SECOND).integers(2**63, size=2).tolist()
    salt, effects = int(seeds.generator("errors", _SECOND).integers(2**63)), simulation.effects
    worker = mixed(
        chunk.worker_effect / effects.worker_sd, normal_by_key([chunk.worker], for_workers), second.worker_correlation
    )
    firm = mixed(chunk.firm_effect / effects.firm_sd, normal_by_key([chunk.firm], for_firms), second.firm_correlation)
    own = draw_errors(chunk, simulation.errors, seeds.generator("errors", _SECOND + 1 + number), salt)
    truth = second.worker_sd * worker, second.firm_sd * firm
    values = truth[0] + truth[1] + second.error_scale * mixed(errors, own, second.error_correlation)
    return {second.name: values, **dict(zip(SECOND_TRUTH, truth, strict=True))}


def simulate(
    simulation: Simulation, seeds: Seeds, own: OwnGraph | None = None, outcome: str = OUTCOME
) -> Iterator[pl.DataFrame]:
    salt = int(seeds.generator("errors").integers(2**63))
    for number, chunk in enumerate(_chunks(simulation, own, seeds)):
        errors = draw_errors(chunk, simulation.errors, seeds.generator("errors", number), salt)
        wage = _MEAN_LOG_WAGE + chunk.worker_effect + chunk.firm_effect + chunk.controls + errors
        second = _second_outcome(chunk, errors, simulation, seeds, number)
        yield chunk.frame.with_columns(**{outcome: wage}, **chunk.truth, **second)


def _shaped(frame: pl.DataFrame, output: Products, runtime: Runtime) -> pl.DataFrame:
    def require(names: Iterable[str], key: str) -> None:
        for name in (name for name in names if name not in frame.columns):
            remedy = suggest(name, frame.columns, f"The columns are {', '.join(frame.columns)}.")
            raise ConfigError(f"{key} names the column '{name}', which is not simulated.", remedy)

    table = Table(Frame.of(frame), lambda _: "a simulated row")
    for name, source in output.derive.items():
        formula = Formula.parse(f"output.derive.{name}", source)
        require(formula.columns, formula.key)
        table = formula.add_to(table, name, runtime.warn)
        frame = frame.with_columns(table.frame[name])
    require(output.columns or (), "output.columns")
    truth = (name for name in (*TRUTH, *SECOND_TRUTH) if name in frame.columns)
    return frame[list(dict.fromkeys((*(output.columns or frame.columns), *truth)))]


def _check_target(path: Path, experiment: Experiment) -> None:
    """Only a simulated panel is ever replaced."""
    if path.suffix.lower() not in (".parquet", ".csv"):
        raise ConfigError(f"output.panel is {path.name}.", "It must end in .parquet or .csv.")
    if not path.exists():
        return
    inputs = find_files(experiment.source.data.path or ()) if experiment.source else []
    try:
        names = (
            parquet.read_schema(path).names
            if path.suffix.lower() == ".parquet"
            else pl.read_csv(path, n_rows=0, glob=False).columns
        )
    except (OSError, ValueError, pl.exceptions.PolarsError):
        names = []
    if not set(TRUTH) <= set(names) or any(map(path.samefile, inputs)):
        raise ConfigError(f"{path} exists, and is an input or no simulated panel.", "Move it, or change output.panel.")


def _stream(frames: Iterator[pl.DataFrame], path: Path, as_csv: bool) -> None:
    first = next(frames)
    with path.open("wb") as file:
        if as_csv:
            first.write_csv(file)
            for frame in frames:
                frame.write_csv(file, include_header=False)
            return
        # A dictionary of floats would only be built and given up.
        coded = [column.name for column in first if not column.dtype.is_float()]
        with parquet.ParquetWriter(file, first.to_arrow().schema, use_dictionary=coded) as writer:
            writer.write_table(first.to_arrow())
            for frame in frames:
                writer.write_table(frame.to_arrow())


def write_panel(experiment: Experiment, runtime: Runtime) -> int:
    """The file appears only once it is whole. Returns its number of rows."""
    path, simulation, heights = Path(experiment.output.panel or ""), experiment.simulation, []
    _check_target(path, experiment)
    own = load_own_graph(experiment, runtime)

    def frames() -> Iterator[pl.DataFrame]:
        for frame in simulate(simulation, Seeds(simulation.seed), own, experiment.outcome):
            heights.append(frame.height)
            yield _shaped(frame, experiment.output, runtime)

    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    with runtime.stage("simulate"):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                _stream(frames(), partial, path.suffix.lower() == ".csv")
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise ConfigError(
                f"The panel could not be written to {path}: {error.strerror or error}.",
                "Free some disk space, or choose another output.panel.",
            ) from None
    return sum(heights)
