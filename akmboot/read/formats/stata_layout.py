"""Where things lie in a Stata file, for formats 102 to 121, as StataCorp documents them under `help dta`.

Names and labels stay bytes here. A file that breaks the format raises ValueError.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO, Literal, TypeVar

T = TypeVar("T")

LONG_TEXT, ALIAS = "strL", "alias"
NEWEST = 121
_OLD_RELEASES = (102, 103, 104, 105, 108, 110, 111, 113, 114, 115)
_TAGGED_TYPES = {32768: LONG_TEXT, 65525: ALIAS, 65526: "f8", 65527: "f4", 65528: "i4", 65529: "i2", 65530: "i1"}
_OLD_TYPES = {251: "i1", 252: "i2", 253: "i4", 254: "f4", 255: "f8"}
_OLDEST_TYPES = dict(zip(b"bilfd", _OLD_TYPES.values(), strict=True))


class NewerFormat(ValueError):
    """The file is from a Stata that came after this reader."""


@dataclass(frozen=True)
class StataVariable:
    name: bytes
    storage: str
    """NumPy's code for its type, such as i2 or S12; or LONG_TEXT or ALIAS."""
    display: bytes
    """Its display format, such as %td."""
    label_set: bytes
    label: bytes

    @property
    def width(self) -> int:
        """The bytes that it takes in each row."""
        return 8 if self.storage == LONG_TEXT else 0 if self.storage == ALIAS else int(self.storage[1:])


@dataclass(frozen=True)
class Layout:
    release: int
    byte_order: Literal["little", "big"]
    rows: int
    variables: list[StataVariable]
    data_start: int
    long_text: range
    """The bytes that hold the values of the strL variables."""
    label_sets: dict[bytes, dict[int, bytes]]


def _until_zero(raw: bytes) -> bytes:
    return raw.partition(b"\0")[0]


class _Cursor:
    def __init__(self, file: BinaryIO) -> None:
        self.file, self.size = file, os.fstat(file.fileno()).st_size
        self.byte_order: Literal["little", "big"] = "little"

    def skip(self, count: int) -> None:
        if count < 0 or self.file.seek(count, os.SEEK_CUR) > self.size:
            raise ValueError("The file ends early.")

    def take(self, count: int) -> bytes:
        self.skip(count)
        self.file.seek(-count, os.SEEK_CUR)
        return self.file.read(count)

    def numbers(self, width: int, count: int, *, signed: bool = False) -> list[int]:
        raw = self.take(width * count)
        return [
            int.from_bytes(raw[at : at + width], self.byte_order, signed=signed) for at in range(0, len(raw), width)
        ]

    def number(self, width: int) -> int:
        return self.numbers(width, 1)[0]

    def names(self, width: int, count: int) -> list[bytes]:
        return [_until_zero(self.take(width)) for _ in range(count)]

    def passes(self, tag: str) -> bool:
        """Moves past the tag if it comes next, and says whether it did."""
        found = self.file.read(len(tag))
        if found != tag.encode():
            self.file.seek(-len(found), os.SEEK_CUR)
        return found == tag.encode()

    def expect(self, tag: str) -> None:
        if not self.passes(tag):
            raise ValueError(f"{tag} is missing.")

    def inside(self, tag: str, read: Callable[[], T]) -> T:
        self.expect(f"<{tag}>")
        value = read()
        self.expect(f"</{tag}>")
        return value

    def label_set(self, name_width: int) -> tuple[bytes, dict[int, bytes]]:
        length, (name,) = self.number(4), self.names(name_width, 1)
        self.skip(3)
        count, text_length = self.numbers(4, 2)
        starts, codes, text = self.numbers(4, count), self.numbers(4, count, signed=True), self.take(text_length)
        self.skip(max(length - 8 - 8 * count - text_length, 0))
        text += b"\0"
        return name, {code: text[start : text.index(0, start)] for code, start in zip(codes, starts, strict=True)}

    def oldest_label_set(self) -> tuple[bytes, dict[int, bytes]]:
        count, (name,) = self.number(2), self.names(10, 1)
        return name[:8], dict(zip(self.numbers(2, count, signed=True), self.names(8, count), strict=True))


def _read_tagged(cursor: _Cursor) -> Layout:
    """Reads formats 117 and later, whose parts stand between tags."""
    release = int(cursor.inside("release", lambda: cursor.take(3)))
    if release > NEWEST:
        raise NewerFormat(release)
    cursor.byte_order = "big" if cursor.inside("byteorder", lambda: cursor.take(3)) == b"MSF" else "little"
    unicode, index_width = release > 117, 4 if release in (119, 121) else 2
    name_width = 129 if unicode else 33
    count = cursor.inside("K", lambda: cursor.number(index_width))
    rows = cursor.inside("N", lambda: cursor.number(8 if unicode else 4))
    cursor.inside("label", lambda: cursor.skip(cursor.number(2 if unicode else 1)))
    cursor.inside("timestamp", lambda: cursor.skip(cursor.number(1)))
    cursor.expect("</header>")
    labels_start = cursor.inside("map", lambda: cursor.numbers(8, 14))[11]
    types = cursor.inside("variable_types", lambda: cursor.numbers(2, count))
    names = cursor.inside("varnames", lambda: cursor.names(name_width, count))
    cursor.inside("sortlist", lambda: cursor.skip(index_width * (count + 1)))
    displays = cursor.inside("formats", lambda: cursor.names(57 if unicode else 49, count))
    label_names = cursor.inside("value_label_names", lambda: cursor.names(name_width, count))
    labels = cursor.inside("variable_labels", lambda: cursor.names(321 if unicode else 81, count))
    cursor.expect("<characteristics>")
    while cursor.passes("<ch>"):
        cursor.skip(cursor.number(4))
        cursor.expect("</ch>")
    cursor.expect("</characteristics><data>")
    variables = list(
        map(
            StataVariable, names, (_TAGGED_TYPES.get(code, f"S{code}") for code in types), displays, label_names, labels
        )
    )
    data_start = cursor.file.tell()
    cursor.skip(rows * sum(variable.width for variable in variables))
    cursor.expect("</data><strls>")
    long_text = range(cursor.file.tell(), labels_start - len("</strls>"))
    cursor.skip(len(long_text))
    cursor.expect("</strls><value_labels>")
    label_sets = []
    while cursor.passes("<lbl>"):
        label_sets.append(cursor.label_set(name_width))
        cursor.expect("</lbl>")
    cursor.expect("</value_labels></stata_dta>")
    return Layout(release, cursor.byte_order, rows, variables, data_start, long_text, dict(label_sets))


def _read_untagged(cursor: _Cursor) -> Layout:
    """Reads formats 115 and earlier."""
    release, order, _, _ = cursor.take(4)
    if release not in _OLD_RELEASES or order > 2:
        raise ValueError("This is not a Stata file.")
    cursor.byte_order = "big" if order == 1 else "little"
    count, rows = cursor.number(2), cursor.number(4 if release > 102 else 2)
    name_width, title_width = 33 if release > 108 else 9, 81 if release > 105 else 32
    cursor.skip(title_width + (18 if release > 104 else 0))
    types = [
        _OLD_TYPES.get(code, f"S{code}") if release > 110 else _OLDEST_TYPES.get(code, f"S{max(code - 127, 0)}")
        for code in cursor.take(count)
    ]
    names = cursor.names(name_width, count)
    cursor.skip(2 * (count + 1))
    displays = cursor.names(49 if release > 113 else 12 if release > 104 else 7, count)
    label_names, labels = cursor.names(name_width, count), cursor.names(title_width, count)
    variables = list(map(StataVariable, names, types, displays, label_names, labels))
    more_notes = release > 104
    while more_notes:
        more_notes = cursor.number(1) != 0
        cursor.skip(cursor.number(4 if release > 108 else 2))
    data_start = cursor.file.tell()
    cursor.skip(rows * sum(variable.width for variable in variables))
    label_sets = []
    while cursor.size - cursor.file.tell() > 3:  # Some programs end the file with a stray byte or two.
        label_sets.append(cursor.label_set(name_width) if release > 105 else cursor.oldest_label_set())
    return Layout(release, cursor.byte_order, rows, variables, data_start, range(0), dict(label_sets))


def read_layout(file: BinaryIO) -> Layout:
    """Returns all but the cells of a Stata file, having checked that the file is long enough to hold those."""
    cursor = _Cursor(file)
    return _read_tagged(cursor) if cursor.passes("<stata_dta><header>") else _read_untagged(cursor)
