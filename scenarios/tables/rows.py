"""Rows of cells to a `Table`: which of them are data, whatever file they came from."""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.tables.header import Row, find_header, header_rows, holds_data, is_text
from peerwatt.scenarios.tables.numbers import is_numeric
from peerwatt.scenarios.tables.table import (
    SAMPLE_ROWS,
    Column,
    ReadOptions,
    Table,
    check_size,
    name_lines,
)
from peerwatt.scenarios.tables.time_columns import names_a_time
from peerwatt.scenarios.tables.units import is_unit_label
from peerwatt.scenarios.tables.zones import is_zone_label

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totalt|average|mean)\b", re.I)
_TOTAL_ROWS = 3  # only this many rows at the end can be totals; an earlier "Total" is data
_TOO_WIDE = "more cells than the table has columns"


def table_of(rows: list[Row], path: Path, settings: ReadOptions, separator: str) -> Table:
    header = find_header(rows[:SAMPLE_ROWS])
    if header is None:
        raise InputError(f"{path}: has no rows with numbers or times in them")
    titles, body = rows[: header.first_row], rows[header.first_data_row :]
    kept, left_out = _data_rows(body, rows[header.first_row], len(header.names))
    if titles:
        left_out = {"above the table": [row.line for row in titles], **left_out}
    if len(kept) < len(body) / 2 and _TOO_WIDE in left_out:
        raise InputError(
            f"{path}, line {left_out[_TOO_WIDE][0]}: has {_TOO_WIDE}; numbers with a decimal "
            f"comma need quotes or another separator, which {settings.option('separator')} names"
        )
    if len(header.names) == 1:
        kept = _with_blank_lines(kept, {row.line for row in body})
    elif legend := _legend(kept):
        kept, titles = kept[: -len(legend)], titles + legend
        left_out["below the table"] = [row.line for row in legend]
    check_size(path, len(kept), len(header.names))
    notes = [f"left out {name_lines(lines)}: {why}" for why, lines in left_out.items()]
    usual = usual_width(kept)
    if short := [row.line for row in kept if len(row.cells) < usual]:
        notes.append(f"{name_lines(short)}: too few cells; the last ones count as empty")
    columns, lines = _columns(kept, header.names, path, notes)
    return Table(
        path,
        settings,
        columns,
        lines,
        separator,
        has_header=header.first_row < header.first_data_row,
        titles=[" ".join(row.cells) for row in titles] + _labelled_facts(titles),
        notes=notes,
        header_rows=header_rows(rows, header),
    )


def usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _data_rows(body: list[Row], header: Row, width: int) -> tuple[list[Row], dict[str, list[int]]]:
    kept: list[Row] = []
    left_out: dict[str, list[int]] = {}
    for index, row in enumerate(body):
        if any(row.cells[width:]):
            why = _TOO_WIDE
        elif header is not body[0] and row.cells == header.cells:
            why = "the header again"
        elif index >= max(1, len(body) - _TOTAL_ROWS) and _TOTAL.match(
            next(filter(None, row.cells), "")
        ):
            why = "a total"
        else:
            kept.append(row)
            continue
        left_out.setdefault(why, []).append(row.line)
    return kept, left_out


def _with_blank_lines(rows: list[Row], filled: set[int]) -> list[Row]:
    """In a single column a blank line is an empty cell; dropping it would shift the rest."""
    lines = range(rows[0].line, rows[-1].line) if rows else ()
    return sorted(rows + [Row(line, [""]) for line in lines if line not in filled])


def _is_words(row: Row) -> bool:
    return not any(map(holds_data, row.cells)) and any(map(is_text, row.cells))


def _legend(rows: list[Row]) -> list[Row]:
    """The last rows, if they are only words and a blank line is above them."""
    first = len(rows)
    while first > 1 and _is_words(rows[first - 1]):
        first -= 1
    apart = first < len(rows) and rows[first].line > rows[first - 1].line + 1
    return rows[first:] if apart else []


def _columns(
    rows: list[Row], names: list[str], path: Path, notes: list[str]
) -> tuple[list[Column], list[int]]:
    """Also the rows' lines. A table below the first shares its times, but not its numbers."""
    heads = [
        index
        for index, (above, row) in enumerate(pairwise(rows), 1)
        if row.line > above.line + 1 or not any(above.cells[1:]) or row.cells[0] == names[0]
        if sum(map(bool, row.cells)) > 1 and _is_words(row)
    ]
    blocks = [rows[a + 1 : b] for a, b in pairwise([-1, *heads, len(rows)])]
    data = [row for block in blocks for row in block]
    columns = [Column(name, [row.cell(k) for row in data]) for k, name in enumerate(names)]
    if heads:
        notes.append(f"{name_lines(rows[k].line for k in heads)}: another table begins")
        check_size(path, len(data), len(names) * len(blocks))
        numeric = [
            k for k, each in enumerate(columns) if is_numeric(each) and not names_a_time(each)
        ]
        by_name: dict[tuple[int, str], list[str]] = {}
        start = 0
        for head, block in zip([Row(0, names), *(rows[k] for k in heads)], blocks, strict=True):
            for k in numeric:
                cells = by_name.setdefault((k, head.cell(k)), [""] * len(data))
                cells[start : start + len(block)] = [row.cell(k) for row in block]
            start += len(block)
        columns = [
            Column(each.name, by_name.pop((k, each.name), each.cells))
            for k, each in enumerate(columns)
        ]
        columns += [Column(name, cells) for (_, name), cells in by_name.items()]
    return columns, [row.line for row in data]


def _labelled_facts(titles: list[Row]) -> list[str]:
    """A cell such as `Unit` or `Time zone` above the table has its value beside or below it."""
    return [
        f"{label}: {value}"
        for row, below in pairwise([*titles, Row(0, [])])
        for k, cell in enumerate(row.cells)
        for label, is_label in (("unit", is_unit_label), ("timezone", is_zone_label))
        if is_label(cell)
        for value in (row.cell(k + 1), below.cell(k))
        if value
    ]
