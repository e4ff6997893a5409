"""What every reader offers."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import polars as pl

from akmboot.columns.periods import Period, as_time
from akmboot.errors import AkmbootError, DataError
from akmboot.kernels.jit import Longs
from akmboot.spec.files import FileOptions

ROWS_OF_A_SHEET = 2**20


class Source(ABC):
    """A file whose header has been read. `wanted` are the column names to expect, which help to find that header."""

    keys: ClassVar[tuple[str, ...]] = ()
    """The `FileOptions` that it uses, beside those that apply to every format."""
    gives_text: ClassVar[bool] = False
    """Whether its cells have yet to be typed."""

    names: list[str]
    rows: int
    """An estimate, for the memory check."""

    def __init__(self, path: Path, options: FileOptions, wanted: Sequence[str]) -> None:
        self.path, self.options = path, options
        self.detected: dict[str, Any] = {}
        self.notes: list[str] = []
        self.keeps_blanks: Collection[int] = ()
        """The places of the columns whose text `read` must give with the blanks at its end."""
        self.is_number: dict[int, pl.Series] = {}
        """After `read`, for a format that mixes text and numbers in a column, which cells are numbers."""
        self.empty_rows: Longs = np.zeros(0, np.int64)
        """After `read`, how many rows it gave before each empty one that it left out, and that Stata would count."""
        self.is_taken_for_windows = False
        self.fills_a_sheet = False
        """After `read`, whether the file ends where Excel cuts a table off."""
        self._open(wanted)

    @abstractmethod
    def _open(self, wanted: Sequence[str]) -> None:
        """Set `names` and `rows`."""

    @abstractmethod
    def read(self, places: list[int], limit: int | None = None) -> Iterator[pl.DataFrame]:
        """The columns at these ascending places, in one piece or several. May stop once `limit` rows are read."""

    def label(self, place: int) -> str:
        """Returns what the file says that a column is, or nothing."""
        return ""

    def value_labels(self, place: int) -> dict[Any, str]:
        return {}

    def period(self, place: int) -> Period | None:
        """Returns what a column counts, if it holds periods such as quarters."""
        return None

    def _dated(self, numbers: pl.Series, milliseconds: pl.Series, origin: date, kind: type[pl.DataType]) -> pl.Series:
        """Returns a column that the file shows as dates or times as such, unless its `numbers` cannot be any."""
        if (times := as_time(milliseconds, origin, kind)) is None:
            self.notes.append(
                f"In {self.path}, '{numbers.name}' has the format of a date but values beyond the year 9999, "
                "so it is read as numbers."
            )
        return numbers if times is None else times

    def _note_windows(self, what: str) -> None:
        self.is_taken_for_windows = True
        self.notes.append(
            f"{what} is not UTF-8, and was read as Windows-1252. Check the accents in the results, and set "
            "data.encoding to cp1252 or to the right encoding."
        )

    def locate(self, row: int) -> str:
        """Where the user finds a row, counted from 0."""
        return f"row {row + 1:,} of {self.path}"

    @contextmanager
    def _whole(self, kind: str) -> Iterator[None]:
        """A library fails on a damaged file in many ways, and its message may quote the data."""
        try:
            yield
        except (AkmbootError, MemoryError, PermissionError, ImportError):
            raise
        except BaseException as error:
            # Each Rust library has a class of its own for panics, outside Exception.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            raise DataError(
                f"{self.path} is not a whole {kind} file.",
                "Write or copy it again, or set data.format if it is of another kind.",
            ) from None
