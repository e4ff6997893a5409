"""SAS and SPSS files, through pyreadstat. Every kind of missing value that they declare is read as missing."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any, ClassVar

import polars as pl

from akmboot.columns.periods import MILLISECONDS_A_DAY, STATA_ORIGIN
from akmboot.errors import DataError
from akmboot.read.formats.source import Source

_CELLS_AT_ONCE = 25_000_000
"""The library makes a Python object of each cell, so a long file is read a few columns at a time."""


def _iconv_name(encoding: str) -> str:
    """Returns Python's name for an encoding, such as euc_kr or iso8859-2, as the library spells it."""
    if encoding == "shift_jis":
        return encoding
    return re.sub(r"^iso(?=\d)", "iso-", encoding).replace("_", "-").replace("mac-roman", "macintosh")


class _Statistical(Source):
    keys = ("encoding",)
    kind: ClassVar[str]
    origin: ClassVar[date]
    time_formats: ClassVar[tuple[tuple[str, type[pl.DataType], int], ...]]
    """Each is a pattern of display formats, the type that they show, and the milliseconds in one unit."""

    @abstractmethod
    def _reader(self) -> Any:
        """Returns the library's function for this format."""

    def _load(self, **settings: Any) -> tuple[dict[str, Any], Any]:
        encoding = self.options.encoding and _iconv_name(self.options.encoding)
        with self.path.open("rb") as file, self._whole(self.kind):
            try:
                cells, metadata = self._reader()(
                    file, encoding=encoding, output_format="dict", disable_datetime_conversion=True, **settings
                )
            except Exception as error:
                if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
                    raise DataError(
                        f"The text in {self.path} is not in {self.options.encoding or 'its declared encoding'}.",
                        "Set data.encoding to its encoding, such as cp1252 or utf-8.",
                    ) from None
                raise
        return cells, metadata

    def _open(self, wanted: Sequence[str]) -> None:
        self._metadata = self._load(metadataonly=True)[1]
        self.names, self.rows = self._metadata.column_names, self._metadata.number_rows
        if self.rows is None:  # SPSS files that were written as a stream do not say.
            self.rows = len(self._load(usecols=self.names[:1])[0][self.names[0]])
            self.notes.append(f"{self.path} does not say how many rows it has. Check that it was not cut short.")

    def _column(self, name: str, cells: Any) -> pl.Series:
        if self._metadata.readstat_variable_types[name] == "string":
            return pl.Series(name, list(cells), pl.String).replace("", None)
        numbers = pl.Series(name, cells, pl.Float64).fill_nan(None)
        shown = re.sub(r"[\d.]*$", "", self._metadata.original_variable_types.get(name) or "").upper()
        for pattern, kind, milliseconds in self.time_formats:
            if re.fullmatch(pattern, shown):
                if kind == pl.Duration:
                    return (numbers * milliseconds * 1000).round().cast(pl.Int64).cast(pl.Duration("us"))
                return self._dated(numbers, numbers * milliseconds, self.origin, kind)
        return numbers

    def read(self, places: list[int], limit: int | None = None) -> Iterator[pl.DataFrame]:
        names, step = [self.names[place] for place in places], _CELLS_AT_ONCE // (self.rows + 1) + 1
        columns = []
        for some in (names[first : first + step] for first in range(0, len(names), step)):
            cells = self._load(usecols=some, row_limit=limit or 0)[0]
            columns += [self._column(name, cells.pop(name)) for name in some]
        if limit is None and len(columns[0]) < self.rows:
            raise DataError(f"{self.path} has fewer rows than its header says.", "Write or copy it again.")
        yield pl.DataFrame(columns)

    def label(self, place: int) -> str:
        return self._metadata.column_names_to_labels.get(self.names[place]) or ""

    def value_labels(self, place: int) -> dict[Any, str]:
        return dict(self._metadata.variable_value_labels.get(self.names[place], {}))


class Sas(_Statistical):
    kind, origin = "SAS", STATA_ORIGIN
    time_formats = (
        ("DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|(B|E|IS)8601(D[NTXZ]|LX)|[A-Z]{3}DFDT", pl.Datetime, 1000),
        ("TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(B|E|IS)8601(T[MXZ]|LZ)", pl.Time, 1000),
        (
            "DATE|DAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|NENGO"
            "|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYWEEK[UVW]|MINGUO|NLDATE[A-Z]*|(B|E|IS)8601DA"
            "|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)",
            pl.Date,
            MILLISECONDS_A_DAY,
        ),
    )

    def _reader(self) -> Any:
        from pyreadstat import read_sas7bdat  # Slow to import, and not needed for other formats.

        return read_sas7bdat


class Spss(_Statistical):
    kind, origin = "SPSS", date(1582, 10, 14)
    time_formats = (
        ("DATETIME|YMDHMS", pl.Datetime, 1000),
        ("TIME", pl.Time, 1000),
        ("DTIME", pl.Duration, 1000),
        ("[AEJS]?DATE|MOYR|QYR|WKYR", pl.Date, 1000),
    )

    def _reader(self) -> Any:
        from pyreadstat import read_sav

        return read_sav
