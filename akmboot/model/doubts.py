"""Warnings about controls that the fit drops, or that the data hardly tell from the effects."""

import re
from collections.abc import Sequence

import numpy as np

from akmboot.kernels.jit import Flags
from akmboot.model.controls import Regressors
from akmboot.model.normalization import FreeDirections, Normalization
from akmboot.runtime.messages import Messages
from akmboot.solver.border import BorderedSystem
from akmboot.spec.decomposition import Decomposition
from akmboot.spec.design import Design

NEARLY_COLLINEAR = 1e-3
"""A control is doubted if the effects and earlier controls leave less than this share of its variance."""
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
        messages.warn(f"Dropped as collinear with the effects and earlier controls: {listed}.")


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


def doubt_near_collinearity(
    regressors: Regressors, system: BorderedSystem, free: FreeDirections, rule: str, messages: Messages
) -> None:
    """Warns of the columns whose noise would swamp the effects. It does not look at the large categoricals.

    Take a column less its regression on the effects and the earlier columns, scaled to a sum of squares of 1. Its
    coefficient's noise adds the errors' variance, times its index's sum of squares, to that of Wγ̂.
    """
    design, top = regressors.design, system.base.size
    places = np.flatnonzero(system.kept)
    vectors, sizes = system.with_base(system.basis[:, places]), np.zeros(len(places))
    for term in regressors.terms:  # A bound that spares most runs the pass over the rows.
        own = np.abs(vectors[term.columns])
        roots = system.root_squares[term.columns.start - top : term.columns.stop - top] if term.polynomial else None
        sizes += own.max(axis=0, initial=0.0) * np.sqrt(design.weight) if roots is None else roots @ own
    suspect = NEARLY_COLLINEAR * sizes**2 > 1
    vectors = free.least_variance(vectors[:, suspect]) if rule == "least_variance" else vectors[:, suspect]
    swamping = NEARLY_COLLINEAR * np.sum(vectors * free.index_product(vectors), axis=0) > 1
    first = top - regressors.level_start[0]
    if names := [regressors.discreet_names[first + place] for place in places[suspect][swamping]]:
        messages.warn(
            f"Nearly collinear with the effects and earlier controls: {_listed(names)}. Less than "
            f"{NEARLY_COLLINEAR:.1%} of the variance is left to estimate each from, so noise or rounding can swamp "
            "the variances of the effects. Leave it out, or merge rare levels. For age, use a polynomial with flat_at."
        )
