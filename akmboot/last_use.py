"""When a run has no more use for the outcome by row, which is up to a quarter of its memory."""

from akmboot.spec.decomposition import VARIABLES
from akmboot.spec.plan import Plan
from akmboot.spec.subject import Subject
from akmboot.spec.tables import variables_of
from akmboot.spec.variables import Control, with_sources
from akmboot.tables.registry import KINDS


def ends_with_draws(plan: Plan) -> bool:
    """Says whether the correction's own tables are the last to need the outcome by row, with or without controls."""
    config = plan.config
    later = config.inference, config.checks, config.correction.precision, config.compute.checkpoint
    if any(later) or plan.first.needs_effects or config.disclosure.suppresses or plan.needs_union:
        return False
    is_checked_last = not all(subject.model.has_counted_variance for subject in plan.models.values())
    return not is_checked_last and not any(kind.reads_wages and any(kind.names(plan)) for kind in KINDS)


def ends_with_fit(plan: Plan, subject: Subject) -> bool:
    """Says whether all that follows a model's fit needs only the outcome net of the controls."""
    variables = (own for each in variables_of(subject.tables).values() for own in with_sources(each))
    has_controls = any(isinstance(own, Control) or own == VARIABLES["outcome"] for own in variables)
    return ends_with_draws(plan) and not has_controls and subject.model.sample.pool_firms_below is None
