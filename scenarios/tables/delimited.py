"""Separated text to a `Table`: finding the separator, and splitting at it."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.tables.header import Row, holds_data
from peerwatt.scenarios.tables.rows import table_of, usual_width
from peerwatt.scenarios.tables.table import (
    SAMPLE_ROWS,
    ReadOptions,
    Table,
    check_size,
    clean,
)

ONE_COLUMN = "\x1f"  # a separator that no file has
_SEPARATORS = "\t;|,"  # the comma last, as it also occurs inside numbers
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "none": ONE_COLUMN}
_SNIFF_CHARACTERS = 2**20
_SNIFF_COLUMNS = 50  # bounds the work of scoring a separator on a wide file


def read_delimited(text: str, path: Path, settings: ReadOptions) -> Table:
    check_size(path, text.count("\n"), 1)
    separator = _choose_separator(text[:_SNIFF_CHARACTERS], path, settings)
    if separator != " ":
        lines = text.count("\n") + 1
        check_size(path, lines - 1, text.count(separator) // lines + 1)
    return table_of(list(_split(text, separator, path)), path, settings, separator)


def _split(text: str, separator: str, path: Path) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, separator):
                raise InputError(f"{path}, line {line}: a quote is opened and not closed")
            cells = [clean(cell) for cell in cells]
            if any(cells) and not cells[0].startswith(("```", "sep=")):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}, line {line}: a cell has no end; is a quote left open?") from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """A quoted cell may hold a line break, but not lines that are themselves rows of data."""
    for cell in cells:
        for line in cell.split("\n")[1:]:
            parts = line.split(separator)
            wide_enough = len(parts) >= max(2, len(cells)) or separator == ONE_COLUMN
            if wide_enough and any(holds_data(clean(part)) for part in parts):
                return True
    return False


def _choose_separator(head: str, path: Path, settings: ReadOptions) -> str:
    if settings.separator is not None:
        separator = _SEPARATOR_NAMES.get(settings.separator, settings.separator)
        if len(separator) != 1 or separator in '"\r\n':
            raise InputError(
                f"{path}: {settings.option('separator')} is one character, 'tab', 'space' or 'none'"
            )
        return separator
    if declared := re.match(r'"?sep=([^"\n])', head):
        return declared[1]
    samples = {each: _sample(head, each, path) for each in _SEPARATORS if each in head}
    best = max(samples, key=lambda each: _data_cells(samples[each]), default=None)
    lines = _sample(head, ONE_COLUMN, path)
    whole_lines = sum(holds_data(row.cells[0]) for row in lines)
    if best is None or usual_width(samples[best]) == 1:
        if 2 * whole_lines < len(lines) and _data_cells(_sample(head, " ", path)) > len(lines):
            return " "
        return ONE_COLUMN
    if 2 * whole_lines > len(lines) > _data_cells(samples[best]):
        return ONE_COLUMN
    texts = [row.cells[0] for row in lines if not holds_data(row.cells[0])]
    if best == "," and whole_lines and all(len(row.cells) <= 2 for row in samples[best]):
        # Lines like "0,25" are one number or two. Only a header can tell.
        if not texts:
            raise InputError(
                f"{path}: {lines[0].cells[0]!r} could be one number or two columns; give "
                f"{settings.option('separator', 'none')} or {settings.option('separator', ',')}"
            )
        if not any("," in text for text in texts):
            return ONE_COLUMN
    return best


def _sample(head: str, separator: str, path: Path) -> list[Row]:
    rows: list[Row] = []
    with suppress(InputError):  # the wrong separator upsets quotes; the real pass reports faults
        for row in islice(_split(head, separator, path), SAMPLE_ROWS):
            rows.append(row)
    return rows


def _data_cells(rows: list[Row]) -> int:
    """A separator's score: how many cells are numbers or times, in rows of the usual width."""
    width = usual_width(rows)
    regular = [row for row in rows if len(row.cells) == width > 1]
    return sum(holds_data(cell) for row in regular for cell in row.cells[:_SNIFF_COLUMNS])
