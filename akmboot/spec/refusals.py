"""The one table of options that cannot be combined, each with its statistical reason. All others can be.

docs/reference/combinations.md has the same table, and a test holds the two together.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from akmboot.errors import AkmbootError, ConfigError, about_models
from akmboot.spec.classes import BY_CLASSES
from akmboot.spec.design import EFFECT_NAMES
from akmboot.spec.groups import Split
from akmboot.spec.inference import Inference
from akmboot.spec.selection import SampleOptions
from akmboot.spec.subject import Subject

_OF_FIRMS = {"coworker", "between_firm", "between_within"}
_OF_TYPES = {"borovickova_shimer", *BY_CLASSES}


@dataclass(frozen=True)
class Refusal:
    option: str
    conflict: str
    reason: str
    remedy: str
    applies: Callable[[Subject], object] | None = None
    """Says whether it holds for a model. Without this, it takes several models or the data to tell."""
    without: Callable[[Subject], Subject] | None = None
    """For an option that all models share: returns a model that goes without it, which it may if another has it."""
    is_optional: Callable[[Subject], object] = lambda _: False
    """Says whether all models may go without it, as it came with a default of which other parts are left."""

    @property
    def cause(self) -> str:
        return f"{self.option} cannot be combined with {self.conflict}: {self.reason}.".replace("`", "")

    def error(self, remedy: str | None = None, kind: type[AkmbootError] = ConfigError) -> AkmbootError:
        return kind(self.cause, remedy or self.remedy)


def _options(subject: Subject) -> Inference:
    return subject.inference or Inference()


def _with_options(subject: Subject, **changes: Any) -> Subject:
    return replace(subject, inference=replace(_options(subject), **changes))


def _smoothed(subject: Subject) -> Subject:
    return _with_options(subject, variances="smoothed")


def _without_equality_test(subject: Subject) -> Subject:
    return _with_options(subject, equal_firm_effects=())


def _without_moments_of_staff(subject: Subject) -> Subject:
    kept = tuple(name for name in subject.tables.more_moments if name not in _OF_FIRMS)
    return replace(subject, tables=replace(subject.tables, more_moments=kept))


def _without_checks_of_moves(subject: Subject) -> Subject:
    checks = subject.checks and replace(subject.checks, event_study=False, residuals=False, classes=False)
    return replace(subject, checks=checks if checks and checks.tables else None)


def _is_one_way(subject: Subject) -> bool:
    return not subject.model.design.has_firms


def _is_selection_weak(subject: Subject) -> bool:
    rules = subject.model.selection
    return isinstance(rules.cluster, str) and rules.rule(rules.cluster) not in rules.allowed(rules.cluster)


def _has_groups_from_sample(subject: Subject) -> bool:
    keys = (key for keys in subject.tables.groups.values() for key in keys)
    return any(isinstance(key, Split) and key.from_sample for key in keys)


def _selects_by_moves(options: SampleOptions) -> object:
    return (
        options.stayers == "drop" or options.pool_firms_below or options.selection in ("match", "worker", "two_workers")
    )


def _is_split_sample(subject: Subject) -> bool:
    return _options(subject).variances == "split_sample"


_ONE_WAY, _EITHER = "the one-way model", "Remove one of the two."

WEAK_SELECTION = Refusal(
    "`sample.selection`",
    "an estimator that leaves out more than it does",
    "the effects must stay identified without whatever is left out",
    "Remove sample.selection.",
    _is_selection_weak,
)
BIASED_ESTIMATOR: Refusal = Refusal(
    "`inference`",
    "another estimator than `leave_out`",
    "the others keep a bias where the errors' variances differ, and no interval allows for that",
    "Change errors.estimator, or remove inference.",
    lambda subject: subject.inference and not subject.model.errors.kind.is_unbiased,
    lambda subject: replace(_without_equality_test(_smoothed(subject)), without_intervals=BIASED_ESTIMATOR.cause),
)
WIDE_CLUSTERS: Refusal = Refusal(
    "`inference`",
    "clusters that hold several workers and several firms",
    "such clusters are few and large, and in simulations their intervals were far too wide",
    "Change errors.cluster, or remove inference.",
    without=lambda subject: replace(_without_equality_test(_smoothed(subject)), without_intervals=WIDE_CLUSTERS.cause),
)
SPLIT_SAMPLE = Refusal(
    "`inference.variances: split_sample`",
    "weights, clusters other than rows or matches, `joint`, further effects or the one-way model",
    "it predicts a mover's wage change along paths of other movers, on which only the firm effects may change",
    "Use smoothed.",
    lambda subject: (
        _is_split_sample(subject)
        and (subject.model.weight or subject.model.cluster == "worker" or not subject.model.design.is_two_way)
    ),
    _smoothed,
)
EQUALITY_CLUSTERS = Refusal(
    "`inference.equal_firm_effects`",
    "clusters other than rows or matches, or the one-way model",
    "the test's variance is known only where the movers' matches are independent observations of firm effects",
    "Change errors.cluster, or remove that key.",
    lambda subject: (
        _options(subject).equal_firm_effects and (subject.model.cluster == "worker" or _is_one_way(subject))
    ),
    _without_equality_test,
)
UNLIKE_ERRORS = Refusal(
    "A relation or a gap across models",
    "`errors` that differ between them",
    "those also say how the two models' errors are correlated",
    "Give both the same errors.",
)
UNLIKE_ROWS = Refusal(
    "A relation or a gap across models",
    "`homoscedastic` on samples that differ",
    "that estimator has one correlation for all rows, which rows in only one sample do not show",
    "Choose another estimator, or keep the same rows with data.where.",
)
UNLIKE_FIRMS = Refusal(
    "A gap",
    "models with other outcomes or firms, or without firms",
    "it compares what one firm pays to two sets of workers",
    "Let the models differ in where only.",
)
TYPES = Refusal(
    "`comparisons: borovickova_shimer`, `grouped` or `cre`",
    "further effects or the one-way model",
    "these describe wages by a worker's type and a firm's type alone",
    _EITHER,
    lambda subject: _OF_TYPES & {*subject.comparisons} and tuple(subject.model.design.effects) != EFFECT_NAMES,
    lambda subject: replace(subject, comparisons=tuple(name for name in subject.comparisons if name not in _OF_TYPES)),
)
NO_FIRMS_TO_COUNT = Refusal(
    "`disclosure.min_firms`, `max_firm_share` or `from_sample` in `groups`",
    "a run in which no model has firms",
    "there are no firms or movers to count",
    _EITHER,
)

REFUSALS = (
    WEAK_SELECTION,
    Refusal(
        "`sample.selection: two_workers`",
        "further effects",
        "the rule is one on the graph of moves, which does not say whether other effects stay identified",
        "Use sample.selection: worker.",
        lambda subject: subject.model.sample.selection == "two_workers" and subject.model.design.further,
    ),
    Refusal(
        "`sample.stayers: drop`, `pool_firms_below`, or `selection` by `match`, `worker` or `two_workers`",
        _ONE_WAY,
        "without firms, nobody moves and a worker has one match",
        "Give the one-way model a sample section without that key.",
        lambda subject: _is_one_way(subject) and _selects_by_moves(subject.model.sample),
    ),
    Refusal(
        "`errors.cluster: worker`, or `match` in a run without firms,",
        _ONE_WAY,
        "the cluster is then all of a worker's rows, so nothing shows the noise in the worker's effect",
        "Name columns that split each worker's rows, such as [teacher, year], or write observation.",
        lambda subject: _is_one_way(subject) and subject.model.cluster in ("match", "worker"),
    ),
    BIASED_ESTIMATOR,
    WIDE_CLUSTERS,
    SPLIT_SAMPLE,
    EQUALITY_CLUSTERS,
    Refusal(
        "`inference.f_tests`",
        _ONE_WAY,
        "they are about pooled firms and movers",
        _EITHER,
        lambda subject: _options(subject).f_tests and _is_one_way(subject),
        lambda subject: _with_options(subject, f_tests=False),
    ),
    Refusal(
        "`moments: coworker`, `between_firm` or `between_within`",
        _ONE_WAY,
        "they are means within firms",
        _EITHER,
        lambda subject: _is_one_way(subject) and _OF_FIRMS & {*subject.tables.more_moments},
        _without_moments_of_staff,
    ),
    Refusal(
        "The check `event_study`, `residuals` or `classes`",
        _ONE_WAY,
        "it looks at moves between firms, or at deciles of their effects",
        "List the others: checks: [fit, thinning].",
        lambda subject: _is_one_way(subject) and _without_checks_of_moves(subject).checks != subject.checks,
        _without_checks_of_moves,
        is_optional=lambda subject: _without_checks_of_moves(subject).checks,
    ),
    TYPES,
    NO_FIRMS_TO_COUNT,
    UNLIKE_ERRORS,
    UNLIKE_ROWS,
    UNLIKE_FIRMS,
)


def apply_refusal(
    refusal: Refusal, refused: Collection[str], models: Mapping[str, Subject]
) -> tuple[dict[str, Subject], list[str]]:
    """Returns the models with the `refused` ones going without the option, and a warning that says so.

    It raises a ConfigError if a model cannot go without it, or if no model would have it.
    """
    if not refused:
        return dict(models), []
    labels = [label for name in refused if (label := models[name].label)]
    is_void = len(refused) == len(models) and not all(map(refusal.is_optional, models.values()))
    if refusal.without is None or is_void:
        error = refusal.error()
        raise error.within(f"models.{labels[0]}") if labels else error
    warning = f"{refusal.cause} So the results go without it."
    changed = {name: refusal.without(models[name]) for name in refused}
    return dict(models) | changed, [about_models(labels, warning) if labels else warning]


def apply_refusals(models: Mapping[str, Subject]) -> tuple[dict[str, Subject], list[str]]:
    """Does the same for all refusals that the config alone decides."""
    allowed, warnings = dict(models), []
    for refusal in REFUSALS:
        refused = [name for name, subject in allowed.items() if refusal.applies and refusal.applies(subject)]
        allowed, more = apply_refusal(refusal, refused, allowed)
        warnings += more
    if all(map(_is_one_way, allowed.values())):
        first = next(iter(allowed.values()))
        counts_firms = first.disclosure.min_firms or first.disclosure.max_firm_share
        if counts_firms or _has_groups_from_sample(first):
            raise NO_FIRMS_TO_COUNT.error()
    return allowed, warnings
