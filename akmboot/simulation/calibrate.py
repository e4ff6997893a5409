"""A study's true moments, taken from the corrected ones of the user's own run."""

from dataclasses import replace

import numpy as np

from akmboot.errors import DataError
from akmboot.pipeline import estimate, fit_study
from akmboot.runtime.runtime import Runtime
from akmboot.spec.resolve import make_plan
from akmboot.spec.simulation import Experiment

_SOURCES = {
    "effects.worker_sd": "var_worker",
    "effects.firm_sd": "var_firm",
    "effects.correlation": "corr_worker_firm",
    "errors.sd": "var_residual",
}


def calibrated(experiment: Experiment, runtime: Runtime) -> Experiment:
    """Returns the study with the first model's corrected moments for each key of `simulation` that is not given.

    Where movers show how much the errors of one job share, the simulated errors get a match shock of that variance.
    """
    assert experiment.source is not None
    models = dict(list(experiment.source.models.items())[:1])
    plan = make_plan(replace(experiment.source, models=models, groups={}, variables={}, relations={}, inference=None))
    found = estimate(*fit_study(plan, None, runtime), runtime)[0]
    ((name, model),) = found.models.items()
    whole, shared = found.corrected[name].whole, 0.0
    moments = dict(zip(whole.names, whole.corrected[0], strict=True))
    if (stayers := model.covariance.stayers) and not stayers.is_bound and stayers.shared > 0:
        # Under `independent`, var_residual lacks what the stayers' errors share.
        shared, alike = stayers.shared, whole.of_pairs.under(stayers.rule(stayers.shared))
        total = alike.corrected(plan.first.tables["decomposition"])[0, whole.names.index("var_residual")]
        moments["var_residual"] = max(total - shared, 0.0)
    values = {"errors.cluster_sd": shared**0.5}
    # The one-way model has no firm effects.
    moments = {"var_firm": 0.0, "corr_worker_firm": 0.0} | moments
    further = {
        f"further.{effect}.sd": f"var_{effect}"
        for effect in model.sample.further
        if effect in experiment.simulation.further
    }
    for key, moment in (_SOURCES | further).items():
        value, is_variance = moments[moment], moment.startswith("var_")
        if key not in experiment.given and not (value >= 0 if is_variance else abs(value) <= 1):
            raise DataError(
                f"The run's corrected {moment} is {'empty' if np.isnan(value) else 'out of range'}, so it cannot be "
                "the simulation's truth.",
                f"Set simulation.{key}, with montecarlo.truth: corrected.",
            )
        values[key] = abs(value) ** 0.5 if is_variance else value
    values["errors.sd"] *= (1 - experiment.simulation.errors.persistence**2) ** 0.5  # It is that of the innovations.
    digits = experiment.source.disclosure.significant_digits or 17  # They are results of the real wages.
    values = {key: float(f"{value:.{digits}g}") for key, value in values.items() if key not in experiment.given}
    runtime.messages.note(
        f"From the run's corrected moments: {', '.join(f'{key} {value:.4g}' for key, value in values.items())}."
    )
    simulation = experiment.simulation
    for part in ("effects", "errors"):
        own = {key.removeprefix(f"{part}."): value for key, value in values.items() if key.startswith(part)}
        simulation = replace(simulation, **{part: replace(getattr(simulation, part), **own)})
    sized = {
        name: replace(own, sd=values.get(f"further.{name}.sd", own.sd)) for name, own in simulation.further.items()
    }
    return replace(experiment, simulation=replace(simulation, further=sized))
