"""The stage's entry point: a model's rows, in shards."""

from dataclasses import replace
from functools import partial

import numpy as np

from akmboot.errors import DataError
from akmboot.kernels.jit import Flags, Floats, Ints
from akmboot.kernels.segments import take
from akmboot.panel.census import Census
from akmboot.panel.notes import note_outcome, note_selection
from akmboot.panel.panel import Panel
from akmboot.runtime.messages import Messages
from akmboot.runtime.parts import Parts
from akmboot.runtime.threads import for_each
from akmboot.runtime.work import Work
from akmboot.sample.choose import Choice, choose_rows, with_passed_rows, with_pooled_firms
from akmboot.sample.sample import Sample
from akmboot.sample.shards import Dealer
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.clusters import JobErrors
from akmboot.spec.model import Model
from akmboot.spec.selection import SelectionRules
from akmboot.spec.subject import Subject

_LARGEST_OUTCOME, _SINGLE_ROWS = 1e15, 0.95


def _doubt_matches(sample: Sample, model: Model, messages: Messages) -> None:
    """Looks for a firm's identifier that changes with the period, and so splits each job into matches of one row."""
    cells = sample.cells
    # In two periods a mover's matches have one row each anyway.
    is_long = sample.n_rows > 2 * cells.n_workers
    if model.cluster != "match" or not is_long or np.count_nonzero(cells.opens_match) <= _SINGLE_ROWS * sample.n_rows:
        return
    cause = "Nearly every match has one row, so errors.cluster: match leaves out single rows."
    remedy = (
        "For firm x year effects, write data.firm: [firm_id, year] with data.period: year, and whole jobs are left "
        "out. If workers really have a new firm in each period, set errors.cluster: observation."
    )
    if len(model.firm) > 1 and model.period is None and model.errors.like_movers:
        raise DataError(f"{cause} Is one of the firm's columns, {' and '.join(model.firm)}, the period?", remedy)
    messages.warn(f"{cause} {remedy}")


def _check_outcome(outcomes: Parts[Floats], name: str) -> None:
    ends = np.array(for_each(lambda own: (own.min(), own.max()), outcomes))
    low, high = ends.min(), ends.max()
    if low == high:
        raise DataError(f"The outcome '{name}' is constant in the sample.", "Check data.outcome.")
    if max(high, -low) > _LARGEST_OUTCOME:
        raise DataError(
            f"The outcome '{name}' is too large to compute with.", "Look for codes of missing values, or rescale it."
        )


def _last_steps(panel: Panel, choice: Choice) -> list[Census]:
    """Returns the lines of the sample table from the pooling on."""
    steps = ["pool"] if choice.pooled_firm is not None else []
    steps += ["connected", "estimable", "selection"] if panel.further else ["connected", "selection"]
    is_selected = choice.number >= 0

    def keep(part: int, worker: Ints, firm: Ints) -> list[Flags]:
        usable = panel.usable[part]
        kept = {"pool": usable, "connected": usable & take(choice.connected, firm)}
        if choice.passed is None:
            kept["selection"] = usable & take(choice.kept, firm) & take(is_selected, worker)
        else:
            kept |= {"estimable": choice.passed[part] > 0, "selection": choice.passed[part] > 1}
        return [kept[step] for step in steps]

    return panel.census(steps, keep)


def _choose_once(panel: Panel, rules: SelectionRules, is_linked: bool, work: Work) -> Choice:
    """Returns the choice, which an earlier model on the same rows or a checkpoint may have."""
    levels = [panel.frame.parts[name] for by in rules.drawn_levels for name in by]
    is_linked = is_linked and not isinstance(rules.cluster, str)
    depends_on = panel.identifiers, panel.cluster, panel.employer, panel.usable, levels, rules, is_linked
    choose = partial(work.kept, "sample", depends_on, partial(choose_rows, panel, rules, is_linked))
    return work.shared("selection", depends_on, choose)


def _report(sample: Sample, choice: Choice, model: Model, messages: Messages) -> None:
    steps = {step.step: step for step in sample.steps}
    note_outcome(model.outcome, steps["selection"], messages)
    if choice.doubt:
        messages.warn(choice.doubt)
    elif model.firm:
        note_selection(sample.steps[list(steps).index("connected") - 1], steps["selection"], messages)
    elif isinstance(model.errors, JobErrors) and model.errors.kind.leaves_out:
        messages.note(
            "Under errors.cluster: match, the one-way model keeps only workers with several jobs, as nothing shows the "
            "noise in the others' effects. To keep all, give it errors: {cluster: observation}."
        )
    if choice.drops_rare_levels:
        messages.note(
            "Selection has also dropped each cluster without which a level of the controls would not be identified. "
            "To keep those rows, merge the rare levels."
        )
    _doubt_matches(sample, model, messages)


def select_sample(panel: Panel, model: Model, work: Work, *, numbered: bool = True, is_linked: bool = False) -> Sample:
    """Returns the largest set of rows in which the effects stay identified without any one cluster of the errors.

    If they are `numbered`, its rows remember their places in the input. A caller who does not hold on to the panel
    saves its memory.
    """
    choice, design = _choose_once(panel, model.selection, is_linked, work), model.design
    unpooled = None if choice.pooled_firm is None else panel.firm
    panel, layout = with_pooled_firms(panel, choice.pooled_firm), choice.layout
    steps, origin = (*panel.steps, *_last_steps(panel, choice)), panel.origin
    if choice.passed is not None:
        panel = with_passed_rows(panel, choice.passed)
    dealer = Dealer(panel, unpooled, by_cluster=choice.unit != "observation", numbered=numbered)
    del panel, unpooled
    # With drawn controls the rows of a match differ in X, so each is a cell.
    rows = dealer.deal(
        layout.cells, choice.number, choice.kept, design.control_columns if design.draws_controls else None
    )
    layout = replace(layout, cells=layout.cells.one_for_each_row()) if design.draws_controls else layout
    sample = Sample(
        **vars(rows),
        layout=layout,
        unit=choice.unit,
        rule=choice.rule,
        steps=steps,
        origin=origin,
        effects=tuple(design.effects),
        fallback=model.selection.fallback_of(choice.unit),
        is_by_job=choice.unit == "match" if layout.employer is None else model.clusters_are_jobs,
    )
    _check_outcome(sample.outcomes, model.outcome)
    _report(sample, choice, model, work.messages)
    return sample


def memory_for_sample(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the cells and of the rows while they are dealt; and of the `Sample` that stays."""
    rows = sample.frame.size + sum(each.size for each in (sample.outcomes, sample.weights, sample.input_rows) if each)
    dealt = max(rows * 2 + size.rows * 8, sample.steps[0].rows * (21 + rows / size.rows))
    further = len(sample.further)
    return Need(size.cells * (40 + 120 * bool(further) + 20 * further), dealt, size.cells * (16 + 4 * further), rows)
