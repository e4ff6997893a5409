"""The memory that standard errors will need."""

from akmboot.inference.cluster_means import has_simple_clusters
from akmboot.inference.methods import LEAST_MOVERS
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.subject import Subject
from akmboot.spec.tables import MomentTable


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
    columns = max((len(each.numeric) + len(each.categorical) for each in options.projections.values()), default=0)
    controls = 8 * (1 + len(subject.model.design.controls)) * subject.model.design.adds_controls_noise
    return Need(size.rows * (24 + controls) + max(max(whole, drawn) + size.solves, size.rows * (60 + 40 * columns)))
