"""The stage's entry point: the corrected moments of the whole sample and of every grouping."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import polars as pl

from akmboot.config.analysis import key_name
from akmboot.config.schema import Config, Correction
from akmboot.correction.trace import Sums, Trace, source_for, sum_lanes
from akmboot.covariance.estimate import Covariance
from akmboot.covariance.terms import Terms
from akmboot.execution.runtime import Runtime, add_arrays
from akmboot.kernels.jit import Floats, Ints, Longs
from akmboot.kernels.segments import segment_totals
from akmboot.model.cg import PRECISE, Accuracy
from akmboot.model.columns import SignSource
from akmboot.model.design import ErrorBlock
from akmboot.model.fit import Fit
from akmboot.model.regression import Regression
from akmboot.moments.evaluate import differentiate, evaluate
from akmboot.moments.forms import Forms, apply_entries
from akmboot.moments.maps import Maps
from akmboot.moments.registry import MAIN_MOMENTS, MomentTable, Pair, columns_used, moment_tables, variables_of
from akmboot.moments.relations import Grouped, arrange_tables
from akmboot.moments.shard_sums import Folding
from akmboot.sample.sample import Sample

_MARGIN, _DERIVATIVES_AT_ONCE = 1.2, 4_000_000


@dataclass(frozen=True)
class Estimates:
    """Holds one table. Its values are by group and moment, with NaN where a moment does not exist."""

    keys: pl.DataFrame
    counts: dict[str, Ints | Longs]
    names: tuple[str, ...]
    plugin: Floats
    corrected: Floats
    mc_se: Floats

    def places(self, names: Iterable[str]) -> list[int]:
        return list(map(self.names.index, names))


@dataclass(frozen=True)
class Corrected:
    tables: dict[str, Estimates]
    draws: int | None

    @property
    def whole(self) -> Estimates:
        return self.tables["decomposition"]

    @property
    def largest_error(self) -> float:
        """The largest mc_se among the whole sample's main moments."""
        return float(np.nanmax(self.whole.mc_se[0, self.whole.places(MAIN_MOMENTS)]))


@dataclass(frozen=True)
class _RegressNoise:
    """V₊ and V₋ of a block are separate parts, which spread more evenly over the threads than whole blocks."""

    regression: Regression
    """That of the workers who are drawn."""
    term: Ints
    parts: list[tuple[float, Floats, SignSource]]
    """The sign, the loadings and the columns of V₊, and of V₋ unless it is zero. Random columns serve both."""
    accuracy: Accuracy
    tables: list[list[Forms]]

    def __call__(self, index: int) -> list[Floats]:
        block, part = divmod(index, len(self.parts))
        (sign, loading, source), entries = self.parts[part], self.tables[0][0].entries
        errors = ErrorBlock(loading, source.block(block), self.term)
        effects = apply_entries(entries, self.regression.regress(errors, self.accuracy, entries.shape[0]))
        by_relation = ([forms.moments(effects, sign) for forms in table] for table in self.tables)
        return [np.hstack(own) if len(own) > 1 else own[0] for own in by_relation]


def _add_block(totals: list[Sums] | None, *parts: list[Floats]) -> list[Sums]:
    block = [sum_lanes(reduce(operator.iadd, own)) for own in zip(*parts, strict=True)]
    return block if totals is None else list(map(add_arrays, totals, block))


def correct(
    sample: Sample, fit: Fit, covariance: Covariance, config: Config, correction: Correction, runtime: Runtime
) -> Corrected:
    """Returns every moment of every group, before and after its bias is taken away (AZ Algorithm 1).

    The bias of β̂′Aβ̂ is tr(A S⁻X′V̂XS⁻): the mean of the same form when errors drawn from V̂ take the outcome's place.
    """
    used = [name for uses in columns_used(config).values() for name in uses.columns]
    sample = sample.with_columns([*used, *(key_name(key) for keys in config.groups.values() for key in keys)])
    declared = config.groups, config.moments, config.variables, config.relations, used
    settings = declared, correction.method, correction.draws, correction.seed
    depends_on = sample.content, fit, covariance.terms, covariance.covers_workers, settings
    return runtime.kept(
        "correction", depends_on, lambda: _correct(sample, fit, covariance, config, correction, runtime)
    )


def _own_variances(regression: Regression, terms: Terms) -> Floats:
    """Returns the variance of θ that each stayer's own errors cause, unless they move anything else too."""
    design, end = regression.design, regression.active.n_cells
    are_alone = np.array_equal(terms.term[end:], np.arange(end, design.n_cells, dtype=np.int32))
    start = design.start[regression.n_active if are_alone else design.n_workers :]
    return segment_totals(start, terms.plus**2 - terms.minus**2) / segment_totals(start, design.weight) ** 2


def _correct(
    sample: Sample, fit: Fit, covariance: Covariance, config: Config, correction: Correction, runtime: Runtime
) -> Corrected:
    tables, terms, drawn = moment_tables(config), covariance.terms, fit.regression
    own_variance = _own_variances(drawn, terms)
    # To draw the folded stayers too changes no other moment's draws.
    if not any(variable.mixes_workers for variable in variables_of(tables.values()).values()):
        drawn = drawn.first_workers(drawn.design.n_workers - len(own_variance))
    end, accuracy = drawn.design.n_cells, PRECISE if correction.exact else drawn.system.for_draws
    loadings = [(1.0, terms.plus[:end]), (-1.0, terms.minus[:end])][: 1 + bool(terms.minus[:end].any())]
    sources = [source_for(correction, terms.term[:end], loading) for _, loading in loadings]
    parts = [(*part, source.uncounted()) for part, source in zip(loadings, sources, strict=True)]
    source, folding = max(sources, key=lambda each: each.n_blocks), Folding.of(own_variance, drawn.size, sample.cells)
    grouped = arrange_tables(tables.values(), Maps(sample, config, fit), runtime, folding, accuracy.dtype)
    forms = {name: each.forms for name, each in grouped.items() if each.forms}  # Observed columns alone need no draws.
    task = _RegressNoise(drawn, terms.term[:end], parts, accuracy, list(forms.values()))
    totals = runtime.total("bootstrap", task, max(source.n_blocks, 1), _add_block, len(parts))
    traces = {name: Trace.of(sums, source.draws) for name, sums in zip(forms, totals, strict=True)}
    found = {name: _estimates(table, grouped[name], traces.get(name), covariance) for name, table in tables.items()}
    return Corrected(found, source.draws)


def _simulation_errors(table: MomentTable, grouped: Grouped, bias: dict[Pair, Floats], trace: Trace) -> Floats:
    """Returns mc_se by group and moment, by the delta method. It takes the groups a part at a time, to save memory."""
    step, variances = _DERIVATIVES_AT_ONCE // (len(table.reported) * len(bias)) + 1, []
    for part in (slice(first, first + step) for first in range(0, len(trace.value), step)):
        plugin, own = ({pair: values[part] for pair, values in each.items()} for each in (grouped.plugin, bias))
        gradient = differentiate(table, plugin, own, grouped.simulated)
        variances.append(((gradient @ trace.covariance[part]) * gradient).sum(axis=2))
    return np.asarray(np.sqrt(np.maximum(np.vstack(variances), 0.0)))


def _estimates(table: MomentTable, grouped: Grouped, trace: Trace | None, covariance: Covariance) -> Estimates:
    """Takes the bias from the pairs, and works out the other moments from them."""
    simulated = zip(grouped.simulated, trace.value.T if trace else (), strict=True)
    bias = {pair: value + grouped.folded_bias.get(pair, 0.0) for pair, value in simulated}
    plugin, corrected = evaluate(table, grouped.plugin, {}), evaluate(table, grouped.plugin, bias)
    corrected[np.isnan(plugin)] = np.nan  # Collinear regressors stay so, whatever rounding the draws add.
    if not covariance.covers_workers:
        corrected[:, [table.rests_on(name, "worker") for name in table.reported]] = np.nan
    mc_se = np.where(np.isnan(corrected), np.nan, _simulation_errors(table, grouped, bias, trace) if trace else 0.0)
    return Estimates(grouped.keys, grouped.counts, table.reported, plugin, corrected, mc_se)


def more_draws(corrected: Corrected, correction: Correction, runtime: Runtime) -> Correction | None:
    """Settings for another round if `precision` is not yet met. The leverages' draws grow in step."""
    if correction.precision is None or corrected.draws is None or corrected.largest_error < correction.precision:
        return None
    if corrected.draws >= correction.max_draws:
        runtime.warn(
            f"correction.precision was not reached within correction.max_draws: mc_se is {corrected.largest_error:.2g} "
            f"after {corrected.draws:,} draws."
        )
        return None
    needed = _MARGIN * corrected.draws * min(corrected.largest_error / correction.precision, 1e6) ** 2
    draws = min(math.ceil(needed), correction.max_draws)
    return replace(
        correction, draws=draws, leverage_draws=math.ceil(correction.leverage_draws * draws / correction.draws)
    )
