"""Finding the header among the first rows of a text file or a sheet."""

from collections.abc import Sequence
from pathlib import Path

from akmboot.errors import ConfigError, DataError
from akmboot.read.wanted import folded
from akmboot.spec.files import FileOptions

HEAD_ROWS = 200

Row = Sequence[str]


def filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def matches(row: Row, wanted: Sequence[str]) -> int:
    return len(set(map(folded, wanted)).intersection(map(folded, row)))


def first_row(rows: Sequence[Row], wanted: Sequence[str], options: FileOptions) -> int:
    """The place of the header, or of the first data in a file without one. `rows` start after `skip_rows`."""
    counts = [filled(row) for row in rows]
    if options.skip_rows is not None or options.column_names:
        least = 1 if options.skip_rows is not None else 2
    elif max(found := [matches(row, wanted) for row in rows]) >= 2:
        return found.index(max(found))
    else:
        least = max(max(counts) - 1, 2)  # A column of row numbers often has no name.
    return next((place for place, count in enumerate(counts) if count >= min(least, max(counts))), 0)


def column_names(rows: Sequence[Row], first: int, options: FileOptions, path: Path) -> list[str]:
    """The names of the columns, once it is clear that the rows above `first` hold no data."""
    if options.column_names:
        if len(options.column_names) > len(rows[first]):
            raise ConfigError(
                f"data.column_names has {len(options.column_names)} names, but {path} has {len(rows[first])} columns.",
                "Name its first columns only, and check data.separator and data.skip_rows.",
            )
        return list(options.column_names)
    if sum(filled(row) >= filled(rows[first]) for row in rows[:first]) > 1:
        raise DataError(
            f"In {path}, rows that look like data come before the header.",
            "Set data.skip_rows to the number of lines above the header, or move the header to the top.",
        )
    names = [cell.strip() for cell in rows[first]]
    while names and not names[-1]:
        names.pop()
    return names
