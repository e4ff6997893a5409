"""The memory that standard errors will need."""

from akmboot.inference.cluster_means import has_simple_clusters
from akmboot.inference.least_squares import MAX_COLUMNS, MOST_DUMMIES
from akmboot.inference.methods import LEAST_MOVERS
from akmboot.sample.groups import find_groups
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.inference import Regressors
from akmboot.spec.subject import Subject
from akmboot.spec.tables import MomentTable


def _of_second_stage(size: Sizes, sample: Sample, regressors: Regressors) -> float:
    """Returns the bytes of its sparse columns, and of the dense matrices of their products."""
    blocks = [(block.by, len(block.polynomial.powers) if block.polynomial else 1) for block in regressors.blocks]
    counts = [find_groups(sample, by).count * width for by, width in blocks]
    absorbed = sorted(find_groups(sample, by).count for by in getattr(regressors, "absorb", ()))
    as_dummies = absorbed[:-1] if absorbed and absorbed[-1] > MOST_DUMMIES else absorbed
    n_columns = min(sum(counts) + sum(as_dummies), MAX_COLUMNS)
    return size.rows * (180 + 60 * (sum(width for _, width in blocks) + len(absorbed))) + 40 * n_columns**2


def memory_for_inference(size: Sizes, sample: Sample, subject: Subject, n_models: float = 0.0) -> Need:
    """Returns the bytes of the largest of three steps: the whole sample, the tables' draws, and a projection.

    For what is across models, the sample is that of all their rows, which each model has `n_models` times in all.
    """
    if (options := subject.inference) is None:
        return Need(0)
    stayer_rows = int(sample.cells.sizes[size.active_cells :].sum())
    pieces = {"match": size.active_cells + stayer_rows, "worker": size.cells}.get(sample.unit, size.rows)
    models = n_models or 1.0
    is_simple, block = has_simple_clusters(sample, subject.model.design), 64 * (sample.cells.n_workers + size.firms)
    draws = options.draws * (2 if is_simple and not n_models else 4)

    def of_table(table: MomentTable) -> float:
        groups, runs = size.groupings[table.grouping]
        by_pair = 40 * draws * min(groups, size.rows / LEAST_MOVERS) + 400 * groups * size.threads
        by_run = sum(8 + 16 * len(each.of) for each in table.relations if len(each.of) > 1)
        return len(table.distinct_pairs) * by_pair + runs * by_run

    whole = pieces * 70 + size.cells * 80 + size.threads * (3 * block + pieces * 16)
    drawn = models * (pieces * 100 + size.threads * (2 * block + pieces * 200 * (not is_simple)))
    drawn += sum(of_table(table) for table in subject.tables if table.grouping is None or options.groups)
    regressions = [*options.projections.values(), *options.priors.values()]
    second_stage = max((_of_second_stage(size, sample, each) for each in regressions), default=size.rows * 60)
    controls = 8 * (1 + len(subject.model.design.controls)) * subject.model.design.adds_controls_noise
    return Need(
        size.rows * (24 + controls) + max(max(whole, drawn) + size.solves, pieces * 70 + size.solves + second_stage)
    )
