"""The memory that the tables of moments and their draws will need."""

from akmboot.sample.groups import find_groups
from akmboot.sample.sample import Sample
from akmboot.sample.sizes import Need, Sizes, runs_per_row
from akmboot.spec.subject import Subject
from akmboot.spec.tables import variables_of


def memory_for_correction(size: Sizes, sample: Sample, subject: Subject) -> Need:
    """Returns the bytes of the forms, and the larger of what it takes to arrange them and to draw."""
    tables, joint = list(subject.tables), subject.model.design.draws_controls
    variables = variables_of(tables)
    noisy = {name: each for name, each in variables.items() if each.effects - (set() if joint else {"controls"})}
    # Each variable has a value for each stretch of rows in which its columns, or under `joint` the rows, stay the same.
    changes = {
        name: runs_per_row(sample, find_groups(sample, each.uses(subject.model).columns))
        for name, each in noisy.items()
    }
    relations = {relation for table in tables for relation in table.relations}
    whole = [each for each in relations if joint or not each.is_by_shard(variables)]
    by_row = [each.of for each in whole if not each.is_by_cell(variables) and not noisy.keys().isdisjoint(each.of)]
    observed = {name for each in whole for name in each.of if variables[name].uses(subject.model).columns}
    building = sum(
        sorted(variables[name].bytes_to_build for name in {n for each in whole for n in each.of})[-size.threads :]
    )
    arranging = size.cells * 30.0 * bool(whole)
    arranging += size.rows * (building + 12 * len({n for of in by_row for n in of}) + 8 * len(observed))
    arranging += size.rows * sum(8 + 4 * len(of) * max(changes.get(name, 0) for name in of) for of in by_row)
    drawn = sample.cells.n_workers if any(each.mixes_workers for each in noisy.values()) else size.active_workers
    drawing = (
        size.threads * (drawn + size.rows * (joint or max(changes.values(), default=0) / 8)) * (128 if joint else 64)
    )
    forms, at_once = 0.0, []
    for table in tables:
        groups, runs = size.groupings[table.grouping]
        pairs = [pair for pair in set(table.pairs()) if noisy.keys() >= {*pair.variables}]
        for relation in {pair.relation for pair in pairs}:
            own = [changes[name] * size.rows for name in relation.of if name in noisy]
            forms += max(runs, *own) * (4 + 4 * len(own))
        forms += groups * (50 * len(table.reported) + len(pairs) * (130 * size.threads + 24 * len(pairs) + 80))
        by_rows = 4 + 4 * bool(by_row) + 24 * bool(table.relation.uses.columns)
        at_once.append(runs * 24 + size.rows * by_rows * any(each in whole for each in table.relations))
    arranging += sum(sorted(at_once)[-size.threads :])
    return Need(size.cells * 4 + size.rows * 112 * joint + forms + max(arranging, drawing + size.solves))
