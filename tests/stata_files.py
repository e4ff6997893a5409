"""Writes Stata files in every format and byte order, which no library does. It shares no code with the reader."""

import struct
from dataclasses import dataclass, field

RELEASES = (104, 105, 108, 110, 111, 113, 114, 115, 117, 118, 119, 120, 121)
_PACKED = {"byte": "b", "int": "h", "long": "i", "float": "f", "double": "d"}


@dataclass
class Column:
    """Text is bytes. A missing number is None, or a letter for .a to .z."""

    name: str
    kind: str
    values: list
    display: str = "%9.0g"
    labels: dict = field(default_factory=dict)

    @property
    def width(self):
        return max([1, *map(len, self.values)]) + 2


def _missing(kind, value, release):
    step = 0 if value is None else ord(value) - ord("a") + 1
    if kind in ("float", "double"):
        power, bits = (127, 12) if kind == "float" else (1023 if release > 105 else 333, 12)
        return 2.0**power * (1 + step / 2**bits)
    top = 2 ** (8 * struct.calcsize(_PACKED[kind]) - 1) - 1
    return top - 26 + step if release >= 113 else top


def _type_code(column, release):
    if column.kind == "str":
        return column.width + 127 * (release < 111)
    if column.kind in ("strL", "alias"):
        return 32768 if column.kind == "strL" else 65525
    place = list(_PACKED).index(column.kind)
    return 65530 - place if release >= 117 else 251 + place if release >= 111 else b"bilfd"[place]


def stata_bytes(columns, release=118, order="<"):
    def whole(number, size):
        return number.to_bytes(size, "big" if order == ">" else "little", signed=number < 0)

    def padded(texts, size):
        return b"".join(text.encode().ljust(size, b"\0") for text in texts)

    count, rows, wide = len(columns), len(columns[0].values), release in (119, 121)
    name_size, first_seen, long_text, data = 129 if release > 117 else 33 if release > 108 else 9, {}, [], []
    for row in range(rows):
        for place, column in enumerate(columns):
            value = column.values[row]
            if column.kind == "str":  # Stata leaves old bytes behind the zero.
                data.append((value + b"\0" + b"\xfcjunk" * 60)[: column.width])
            elif column.kind == "strL":
                if value and value not in first_seen:
                    first_seen[value] = place + 1, row + 1
                    key = whole(place + 1, 4) + whole(row + 1, 4 if release == 117 else 8)
                    long_text.append(b"GSO" + key + b"\x82" + whole(len(value) + 1, 4) + value + b"\0")
                (variable, first), size = first_seen.get(value, (0, 0)), 4 if release == 117 else 2 + wide
                data.append(whole(variable, size) + whole(first, 8 - size))
            elif column.kind != "alias":
                is_missing = value is None or isinstance(value, str)
                number = _missing(column.kind, value, release) if is_missing else value
                data.append(struct.pack(order + _PACKED[column.kind], number))
    tables = []
    for column in (column for column in columns if column.labels):
        codes = [_missing("long", code, 118) if isinstance(code, str) else code for code in column.labels]
        texts = list(column.labels.values())
        if release < 108:
            entries = b"".join(whole(code, 2) for code in codes) + b"".join(t[:8].ljust(8, b"\0") for t in texts)
            tables.append(whole(len(codes), 2) + padded([column.name], 10) + entries)
            continue
        starts = [sum(len(text) + 1 for text in texts[:place]) for place in range(len(texts) + 1)]
        table = b"".join(whole(number, 4) for number in (len(codes), starts[-1], *starts[:-1], *codes))
        table += b"\0".join(texts) + b"\0"
        tables.append(whole(len(table), 4) + padded([column.name], name_size + 3) + table)
    parts = {
        "variable_types": b"".join(whole(_type_code(column, release), 1 + (release >= 117)) for column in columns),
        "varnames": padded((column.name for column in columns), name_size),
        "sortlist": bytes((4 if wide else 2) * (count + 1)),
        "formats": padded(
            (column.display for column in columns),
            57 if release > 117 else 49 if release > 113 else 12 if release > 104 else 7,
        ),
        "value_label_names": padded((column.name * bool(column.labels) for column in columns), name_size),
        "variable_labels": bytes(count * (321 if release > 117 else 81 if release > 105 else 32)),
    }
    if release < 117:
        head = bytes([release, 1 if order == ">" else 2, 1, 0]) + whole(count, 2) + whole(rows, 4)
        head += bytes((81 if release > 105 else 32) + 18 * (release > 104))
        size = 4 if release > 108 else 2
        notes = (b"\1" + whole(70, size) + bytes(70) + bytes(1 + size)) * (release > 104)
        return head + b"".join(parts.values()) + notes + b"".join(data) + b"".join(tables)

    def tagged(tag, content):
        return f"<{tag}>".encode() + content + f"</{tag}>".encode()

    header = {
        "release": str(release).encode(),
        "byteorder": b"MSF" if order == ">" else b"LSF",
        "K": whole(count, 4 if wide else 2),
        "N": whole(rows, 8 if release > 117 else 4),
        "label": whole(2, 2 if release > 117 else 1) + b"ab",
        "timestamp": b"\x1101 Jan 2020 00:00",
    }
    parts |= {
        "characteristics": tagged("ch", whole(2 * name_size + 1, 4) + padded(["_dta", "note"], name_size) + b"\0"),
        "data": b"".join(data),
        "strls": b"".join(long_text),
        "value_labels": b"".join(tagged("lbl", table) for table in tables),
    }
    head = b"<stata_dta>" + tagged("header", b"".join(tagged(*item) for item in header.items()))
    body, places = [tagged(*item) for item in parts.items()], [0, len(head), len(head) + 123]
    for part in (*body, b"</stata_dta>"):
        places.append(places[-1] + len(part))
    return head + tagged("map", b"".join(whole(place, 8) for place in places[:14])) + b"".join(body) + b"</stata_dta>"


def write_stata(path, frame, release=118, order="<", **special):
    """A frame's columns in Stata's usual types. `special` has a Column for each that is to be otherwise or added."""
    usual = {
        column.name: Column(column.name, "double" if column.dtype.is_float() else "long", column.to_list())
        for column in frame
    }
    path.write_bytes(stata_bytes(list((usual | special).values()), release, order))
    return path
