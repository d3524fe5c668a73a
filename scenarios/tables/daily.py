"""A table with a row for each day and a column for each time of day, as a row for each time."""

import re
from dataclasses import replace
from functools import lru_cache

from peerwatt.scenarios.tables.stamps import Stamp, parse_stamp, split_span
from peerwatt.scenarios.tables.table import Column, Table, check_size
from peerwatt.scenarios.tables.time_columns import find_time_columns

VALUE = "value"
_CLOCK = re.compile(
    r"\d\d?:\d\d(:\d\d)?( ?[ap]m)?( ?(-|–|to) ?\d\d?:\d\d(:\d\d)?( ?[ap]m)?)?", re.I
)
_HOURS = re.compile(r"\d\d? ?[-–] ?\d\d?")
_NUMBER = re.compile(r"\d{1,3}[ABab]?\b")
_FEWEST_CLOCKS = 3
# Numbered columns could be anything, such as homes. They are periods only if they make up a day.
_PERIODS = {24: "hour", 25: "hour", 48: "period", 50: "period", 96: "period", 100: "period"}


@lru_cache(maxsize=4)
def times_of_day(table: Table) -> tuple[str, list[tuple[Column, str]]] | None:
    """A name for these times, and each such column with its time. None for any other layout."""
    if not table.has_header:
        return None
    clocks = [
        (each, found[0])
        for each in table.columns
        if (found := _CLOCK.search(each.name) or _HOURS.search(each.name))
        and (parse_stamp(found[0]) or split_span(found[0]))
    ]
    name, numbered = "time", _numbered(table)
    if len({time for _, time in clocks}) < _FEWEST_CLOCKS:
        name, clocks = _PERIODS.get(len(numbered), ""), numbered
    if not name:
        return None
    taken = {id(column) for column, _ in clocks}
    rest = replace(table, columns=[each for each in table.columns if id(each) not in taken])
    return (name, clocks) if {each.kind for each in find_time_columns(rest)} == {"date"} else None


def _numbered(table: Table) -> list[tuple[Column, str]]:
    """The columns whose names differ only in a number, such as `H1` to `H24`."""
    by_pattern: dict[str, list[tuple[Column, str]]] = {}
    for column in table.columns:
        if found := _NUMBER.search(column.name):
            by_pattern.setdefault(_NUMBER.sub("", column.name), []).append((column, found[0]))
    return max(by_pattern.values(), key=len, default=[])


def by_time_of_day(table: Table) -> Table:
    """Its last column holds the values. Their name keeps any unit that the first one's had."""
    layout = times_of_day(table)
    assert layout is not None
    name, (columns, times) = layout[0], map(list, zip(*layout[1], strict=True))
    label = f"{VALUE} {columns[0].name.replace(times[0], '')}".strip()
    first, late, last = (
        (parse_stamp(times[k]) or Stamp({}, None, None)).seconds for k in (0, -2, -1)
    )
    if last == 0 and first and late and first < late:  # they are the ends of their intervals
        times[-1] = "24:00"
    taken, count = set(map(id, columns)), len(times)
    rest = [each for each in table.columns if id(each) not in taken]
    check_size(table.path, len(table.lines) * count, len(rest) + 2)
    long = [Column(each.name, [cell for cell in each.cells for _ in times]) for each in rest]
    long.append(Column(name, times * len(table.lines)))
    days = zip(*(each.cells for each in columns), strict=True)
    long.append(Column(label, [cell for day in days for cell in day]))
    note = f"each row is a day, so the series is all {count} columns from {columns[0].name!r} on"
    lines = [line for line in table.lines for _ in times]
    return replace(table, columns=long, lines=lines, notes=[*table.notes, note])
