"""The memory that standard errors will need."""

from akmboot.inference.cluster_means import has_simple_clusters
from akmboot.inference.tables import LEAST_MOVERS
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes
from akmboot.spec.schema import Config
from akmboot.spec.tables import MomentTable, own_tables


def memory_for_inference(size: Sizes, sample: Sample, config: Config) -> Need:
    """Returns the bytes of the largest of three steps: the whole sample, the tables' draws, and a projection.

    With `models`, the sample is that of all their rows, and the work is that across them.
    """
    if (options := config.inference) is None:
        return Need(0)
    stayer_rows = int(sample.cells.sizes[size.active_cells :].sum())
    pieces = {"match": size.active_cells + stayer_rows, "worker": size.cells}.get(sample.unit, size.rows)
    models = sum(1.0 if model.where is None else 0.5 for model in config.models.values()) or 1.0
    is_simple, block = has_simple_clusters(sample), 64 * (sample.cells.n_workers + size.firms)
    draws = options.draws * (2 if is_simple and not config.models else 4)

    def of_table(table: MomentTable) -> float:
        groups, runs = size.groupings[table.grouping]
        by_pair = 40 * draws * min(groups, size.rows / LEAST_MOVERS) + 400 * groups * size.threads
        by_run = sum(8 + 16 * len(each.of) for each in table.relations if len(each.of) > 1)
        return len(table.distinct_pairs) * by_pair + runs * by_run

    whole = pieces * 70 + size.cells * 80 + size.threads * (3 * block + pieces * 16)
    drawn = models * (pieces * 100 + size.threads * (2 * block + pieces * 200 * (not is_simple)))
    drawn += sum(of_table(table) for table in own_tables(config).values() if table.grouping is None or options.groups)
    columns = max((len(each.numeric) + len(each.categorical) for each in options.projections.values()), default=0)
    return Need(size.rows * 24 + max(max(whole, drawn) + size.solves, size.rows * (60 + 40 * columns)))
