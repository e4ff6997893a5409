"""The one place where a result's column gives way to a user's column of the same name.

Inside akmboot, a column that comes from the user's data has a marked name, which none of ours can have. When a table
leaves, it gets its own name back, and any column of ours with that name gets underscores at its end.
"""

from collections.abc import Collection, Sequence

import polars as pl

_MARK = "user:"


def marked_name(name: str) -> str:
    return _MARK + name


def is_of_user(column: str) -> bool:
    return column.startswith(_MARK)


def unmarked(column: str) -> str:
    return column.removeprefix(_MARK)


def free_name(name: str, taken: Collection[str]) -> str:
    """Returns a name with as many underscores added as it takes to be none of those that are taken."""
    return free_name(f"{name}_", taken) if name in taken else name


def public_names(columns: Sequence[str]) -> dict[str, str]:
    """Returns the name under which each of a table's columns leaves akmboot."""
    taken = [unmarked(column) for column in columns if is_of_user(column)]
    return {column: unmarked(column) if is_of_user(column) else free_name(column, taken) for column in columns}


def with_public_names(table: pl.DataFrame) -> pl.DataFrame:
    return table.rename(public_names(table.columns))


def with_marked_names(table: pl.DataFrame, of_user: Collection[str]) -> pl.DataFrame:
    """Undoes that for a table from a result folder, given which of its columns are the user's."""
    return table.rename(lambda column: marked_name(column) if column in of_user else column.rstrip("_"))
