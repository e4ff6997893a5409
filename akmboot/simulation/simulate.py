"""The entry point of `akmboot simulate`: a design's rows with their outcome, and the file that they are streamed to."""

import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as parquet

from akmboot.columns.accept import Doubts
from akmboot.columns.encode import encode
from akmboot.columns.frame import Frame
from akmboot.columns.table import Table
from akmboot.errors import ConfigError, suggest
from akmboot.formulas.formula import Formula
from akmboot.kernels.jit import Floats
from akmboot.read.search import input_paths
from akmboot.runtime.messages import Messages
from akmboot.runtime.runtime import Runtime
from akmboot.simulation.andrews import andrews_chunks, ring_chunks
from akmboot.simulation.chunks import Chunk, Seeds
from akmboot.simulation.errors import draw_errors, normal_by_key
from akmboot.simulation.market import market_chunks
from akmboot.simulation.own_graph import OwnGraph, load_own_graph
from akmboot.spec.data import DOUBTS
from akmboot.spec.simulation import ORIGIN, OUTCOME, SECOND_TRUTH, TRUTH, Experiment, Simulation, truth_column

_MEAN_LOG_WAGE = 3.0
_SECOND, _FURTHER = 2**40, 2**41
"""The random numbers of the second outcome, and of the further effects, come from chunks with numbers from here on."""


def _require(frame: pl.DataFrame, names: Iterable[str], key: str) -> None:
    for name in (name for name in names if name not in frame.columns):
        remedy = suggest(name, frame.columns, f"The columns are {', '.join(frame.columns)}.")
        raise ConfigError(f"{key} names the column '{name}', which is not simulated.", remedy)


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


def _further_effects(chunk: Chunk, simulation: Simulation, seeds: Seeds) -> tuple[pl.DataFrame, dict[str, Floats]]:
    """Returns the chunk's columns, with `hired_from` if an effect is by it; and each effect under its column's name."""
    frame, found = chunk.frame, {}
    if chunk.origin and any(ORIGIN in (own.by or ()) for own in simulation.further.values()):
        frame = frame.with_columns(**{ORIGIN: chunk.origin[0]})
    for place, (name, own) in enumerate(simulation.further.items()):
        _require(frame, own.by or (), f"simulation.further.{name}.by")
        salt = int(seeds.generator("graph" if simulation.market else "effects", _FURTHER + place).integers(2**63))
        # A design's numbers mean the same in every chunk, and the user's own graph is one chunk.
        keys = [
            each.to_numpy() if each.dtype.is_integer() else encode([each]).codes for each in frame[list(own.by or ())]
        ]
        values = np.sqrt(1 - own.firm_correlation**2) * normal_by_key(keys, salt)
        if chunk.origin and own.by == (ORIGIN,):
            values = (values + own.firm_correlation * chunk.origin[1]) * (chunk.origin[0] > 0)
        found[truth_column(name)] = own.sd * values
    return frame, found


def simulate(
    simulation: Simulation, seeds: Seeds, own: OwnGraph | None = None, outcome: str = OUTCOME
) -> Iterator[pl.DataFrame]:
    salt = int(seeds.generator("errors").integers(2**63))
    for number, chunk in enumerate(_chunks(simulation, own, seeds)):
        errors = draw_errors(chunk, simulation.errors, seeds.generator("errors", number), salt)
        wage = _MEAN_LOG_WAGE + chunk.worker_effect + chunk.firm_effect + chunk.controls + errors
        second = _second_outcome(chunk, errors, simulation, seeds, number)
        frame, further = _further_effects(chunk, simulation, seeds)
        yield frame.with_columns(**{outcome: sum(further.values(), wage)}, **chunk.truth, **further, **second)


def _shaped(frame: pl.DataFrame, experiment: Experiment, messages: Messages) -> pl.DataFrame:
    output, further = experiment.output, map(truth_column, experiment.simulation.further)
    table = Table(Frame.of(frame), lambda _: "a simulated row")
    for name, source in output.derive.items():
        formula = Formula.parse(f"output.derive.{name}", source)
        _require(frame, formula.columns, formula.key)
        table = formula.add_to(table, name, Doubts(DOUBTS, messages.note))
        frame = frame.with_columns(table.frame[name])
    _require(frame, output.columns or (), "output.columns")
    truth = (name for name in (*TRUTH, *further, *SECOND_TRUTH) if name in frame.columns)
    return frame[list(dict.fromkeys((*(output.columns or frame.columns), *truth)))]


def _check_target(path: Path, experiment: Experiment) -> None:
    """Only a simulated panel is ever replaced."""
    if path.suffix.lower() not in (".parquet", ".csv"):
        raise ConfigError(f"output.panel is {path.name}.", "It must end in .parquet or .csv.")
    if not path.exists():
        return
    inputs = input_paths(experiment.source.data.file_sets) if experiment.source else []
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
            yield _shaped(frame, experiment, runtime.messages)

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
