"""The config of `simulate` and `montecarlo`. docs/reference/simulation.md describes its keys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from akmboot.errors import ConfigError
from akmboot.spec.analysis import file_names_for
from akmboot.spec.classes import FIRM_CLASS
from akmboot.spec.clusters import Cluster, cluster_unit
from akmboot.spec.compute import Compute
from akmboot.spec.config import Config
from akmboot.spec.decomposition import MORE_MOMENTS, check_effect_names
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.load import RUN_KEYS, STUDY_KEYS, ConfigSource, config_from, given_keys, read_tree
from akmboot.spec.refusals import TYPES
from akmboot.spec.resolve import make_plan
from akmboot.spec.rules import check_outside_results
from akmboot.spec.values import (
    between,
    check_keys,
    choice,
    list_of,
    mapping_of,
    names,
    number,
    option,
    options_of,
    positive,
    section,
    text,
    whole,
    wrong,
)

WORKER, FIRM, YEAR, OUTCOME, ORIGIN = "worker_id", "firm_id", "year", "log_wage", "hired_from"
TRUTH = ("true_worker_effect", "true_firm_effect")
SECOND_TRUTH = ("true_worker_effect_2", "true_firm_effect_2")
COMPARISONS = ("kss_projection", "mackinnon_smith", "absolute_block", "borovickova_shimer")
_DESIGNS = ("market", "andrews", "ring")
SHARED = ("controls", "sample", "errors", "correction", "inference")
REPORTED = ("models", "groups", "classes", "variables", "relations")
_MORE = ("coworker", "between_firm")
_MOST = 2**31 - 2
_share, _correlation, _scale = between(0, 1), between(-1, 1), between(0, 1e6)


@dataclass(frozen=True)
class Market:
    """AZ (2022), appendix OA-1. The keys from `zones` on extend it."""

    workers: int = option(whole(2, _MOST), 5000)
    firms: int = option(whole(2, 50_000_000), 400)
    years: int = option(whole(2, 200), 7)
    min_years: int = option(whole(1, 200), 2)
    movers_per_firm: float = option(positive, 3.0)
    firm_size_spread: float = option(between(0, 5), 0.4)
    first_year: int = option(whole(0, 9999), 2015)
    zones: int = option(whole(1, 1_000_000), 1)
    zone_size_ratio: float = option(between(1, 1e6), 10.0)
    firm_size_ratio: float = option(between(1e-3, 1e3), 1.0)
    zone_moves: float = option(_share, 0.1)
    zone_premium: float = option(number, 0.0)
    largest_zone_correlation: float | None = option(_correlation, None)
    female_correlation_gap: float = option(_correlation, 0.0)
    female_firm_sd: float = option(_scale, 0.0)
    female_firm_share: float = option(between(-10, 10), 1.0)
    firm_drift_sd: float = option(_scale, 0.0)
    firm_drift_persistence: float = option(_correlation, 0.0)
    firm_drift_years: int = option(whole(1, 200), 1)
    occupations: int = option(whole(1, 30_000), 3)
    trend: float = option(number, 0.0)
    age_curvature: float = option(number, 0.0)
    match_sd: float = option(_scale, 0.0)
    match_search: float = option(_share, 0.0)

    def __post_init__(self) -> None:
        if self.min_years > self.years:
            raise ConfigError("simulation.market.min_years is above its years.", "Lower it.")
        if self.firms < 2 * self.zones:
            raise ConfigError("simulation.market has fewer than two firms for each zone.", "Use fewer zones.")
        able = self.workers * (1 - (self.min_years == 1) / self.years)
        if self.movers_per_firm * self.firms > able:
            raise ConfigError(
                "simulation.market.movers_per_firm asks for more movers than there are workers with two years.",
                f"Lower it to {able / self.firms:.3g} or less, or add workers.",
            )


@dataclass(frozen=True)
class Andrews:
    """Andrews et al. (2008), section 4.1."""

    firms: int = option(whole(2, 50_000_000), 800)
    mean_size: float = option(between(1, 1e6), 10.0)
    firm_size_spread: float = option(between(0, 5), 1.25)
    years: int = option(whole(2, 200), 5)
    move_probability: float = option(_share, 0.1)
    covariate_effect: float = option(number, 0.0)


@dataclass(frozen=True)
class Ring:
    """Andrews et al. (2008), section 3.5."""

    firms: int = option(whole(3, 50_000_000), 20)
    movers: int = option(whole(1, 100_000), 2)
    stayers: int = option(whole(0, 100_000), 0)


@dataclass(frozen=True)
class TrueEffects:
    worker_sd: float = option(_scale, 0.3)
    firm_sd: float = option(_scale, 0.15)
    correlation: float = option(_correlation, 0.25)


@dataclass(frozen=True)
class TrueErrors:
    sd: float = option(_scale, 0.15)
    heteroscedasticity: float = option(_share, 0.0)
    mover_variance: float = option(_scale, 1.0)
    persistence: float = option(between(-0.999, 0.999), 0.0)
    cluster: Cluster = option(cluster_unit, "match")
    cluster_sd: float = option(_scale, 0.0)


@dataclass(frozen=True)
class SecondOutcome:
    """Its effects and errors have these correlations with the first outcome's."""

    name: str = option(text, "log_hours")
    worker_sd: float = option(_scale, 0.2)
    firm_sd: float = option(_scale, 0.1)
    error_scale: float = option(_scale, 1.0)
    worker_correlation: float = option(_correlation, 0.0)
    firm_correlation: float = option(_correlation, 0.0)
    error_correlation: float = option(_correlation, 0.0)


@dataclass(frozen=True)
class TrueFurther:
    """Declares a further effect: a normal draw for each level of some columns."""

    by: tuple[str, ...] | None = option(names, None)
    """By default they are those of `data.effects`."""
    sd: float = option(_scale, 0.1)
    firm_correlation: float = option(_correlation, 0.0)
    """For the market's `hired_from`, the correlation of a firm's effect as an origin with its effect as an employer."""


def truth_column(effect: str) -> str:
    return f"true_{effect}_effect"


@dataclass(frozen=True)
class Simulation:
    """With none of the three designs, the graph is that of the config's `data`."""

    market: Market | None = option(section(Market), None)
    andrews: Andrews | None = option(section(Andrews), None)
    ring: Ring | None = option(section(Ring), None)
    effects: TrueEffects = option(section(TrueEffects), TrueEffects())
    further: dict[str, TrueFurther] = option(mapping_of(section(TrueFurther)), {})
    errors: TrueErrors = option(section(TrueErrors), TrueErrors())
    second_outcome: SecondOutcome | None = option(section(SecondOutcome), None)
    seed: int = option(whole(0, 2**53 - 1), 0)


def _overrides(value: Any, key: str) -> dict[str, Any]:
    """A specification as it is written. It is read in full once it is laid over the shared sections."""
    given = {} if value is None else mapping_of(lambda item, _: item)(value, key)
    check_keys(given, (*SHARED, "comparison"), f"{key}.")
    return given


@dataclass(frozen=True)
class MonteCarlo:
    truth: str | None = option(choice("corrected", "given"), None)
    replications: int = option(whole(1, 1_000_000), 100)
    redraw: str = option(choice("all", "effects", "errors"), "all")
    moments: tuple[str, ...] = option(list_of(text), ())
    specifications: dict[str, dict[str, Any]] = option(file_names_for(_overrides, "specification"), {})


@dataclass(frozen=True)
class Products:
    dir: str | None = option(text, None)
    panel: str | None = option(text, None)
    derive: dict[str, str] = option(mapping_of(text), {})
    columns: tuple[str, ...] | None = option(names, None)


@dataclass(frozen=True)
class Specification:
    config: Config
    """For a simulated table in memory."""
    comparison: str | None


@dataclass(frozen=True)
class Experiment:
    simulation: Simulation = option(section(Simulation))
    montecarlo: MonteCarlo = option(section(MonteCarlo), MonteCarlo())
    compute: Compute = option(section(Compute), Compute())
    output: Products = option(section(Products), Products())
    source: Config | None = None
    """How to read the user's own graph."""
    specifications: dict[str, Specification] = field(default_factory=dict)
    given: frozenset[str] = frozenset()
    """The keys of `simulation` that the user set, such as `errors.sd`."""
    unused: tuple[str, ...] = ()
    """The sections of a run's config that a study does without."""

    @property
    def outcome(self) -> str:
        return self.source.data.outcome if self.source else OUTCOME


def _specification(name: str, shared: Mapping[str, Any], own: Mapping[str, Any]) -> Specification:
    merged = dict(shared)
    try:
        for part in (part for part in SHARED if own.get(part) is not None):
            both = isinstance(own[part], Mapping) and isinstance(shared.get(part), Mapping)
            merged[part] = {**shared[part], **own[part]} if both else own[part]
        comparison = None if own.get("comparison") is None else choice(*COMPARISONS)(own["comparison"], "comparison")
        if comparison:
            if own.get("inference"):
                raise ConfigError(f"{comparison} has no standard errors.", "Remove inference from this specification.")
            merged.pop("inference", None)
        if comparison == "absolute_block" and isinstance(own.get("errors") or {}, Mapping):
            if (estimator := (own.get("errors") or {}).get("estimator", "wild_block")) != "wild_block":
                raise ConfigError(f"absolute_block takes the place of errors.estimator {estimator}.", "Remove that.")
            merged["errors"] = {**(merged.get("errors") or {}), "estimator": "wild_block"}
        config = config_from(merged)
        models = [subject.model for subject in make_plan(config).models.values()]
        if comparison == "borovickova_shimer" and any(tuple(model.design.effects) != EFFECT_NAMES for model in models):
            raise TYPES.error()
        if comparison == "mackinnon_smith" and (config.errors.kind.centers or config.correction.exact):
            raise ConfigError(
                "mackinnon_smith draws errors, so it needs the bootstrap and variances that are never negative.",
                "Set errors.estimator to another than leave_out, such as hc1.",
            )
    except ConfigError as error:
        raise error.within(f"montecarlo.specifications.{name}") from None
    return Specification(config, comparison)


def _check_design(experiment: Experiment, has_data: bool) -> None:
    simulation = experiment.simulation
    if sum(getattr(simulation, name) is not None for name in _DESIGNS) + has_data != 1:
        raise ConfigError(
            "The config needs exactly one graph.",
            "Give one of simulation.market, simulation.andrews and simulation.ring, such as `market: {}`, "
            "or a data section for a graph of your own.",
        )
    if (second := simulation.second_outcome) and not (simulation.effects.worker_sd and simulation.effects.firm_sd):
        raise ConfigError("simulation.second_outcome leans on effects that do not vary.", "Raise their sd above 0.")
    if second and second.name in (WORKER, FIRM, YEAR, OUTCOME, *TRUTH, *SECOND_TRUTH):
        raise ConfigError(f"simulation.second_outcome.name is '{second.name}', which is taken.", "Choose another.")
    if simulation.market and experiment.montecarlo.redraw == "effects":
        raise ConfigError(
            "In simulation.market the effects decide who works where, so they cannot be redrawn on a fixed graph.",
            "Set montecarlo.redraw to all or errors.",
        )


def _with_further(simulation: Simulation, data: Mapping[str, Any] | None) -> Simulation:
    """Returns it with a true effect for each of `data.effects`, and with the columns of each."""
    declared = config_from({"data": data}).data.effects if data else {}
    further = {name: TrueFurther() for name in declared} | simulation.further
    check_effect_names(list(further), "simulation.further")
    for name, own in further.items():
        further[name] = own = replace(own, by=own.by or declared.get(name))
        if own.by is None:
            raise ConfigError(f"simulation.further.{name}.by is missing.", "Name a column, such as occupation.")
        if own.firm_correlation and not (simulation.market and own.by == (ORIGIN,)):
            raise ConfigError(f"simulation.further.{name}.firm_correlation is for the market's {ORIGIN}.", "Remove it.")
    return replace(simulation, further=further)


def _is_on_a_run(tree: Mapping[str, Any]) -> bool:
    """Says whether the study is one of a run: its config has no `simulation`, or takes the truth from the run."""
    truth = section(MonteCarlo)(tree.get("montecarlo") or {}, "montecarlo").truth
    return "data" in tree and (tree.get("simulation") is None or truth == "corrected")


def _beside_the_run(tree: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Returns the config of a study on a run's own data. Its folder is another than the run's."""
    run = make_plan(config_from({key: value for key, value in tree.items() if key not in STUDY_KEYS})).config
    results = Path(run.output.dir or folder / "results").resolve()
    montecarlo = tree.get("montecarlo") or {}
    study = dict(tree) | {
        "simulation": tree.get("simulation") or {},
        "montecarlo": {**montecarlo, "truth": montecarlo.get("truth") or "corrected"},
        "output": {"dir": f"{results}_montecarlo"},
    }
    if run.inference and (run.inference.projections or run.inference.priors):
        study["inference"] = {**study["inference"], "projections": None, "priors": None}
    return study


def _without_run_keys(tree: Mapping[str, Any]) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Returns the config without the keys that only a run uses, and their names.

    A config that has any could mean the run's moments as the truth, or the simulation's. So it must say which.
    """
    output = tree.get("output") if isinstance(tree.get("output"), Mapping) else {}
    for_a_run = {"effects", "stata"}.intersection(output or {})
    # A user's graph needs its rules, and a grouping by class needs the classes.
    is_needed = {"disclosure": "data" in tree, "classes": FIRM_CLASS in str(tree.get("groups"))}
    run_keys = [key for key in RUN_KEYS if not is_needed.get(key)]
    unused = tuple(key for key in run_keys if tree.get(key) is not None)
    if (unused or for_a_run) and not (tree.get("montecarlo") or {}).get("truth"):
        key = unused[0] if unused else f"output.{min(for_a_run)}"
        remedy = "Remove it, or set montecarlo.truth to corrected or given." if "data" in tree else "Remove it."
        raise ConfigError(f"{key} is a key of `akmboot run`, which simulations do not take.", remedy)
    kept = {key: value for key, value in tree.items() if key not in run_keys}
    if output and for_a_run:
        kept["output"] = {key: value for key, value in output.items() if key not in for_a_run}
    return kept, unused


def load_experiment(source: ConfigSource, settings: Sequence[str] = (), *, takes_run: bool = False) -> Experiment:
    """`output.dir` and `output.panel` default to places beside the file. It may be a run's config if it `takes_run`."""
    tree, folder = read_tree(source, settings)
    if not isinstance(tree, Mapping):
        raise wrong(tree, "The config", "a mapping with the key simulation")
    if _is_on_a_run(tree) and takes_run:
        tree = _beside_the_run(tree, folder)
    elif "data" in tree and tree.get("simulation") is None:
        raise ConfigError(
            "This is a run's config, which `akmboot simulate` does not take.",
            "Give it to `akmboot montecarlo`, or keep its data section and add simulation: {seed: 0}.",
        )
    tree, unused = _without_run_keys(tree)
    run_keys = ("data", "disclosure", *REPORTED, *SHARED)
    check_keys(tree, (*options_of(Experiment), *run_keys), "")
    shared = {key: value for key, value in tree.items() if key in run_keys and value is not None}
    experiment = section(Experiment)({key: value for key, value in tree.items() if key not in run_keys}, "")
    _check_design(experiment, "data" in shared)
    if experiment.montecarlo.truth == "corrected" and "data" not in shared:
        raise ConfigError("montecarlo.truth is corrected, and the config has no data to correct.", "Remove it.")
    experiment = replace(experiment, given=frozenset(given_keys(tree["simulation"])), unused=unused)
    experiment = replace(experiment, simulation=_with_further(experiment.simulation, shared.get("data")))
    roles: dict[str, Any] = {"worker": WORKER, "firm": FIRM, "outcome": OUTCOME, "period": YEAR}
    roles["effects"] = {name: own.by for name, own in experiment.simulation.further.items()}
    base = config_from({"data": roles, **shared})
    effects = make_plan(base).all_tables.decomposition
    second = experiment.simulation.second_outcome
    for name, model in base.models.items():
        if model.outcome not in (None, base.data.outcome, second and second.name):
            raise ConfigError(
                f"models.{name}.outcome is '{model.outcome}', whose true effects are not known.",
                "Use the first outcome, or add simulation.second_outcome under that name.",
            )
    # The simulated table has been through the rest of `data` already.
    roles = {key: getattr(base.data, key) for key in (*roles, "weight")}
    # These are the moments whose truth a design knows.
    known = [*dict(effects.listed), *(name for more in _MORE for name in MORE_MOMENTS[more])][1:]
    list_of(choice(*known))(list(experiment.montecarlo.moments), "montecarlo.moments")
    more = [name for name in _MORE if MORE_MOMENTS[name].keys() & experiment.montecarlo.moments]
    specifications = {
        name: _specification(name, shared | {"data": roles, "moments": more}, own)
        for name, own in (experiment.montecarlo.specifications or {"default": {}}).items()
    }
    output = replace(
        experiment.output,
        dir=experiment.output.dir or str((folder / "results").absolute()),
        panel=experiment.output.panel or str((folder / "simulated.parquet").absolute()),
    )
    check_outside_results(output.dir, "compute.checkpoint", experiment.compute.checkpoint, "microdata")
    return replace(experiment, output=output, source=base if "data" in shared else None, specifications=specifications)
