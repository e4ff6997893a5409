"""The stage's entry point: draws of a model's censored outcomes."""

from collections.abc import Iterator
from dataclasses import dataclass

from akmboot.imputation.censored import Censored
from akmboot.imputation.sampler import draw_under_model
from akmboot.imputation.tobit import draw_by_tobit
from akmboot.kernels.jit import Floats
from akmboot.runtime.work import Work
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.design import DesignBlock, Polynomial
from akmboot.spec.model import Model
from akmboot.spec.subject import Subject
from akmboot.spec.top_coding import TopCoding


@dataclass(frozen=True)
class Imputations:
    censored: Censored
    draws: list[Floats]

    def completed(self, sample: Sample, place: int) -> Sample:
        """Returns the sample with one of the imputations."""
        return self.censored.filled(sample, self.draws[place])


def _regressors(model: Model, options: TopCoding) -> list[DesignBlock]:
    """Returns the model's controls with the imputation's own groups and covariates. Dummies come first."""
    dummies = [block for block in model.design.controls if not block.polynomial]
    numbers = [block for block in model.design.controls if block.polynomial]
    dummies += [DesignBlock(",".join(options.by), options.by)] * bool(options.by)
    return [*dummies, *numbers, *(DesignBlock(name, (), Polynomial(name, 1)) for name in options.covariates)]


def _draws(
    sample: Sample, censored: Censored, model: Model, options: TopCoding, count: int, work: Work
) -> Iterator[Floats]:
    blocks, advanced = _regressors(model, options), work.messages.display.advanced
    if options.method == "model":
        return draw_under_model(sample, censored, blocks, options.seed, count, advanced)
    polynomials = [block.polynomial for block in blocks if block.polynomial]
    return draw_by_tobit(sample, censored, options.by, model.period, polynomials, options.seed, count, advanced)


def impute(sample: Sample, model: Model, count: int, work: Work) -> Imputations | None:
    """Returns so many draws of the model's censored outcomes, or None if it has none."""
    if (options := model.top_coding) is None:
        return None
    columns = [*model.design.control_columns, *options.columns(model.period)]
    if not len((censored := Censored.of(sample, columns)).bound):
        return None
    depends_on = sample.with_columns(columns).content, censored, model.design.controls, options, count
    draws = work.kept("imputation", depends_on, lambda: list(_draws(sample, censored, model, options, count, work)))
    return Imputations(censored, draws)


def memory_for_imputation(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the sampler's jobs and workers and of its design by row; or of the Tobit's columns."""
    if (options := subject.model.top_coding) is None:
        return Need(0)
    blocks = _regressors(subject.model, options)
    n_values = sum(len(block.polynomial.powers) for block in blocks if block.polynomial)
    if options.method == "tobit":
        return Need(size.rows * (100 + 2 * n_values), kept=size.rows * 2)
    by_row = 4 * len(sample.effects) + 4 * len(blocks) + 8 * n_values
    return Need(size.cells * 50 + sample.cells.n_workers * 40 + size.rows * 4, size.rows * by_row, kept=size.rows * 2)
