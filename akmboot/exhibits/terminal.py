"""A table as plain text. It depends on the table alone, and not on the terminal."""

from rich.cells import cell_len

from akmboot.results.layout import Number, Table


def _plain(cell: str) -> str:
    """Returns a cell on one line, and without anything that a terminal would obey."""
    return cell if cell.isprintable() else "".join(letter if letter.isprintable() else " " for letter in cell)


def as_text(table: Table) -> str:
    """Columns with any number are set to the right."""
    rows = [["", *table.spans]] if any(table.spans) else []
    rows += [[table.stub, *table.heads]] if table.heads else []
    for heading, lines in table.filled_panels:
        rows += [[heading, *[""] * len(table.heads)]] if heading else []
        for line in lines:
            title = "  " * (bool(heading) + line.depth) + line.title if heading or line.depth else line.title
            rows += ([title if cells is line.cells else "", *cells] for cells in line.rows)
    columns = []
    for column in zip(*rows, strict=True):
        cells, is_numeric = list(map(_plain, column)), any(isinstance(cell, Number) for cell in column)
        width = max(map(cell_len, cells))
        blanks = (" " * (width - cell_len(cell)) for cell in cells)
        columns.append(
            [blank + cell if is_numeric else cell + blank for cell, blank in zip(cells, blanks, strict=True)]
        )
    body = ("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))
    return "\n".join(filter(None, [_plain(table.title), *body, *map(_plain, table.notes)]))
