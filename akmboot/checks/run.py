"""The stage's entry point: the tables of the checks that a model's plan asks for."""

from collections.abc import Callable
from functools import partial

from akmboot.checks.classes import wages_by_class
from akmboot.checks.event_study import has_period_effects, study_moves
from akmboot.checks.fit import compare_fits
from akmboot.checks.residuals import mean_residuals
from akmboot.checks.thinning import Rerun, thin_movers
from akmboot.correction.estimates import Estimates
from akmboot.covariance.estimate import Estimated
from akmboot.disclosure.basis import Draft, RowSets, resting_on
from akmboot.errors import DataError, NumericalError
from akmboot.runtime.threads import both
from akmboot.runtime.work import Work
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.checks import Thinning
from akmboot.spec.correction import Correction
from akmboot.spec.subject import Subject

Drafts = dict[str, Draft]


def run_checks(
    model: Estimated,
    subject: Subject,
    whole: Estimates,
    correction: Correction,
    rerun: Rerun,
    work: Work,
) -> Drafts:
    """Returns the tables by file name. A check that the data do not allow is left out with a warning."""
    checks, sample = subject.checks, model.sample

    def thin() -> Drafts:
        options = checks and checks.thinning
        assert isinstance(options, Thinning)
        rows = sample.with_columns([model.spec.period or ""]).content, sample.unpooled_firm, model.fit.net_outcomes
        depends_on = (
            rows,
            sample.rule,
            sample.clustering,
            model.spec.sample,
            model.spec.errors,
            options,
            correction,
        )
        thinned = work.kept("checks", depends_on, lambda: thin_movers(model, options, correction, rerun, work.messages))
        behind = resting_on(*(partial(RowSets.one, sample, described) for described in thinned.rows))
        return {"check_thinning": Draft(thinned.table, behind)}

    def attempt(name: str, check: Callable[[], Drafts]) -> Drafts:
        try:
            return check() if getattr(checks, name) else {}
        except (DataError, NumericalError) as error:
            work.messages.warn(f"The check {name} is left out. {error}")
            return {}

    def of_the_effects() -> Drafts:
        moves = attempt("event_study", lambda: study_moves(model))
        return moves | attempt("residuals", lambda: mean_residuals(model))

    first, second = both(of_the_effects, lambda: attempt("fit", lambda: compare_fits(model, whole, work.messages)))
    tables = first | second | attempt("classes", lambda: wages_by_class(model)) | attempt("thinning", thin)
    return {name: table for name, table in tables.items() if table.frame.height}


def memory_for_checks(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the second fit and the sums by cell, or of a whole second run on a copy of the rows."""
    if subject.checks is None:
        return Need(0)
    controls = 12 + sum(24 if block.polynomial else 4 for block in subject.model.design.controls)
    fits = 1 + bool(subject.checks.event_study and not has_period_effects(subject.model))
    thinning = size.rows * 110 + size.cells * 100 + size.solves if subject.checks.thinning else 0
    return Need(max(size.cells * 70, size.rows * 80 * subject.checks.classes, thinning), size.rows * controls * fits)
