"""The moments into which a model's effects split the outcome's variance."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial, reduce
from itertools import combinations
from operator import add, mul, sub
from typing import Any, NamedTuple

from akmboot.errors import ConfigError
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.pairs import Combination, Moment, Pair, Relation, correlation_of, deviation_of, first_repeated
from akmboot.spec.variables import Control, Effect, Outcome, Staff, Variable

MAX_FURTHER = 6
VARIABLES: dict[str, Variable] = {
    "worker": Effect("worker"),
    "firm": Effect("firm"),
    "y": Outcome(is_net=True),
    "outcome": Outcome(is_net=False),
    "controls": Control(),
    "coworker": Staff(of_others=True),
    "firm_mean": Staff(of_others=False),
}
EFFECTS, _TEAMS = Relation(EFFECT_NAMES), Relation(("worker", "coworker", "firm"))
_OF_STAFF: dict[str, dict[str, Moment]] = {
    "coworker": {
        "var_worker_with_coworker": Pair.of(_TEAMS, "worker", "worker", "var(worker), rows with a coworker"),
        "var_coworker": Pair.of(_TEAMS, "coworker", "coworker"),
        "cov_worker_coworker": Pair.of(_TEAMS, "worker", "coworker"),
        "cov_coworker_firm": Pair.of(_TEAMS, "coworker", "firm"),
        "corr_worker_coworker": correlation_of(
            "worker", "coworker", ("cov_worker_coworker", "var_worker_with_coworker", "var_coworker")
        ),
    },
    "between_firm": {
        "var_worker_firm_mean": Pair.of(
            Relation(("firm_mean",)), "firm_mean", "firm_mean", "var(worker), between firms"
        )
    },
}
_BETWEEN_AND_WITHIN: dict[str, Moment] = {
    "var_worker_within_firms": Combination("var(worker), within firms", ("var_worker", "var_worker_firm_mean"), sub),
    "var_between_firms": Combination(
        "var(y), between firms",
        ("var_firm", "cov_worker_firm", "var_worker_firm_mean"),
        lambda firm, covariance, segregation: firm + 2 * covariance + segregation,
    ),
    "var_within_firms": Combination("var(y), within firms", ("var_y", "var_between_firms"), sub),
}
"""The split of Song et al. (2019). It holds for any group that is made of whole firms."""


class Part(NamedTuple):
    """Stands for a part of the outcome's variance: that of one variable, or twice the covariance of two."""

    title: str
    moment: str
    times: int


class Decomposition:
    """Declares the moments of a model with these effects. `labels` has words to show in place of their names."""

    def __init__(self, effects: Sequence[str], labels: Mapping[str, str] | None = None) -> None:
        self.effects, self.relation, self._labels = tuple(effects), Relation(tuple(effects)), labels or {}
        self.further = tuple(name for name in effects if name not in EFFECT_NAMES)
        self.variables = VARIABLES | {name: Effect(name) for name in effects}
        own = self._parts([*((name,) for name in effects), *combinations(effects, 2)])
        of_index = self._parts([("controls",), *((name, "controls") for name in effects)])
        residual = {"residual": Part("Residual", "var_residual", 1)}
        self.parts, self.outcome_parts = own | residual, own | of_index | residual
        """These two add up to var_y and to var_outcome."""
        self.listed: list[tuple[str, Moment]] = [("var_y", Pair.of(Relation(("y",)), "y", "y"))]
        """The moments that every run reports. In a list, a name that two of them would share can be found."""
        self.listed += (self._pair(self.relation, name, name) for name in effects)
        for a, b in combinations(effects, 2):
            correlation = correlation_of(self.shown(a), self.shown(b), (f"cov_{a}_{b}", f"var_{a}", f"var_{b}"))
            self.listed += self._pair(self.relation, a, b), (f"corr_{a}_{b}", correlation)
        self.headline = tuple(name for name, _ in self.listed[1:])
        """The effects' variances, covariances and correlations."""
        self.main = self.headline[: len(effects) + 2]
        """Those that a figure has room for: the variances, and what relates the first two effects."""
        inputs, times = ("var_y", *(part.moment for part in own.values())), tuple(part.times for part in own.values())
        self.listed.append(("var_residual", Combination("var(residual)", inputs, partial(_remainder, times))))
        self.listed += _shares("share", "y", self.parts).items()
        with_index = Relation((*effects, "controls"))
        self.of_index = dict(self._pair(with_index, name, "controls") for name in ("controls", *effects))
        controls: dict[str, Moment] = {
            "var_outcome": Pair.of(Relation(("outcome",)), "outcome", "outcome"),
            **self.of_index,
        }
        shares = _shares("outcome_share", "outcome", self.outcome_parts)
        shares["outcome_share_residual"] = Combination(
            "Residual share of var(outcome)", tuple(shares)[:-1], _rest_of_one
        )
        self.more = _OF_STAFF | {"controls": controls, "outcome_shares": controls | shares}
        self.more["between_within"] = _OF_STAFF["between_firm"] | _BETWEEN_AND_WITHIN
        self.more["sds"] = {f"sd_{name}": deviation_of(self.shown(name), f"var_{name}") for name in effects}
        self.more["means"] = {"mean_y": Pair.mean(Relation(("y",)), "y")}
        self.more["means"] |= {f"mean_{name}": Pair.mean(self.relation, name, self.shown(name)) for name in effects}
        """By the entry of `moments` that asks for them."""
        self.moments: dict[str, Moment] = dict(self.listed) | {
            name: each for more in self.more.values() for name, each in more.items()
        }

    def with_drawn_controls(self) -> dict[str, Moment]:
        """Returns the moments where the controls' noise is corrected too.

        var_outcome has no bias, so var_y, which is what the controls leave of it, has minus that of their parts.
        """
        var_y = Combination("var(y)", ("y",), _with_bias_of_controls, tuple(self.of_index.values()))
        return self.moments | {"y": self.moments["var_y"], "var_y": var_y}

    @property
    def titles(self) -> dict[str, str]:
        return {name: moment.title for name, moment in self.moments.items()}

    def effects_in(self, moment: str) -> frozenset[str]:
        """Returns the one or two effects of a moment in `headline`."""
        pair = self.moments[moment.replace("corr_", "cov_", 1) if moment.startswith("corr_") else moment]
        assert isinstance(pair, Pair)
        return pair.variables

    def shown(self, name: str) -> str:
        return self._labels.get(name, name)

    def _pair(self, relation: Relation, a: str, b: str) -> tuple[str, Pair]:
        title = f"var({self.shown(a)})" if a == b else f"cov({self.shown(a)}, {self.shown(b)})"
        return f"var_{a}" if a == b else f"cov_{a}_{b}", Pair.of(relation, a, b, title)

    def _parts(self, of: Iterable[tuple[str, ...]]) -> dict[str, Part]:
        parts = {}
        for own in of:
            name, title = (
                ("sorting",) * 2 if own == EFFECT_NAMES else ("_".join(own), " and ".join(map(self.shown, own)))
            )
            parts[name] = Part(title[:1].upper() + title[1:], "_".join(["cov" if own[1:] else "var", *own]), len(own))
        return parts


def _remainder(times: Sequence[int], whole: Any, *parts: Any) -> Any:
    return reduce(sub, map(mul, times, parts), whole)


def _with_bias_of_controls(plugin: Any, of_variance: Any, *of_covariances: Any) -> Any:
    return reduce(add, (2 * bias for bias in of_covariances), plugin + of_variance)


def _rest_of_one(*shares: Any) -> Any:
    return 1 - sum(shares)


def _share(times: int, part: Any, whole: Any) -> Any:
    return times * part / whole


def _shares(prefix: str, total: str, parts: Mapping[str, Part]) -> dict[str, Moment]:
    return {
        f"{prefix}_{name}": Combination(
            f"{title} share of var({total})", (moment, f"var_{total}"), partial(_share, times)
        )
        for name, (title, moment, times) in parts.items()
    }


def check_effect_names(further: Sequence[str], key: str) -> None:
    """Raises a ConfigError unless every moment, column and file of these further effects gets a name of its own."""
    if len(further) > MAX_FURTHER:
        raise ConfigError(f"{key} has more than {MAX_FURTHER} effects.", "Move some to controls.categorical.")
    for name in further:
        if not re.fullmatch(r"[a-z][a-z0-9]{0,23}(_[a-z0-9]{1,23})?", name) or len(name) > 24:
            raise ConfigError(
                f"{key} has the name '{name}', which cannot be part of a column's name.",
                "Use up to 24 small letters and digits, with at most one underscore. labels.effects takes any words.",
            )
        if name in (*VARIABLES, "sorting", "residual"):
            raise ConfigError(f"{key} has the name '{name}', which means something else in the results.", "Rename it.")
    own = Decomposition((*EFFECT_NAMES, *further))
    more = dict.fromkeys(name for moments in own.more.values() for name in moments)
    parts = [*own.effects, *map("_".join, combinations([*own.effects, "controls"], 2))]
    if first_repeated([*(name for name, _ in own.listed), *more]) or first_repeated(parts):
        raise ConfigError(f"Two moments of {key} would have the same name.", "Use names without underscores.")


TWO_WAY = Decomposition(EFFECT_NAMES)
MAIN_MOMENTS, HEADLINE_MOMENTS = TWO_WAY.headline[:3], TWO_WAY.headline
MAIN_PAIRS = Pair.of(EFFECTS, "worker", "worker"), Pair.of(EFFECTS, "firm", "firm"), Pair.of(EFFECTS, "worker", "firm")
MORE_MOMENTS, MOMENTS = TWO_WAY.more, TWO_WAY.moments
