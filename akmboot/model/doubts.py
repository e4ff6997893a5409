"""Warnings about controls that the fit drops, or that the data hardly tell from the effects."""

import re
from collections.abc import Sequence

import numpy as np

from akmboot.errors import DataError
from akmboot.kernels.jit import Flags
from akmboot.model.controls import Regressors
from akmboot.model.noise import ControlNoise
from akmboot.model.normalization import Normalization
from akmboot.runtime.messages import Messages
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.design import Design

RULES = {
    "least_variance": "the split in which the controls' index has the smallest variance",
    "order": "the split that drops each column that earlier ones span",
}
_NAMED = 10
_AGE = re.compile(r"(?<![a-z])(age|âge|alter|edad|idade|et[aà]|exp\w*)(?![a-z])", re.IGNORECASE)


def _listed(names: Sequence[str], rest: str = "") -> str:
    names = list(dict.fromkeys(names))  # Levels whose values are confidential all have one name.
    more = len(names) - _NAMED
    return "; ".join(names[:_NAMED]) + (f"; and {more:,} more{rest}" if more > 0 else "")


def doubt_dropped(regressors: Regressors, is_dropped: Flags, messages: Messages) -> None:
    if dropped := [regressors.discreet_names[place] for place in np.flatnonzero(is_dropped)]:
        listed = _listed(dropped, ", which are empty in the controls table")
        messages.warn(
            f"Dropped as collinear with the effects and earlier controls: {listed}. Check that you expect this."
        )


def resting_moments(found: Normalization, effects: Sequence[str]) -> tuple[list[str], list[str]]:
    """Returns the whole sample's main moments that rest on the normalization, and those that do not."""
    own = Decomposition(effects)
    moved = {name: not set(found.moved).isdisjoint(own.effects_in(name)) for name in own.headline}
    rests = {"var_y": True, **moved, "var_residual": False}
    return [name for name in rests if rests[name]], [name for name in rests if not rests[name]]


def doubt_normalization(found: Normalization, design: Design, messages: Messages) -> None:
    resting, free = resting_moments(found, list(design.effects))
    polynomials = (block.polynomial for block in design.controls if block.polynomial)
    is_sloped = any(term.column in found.terms and term.flat_at is None for term in polynomials)
    sentences = [
        f"The data do not say how to split the fit between the effects and the controls {_listed(found.terms)}.",
        f"The run takes {RULES[found.rule]} (controls.normalization: {found.rule}).",
        f"These rest on that choice: {', '.join(resting)}, the shares, and any moment of the controls.",
        f"These do not: {', '.join(free)}.",
        "If one of them is age or experience, the usual choice is a polynomial with flat_at, such as "
        "{column: age, degree: 3, flat_at: 40}."
        if is_sloped or any(map(_AGE.search, found.terms))
        else "",
    ]
    messages.warn(" ".join(filter(None, sentences)))


def doubt_noise(noise: ControlNoise, design: Design, messages: Messages) -> None:
    """Stops where the controls' noise swamps an effect. If the config names a treatment, it only warns."""
    if noise.swamped:
        cause = (
            f"The data leave {' and '.join(f'var_{name}' for name in noise.swamped)} all but unidentified. The effects "
            f"and the other controls nearly span {_listed(noise.terms)}, whose coefficients are then mostly noise."
        )
        name = noise.terms[0]
        remedy = (
            f"Leave {name} out. If it is an exact age beside years, make it a polynomial with flat_at, such as "
            f"{{column: {name}, degree: 3, flat_at: 40}}."
            if any(block.polynomial and block.polynomial.column == name for block in design.controls)
            else f"Leave {name} out, or merge its rare levels."
        )
        if design.treatment == "as_needed":
            raise DataError(cause, remedy)
        messages.warn(f"{cause} {remedy}")
    elif noise.matters and design.treatment == "residualize":
        messages.warn(
            "The noise in the controls' coefficients biases the effects' variances, and controls.treatment: "
            "residualize leaves that in. Remove the key to correct it."
        )
