"""Where the titles end and the data begin, judged by what the columns hold."""

import re
from collections import Counter
from typing import NamedTuple

from peerwatt.scenarios.tables.numbers import is_number
from peerwatt.scenarios.tables.stamps import parse_stamp, split_span
from peerwatt.scenarios.tables.table import filled_in, is_missing

_UNIT = re.compile(
    r"[\[(].*[\])]|(\S{1,5} ?/ ?)?[kMG]?Wh?(/m2)?|°\w|%|h|min|s|UTC|[A-Z]{3}|[ymdhs:./ -]{5,}", re.I
)
_UNIT_CHARACTERS = 40  # a cell this long is not a unit, even if it is in brackets


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


class Header(NamedTuple):
    names: list[str]
    first_row: int  # equal to first_data_row where the file has no header
    first_data_row: int


def holds_data(cell: str) -> bool:
    return _kind(cell) in ("number", "time")


def is_text(cell: str) -> bool:
    return _kind(cell) == "text"


def find_header(rows: list[Row]) -> Header | None:
    kinds = [[_kind(cell) for cell in row.cells] for row in rows]
    with_data = [row for row in kinds if {"number", "time"} & set(row)]
    if not with_data:
        return None
    later = with_data[len(with_data) // 2 :]  # skips any titles that have numbers in them
    width = Counter(map(len, later)).most_common(1)[0][0]
    typed = _typed_columns([row for row in later if len(row) == width])
    if not typed:
        return None

    def count(index: int, kind: str | None = None) -> int:
        """Count a row's cells in typed columns that are of `kind` (default: the column's own)."""
        row = kinds[index]
        return sum(at < len(row) and row[at] == (kind or own) for at, own in typed.items())

    def is_data(index: int) -> bool:
        absent = count(index, "missing") + sum(at >= len(kinds[index]) for at in typed)
        fits = count(index) + absent == len(typed) and not any(rows[index].cells[width:])
        return fits and count(index) > 0 and 2 * len(kinds[index]) > width

    def names_columns(index: int) -> bool:
        named = sum(map(bool, rows[index].cells)) + (not rows[index].cells[0])
        return count(index, "text") > 0 and (2 * named > width or width == 1)

    first = next((index for index in range(len(rows)) if is_data(index)), None)
    if first is None:
        return None
    above = [index for index in reversed(range(first)) if names_columns(index)]
    # Prefer a row of words only as the header, since a data row may have a stray word. If there
    # is no such row, accept one that names columns by numbers, as in `time,1,2,3`.
    index = next((index for index in above if not count(index)), above[0] if above else None)
    if index is None:
        return Header(_names(Row(0, []), width), first, first)
    units, end = None, index + 1
    adjoins = index - 1 in above and rows[index - 1].line == rows[index].line - 1
    if adjoins and not count(index - 1) and _states_units(rows[index]):
        index, units = index - 1, rows[index]
    elif index + 1 < first and _states_units(rows[index + 1]):
        units, end = rows[index + 1], index + 2
    names = _names(rows[index], width)
    while len(set(names)) < len(names) and index and _stands_above(rows[index - 1], rows[index]):
        index -= 1
        names = _told_apart(names, rows[index])
    return Header(_with_units(names, units), index, end)


def header_rows(rows: list[Row], header: Header) -> list[list[str]]:
    """Every row of a header with units, as any of them may hold the name that the user knows."""
    top, end = header.first_row, header.first_data_row
    while 0 < top < end and _stands_above(rows[top - 1], rows[top]):
        top -= 1
    # Without units, the lowest may be a spoilt row of data, whose loss would shift the rest.
    return [row.cells for row in rows[top:end]] if any(map(_states_units, rows[top:end])) else []


def _stands_above(upper: Row, row: Row) -> bool:
    """Whether it is a further row of the header, and no title."""
    filled = [cell for cell in upper.cells if cell]
    fits = upper.line == row.line - 1 and len(upper.cells) == len(row.cells)
    return fits and len(filled) > 1 and not any(map(holds_data, filled))


def _told_apart(names: list[str], upper: Row) -> list[str]:
    """Equal names get the cell above them in front."""
    counts = Counter(names)
    groups = filled_in(upper.cell(k) for k in range(len(names)))
    pairs = zip(groups, names, strict=True)
    return [f"{group} {name}".strip() if counts[name] > 1 else name for group, name in pairs]


def _kind(cell: str) -> str:
    if is_missing(cell):
        return "missing"
    if is_number(cell):
        return "number"
    return "time" if parse_stamp(cell) or split_span(cell) else "text"


def _typed_columns(rows: list[list[str]]) -> dict[int, str]:
    typed = {}
    for index, column in enumerate(zip(*rows, strict=True)):
        counts = Counter(kind for kind in column if kind != "missing")
        kind = max(("number", "time", "text"), key=counts.__getitem__)
        if kind != "text" and counts[kind]:
            typed[index] = kind
    return typed


def _states_units(row: Row) -> bool:
    filled = [cell for cell in row.cells if not is_missing(cell)]
    units = sum(len(cell) < _UNIT_CHARACTERS and bool(_UNIT.fullmatch(cell)) for cell in filled)
    return units > 0 and 2 * units >= len(filled) and not any(map(holds_data, filled))


def _names(row: Row, width: int) -> list[str]:
    """One name per header cell. A data row with more cells was split in the wrong places."""
    cells = (row.cell(index).removeprefix("#") for index in range(len(row.cells) or width))
    return [" ".join(cell.split()) or f"column {number}" for number, cell in enumerate(cells, 1)]


def _with_units(names: list[str], units: Row | None) -> list[str]:
    stated = [units.cell(index).strip("[]()") if units else "" for index in range(len(names))]
    pairs = zip(names, stated, strict=True)
    return [name if is_missing(unit) else f"{name} [{unit}]" for name, unit in pairs]
