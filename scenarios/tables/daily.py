"""A table with a row for each day and a column for each time of day, as a row for each time."""

import re
from dataclasses import replace
from functools import lru_cache

from peerwatt.scenarios.tables.stamps import parse_stamp, split_span, with_colons
from peerwatt.scenarios.tables.table import Column, Table, check_size
from peerwatt.scenarios.tables.time_columns import PERIOD_WORD, find_time_columns

_ONE_CLOCK = r"\d\d?(:\d\d(:\d\d)?( ?[ap]m)?| ?[ap]m\b)"
_CLOCK = re.compile(rf"{_ONE_CLOCK}( ?(-|–|to) ?{_ONE_CLOCK})?", re.I)
_HOURS = re.compile(r"\d\d? ?[-–] ?\d\d?")
_NUMBER = re.compile(r"\d+(?:[ABab]\b)?")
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
        if name and (times := with_colons([number for _, number in numbered])):
            name, clocks = "time", [(each, times[k]) for k, (each, _) in enumerate(numbered)]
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
            by_pattern.setdefault(_NUMBER.sub("", column.name, 1), []).append((column, found[0]))
    return max(by_pattern.values(), key=len, default=[])


def by_time_of_day(table: Table) -> Table:
    """Its last column holds the values. Their name keeps any unit that the first one's had."""
    layout = times_of_day(table)
    assert layout is not None
    name, (columns, times) = layout[0], map(list, zip(*layout[1], strict=True))
    label = columns[0].name.replace(times[0], "")
    # With a word such as "hour" in their name, the values could pass for times.
    label = re.sub(rf"(?i)(?<![a-z])(?<!watt.)({PERIOD_WORD.pattern})(?![a-z])", "", label)
    taken, count = set(map(id, columns)), len(times)
    rest = [each for each in table.columns if id(each) not in taken]
    check_size(table.path, len(table.lines) * count, len(rest) + 2)
    long = [Column(each.name, [cell for cell in each.cells for _ in times]) for each in rest]
    long.append(Column(name, times * len(table.lines)))
    days = zip(*(each.cells for each in columns), strict=True)
    long.append(Column(f"value {label}".strip(), [cell for day in days for cell in day]))
    note = f"each row is a day, so the series is all {count} columns from {columns[0].name!r} on"
    lines = [line for line in table.lines for _ in times]
    return replace(table, columns=long, lines=lines, notes=[*table.notes, note], header_rows=())
