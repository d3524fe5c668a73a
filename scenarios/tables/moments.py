"""A time column's cells as date-times, with one order of day and month for the whole table."""

import re
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta

from peerwatt.scenarios.tables.stamps import ORDERS, Stamp, parse_stamp
from peerwatt.scenarios.tables.table import Column, Table
from peerwatt.scenarios.tables.time_columns import TimeColumn

NO_DATE = date(2001, 1, 1)  # the day given to times that have none
_ORDER_NAMES = {"dmy": "day.month.year", "mdy": "month/day/year", "ymd": "year-month-day"}

Moments = list[datetime | None]


def read_moments(table: Table, columns: Sequence[TimeColumn], notes: list[str]) -> list[Moments]:
    """One list for each column. A numbered period gives its day's midnight."""
    sources = [column.dates or column for column in columns]
    stamps = [[parse_stamp(cell) for cell in source.cells] for source in sources]
    order = _date_order(table, sources, stamps, notes)
    result = []
    for column, days in zip(columns, stamps, strict=True):
        clocks: Sequence[Stamp | None] = days
        if column.kind == "period":
            clocks = [Stamp({}, 0, None)] * len(days)
        elif column.dates:
            clocks = [parse_stamp(cell) for cell in column.cells]
        pairs = zip(days, clocks, strict=True)
        result.append([_combine(day, clock, order, column.dated) for day, clock in pairs])
    return result


def _combine(day: Stamp | None, clock: Stamp | None, order: str, dated: bool) -> datetime | None:
    if clock is None:
        return None
    on = (day.dates.get(order) if day else None) if dated else NO_DATE
    if on is None:
        return None
    zone = clock.zone or (day.zone if day else None)
    return datetime.combine(on, time(), zone) + timedelta(seconds=clock.seconds or 0)


def _date_order(
    table: Table, sources: list[Column], stamps: list[list[Stamp | None]], notes: list[str]
) -> str:
    option = table.settings.option
    if table.settings.date_order is not None:
        if table.settings.date_order not in ORDERS:
            raise table.error(f"{option('date_order')} is one of {', '.join(ORDERS)}")
        return table.settings.date_order
    unsure = [
        (row, source.cells[row], stamp.dates)
        for source, column in zip(sources, stamps, strict=True)
        for row, stamp in enumerate(column)
        if stamp and stamp.dates and (len(stamp.dates) < 3 or len(set(stamp.dates.values())) > 1)
    ]
    if not unsure:
        return "ymd"
    possible = list(ORDERS)
    for row, cell, dates in unsure:
        if not (still := [order for order in possible if order in dates]):
            raise table.error(
                f"{cell!r} is not {_ORDER_NAMES[possible[0]]} like the dates before it; "
                f"mend it, or give {option('date_order')} to leave out those that differ",
                row,
            )
        possible = still
    # Nobody writes month.day.year with dots, or a short year first with slashes.
    example = unsure[0][1]
    if re.search(r"\d\. ?\d+\. ?\d", example) and "dmy" in possible:
        possible = ["dmy"]
    elif "/" in example and len(possible) > 1:
        possible = [order for order in possible if order != "ymd"]
    for row, cell, dates in unsure:
        if len({dates[order] for order in possible}) > 1:
            choices = (f"{option('date_order', order)} for {dates[order]}" for order in possible)
            raise table.error(
                f"the date in {cell!r} is ambiguous; give {' or '.join(choices)}", row
            )
    if table.settings.flag_prefix:
        notes.append(f"dates such as {example!r} are {_ORDER_NAMES[possible[0]]}")
    return possible[0]
