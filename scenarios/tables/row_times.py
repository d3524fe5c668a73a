"""The time written on each row of a series, whichever columns it is spread over."""

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo

from peerwatt.scenarios.tables import zones
from peerwatt.scenarios.tables.moments import Moments, read_moments
from peerwatt.scenarios.tables.stamps import DAY, parse_stamp
from peerwatt.scenarios.tables.table import Table, filled_in, list_names
from peerwatt.scenarios.tables.time_columns import (
    TimeColumn,
    find_time_columns,
    named_time_columns,
    period_number,
)

_PERIODS_A_DAY = (24, 48, 96, 288)
_LAST_HOUR = 23  # hours that reach neither 0 nor this could be counted from 0 or from 1
_OFFSET_LIMIT = 15 * zones.HOUR  # no time zone is this far from UTC
_ROLLOVER = 6 * zones.HOUR  # a time of day that falls back by more than this is on the next day
_CLOCK_CHANGE = 3600  # seconds; an end further than this before its start is on the next day


@dataclass(frozen=True, eq=False)
class RowTimes:
    column: TimeColumn
    stamps: Moments
    lengths: list[float]  # in seconds, where the file gives ends too; 0 where it does not
    at_end: bool  # a stamp marks the end of its row
    dated: bool
    written_in: tzinfo | None  # the zone of stamps that carry none
    local: tzinfo | None
    rule: tzinfo | None  # the daylight-saving rule, if days of 23 or 25 numbered hours reveal it
    notes: list[str]


def read_row_times(table: Table, name: str | None, stamps_mark: str | None) -> RowTimes | None:
    """`None` if the table has no time column."""
    if stamps_mark not in (None, "start", "end"):
        raise table.error(f"{table.settings.option('stamps')} is 'start' or 'end'")
    found = named_time_columns(table, name) if name else find_time_columns(table)
    found = [each for each in found if name or _tells_time(each, len(found))]
    if not found:
        return None
    start, end, in_utc = _choose(table, list(map(_with_dates_filled_down, found)))
    notes: list[str] = []
    stamps, *others = read_moments(table, [each for each in (start, end, in_utc) if each], notes)
    local = zones.local_zone(table)
    # Dates without a year cannot say when the clocks change.
    local = None if start.yearless else local
    written_in = zones.written_zone(table, start, local)
    lengths = list(map(_length, stamps, others[0])) if end else []
    at_end, rule = False, None
    closing = _closing_midnights(stamps) if start.dated else {}
    stamps = [closing.get(row, stamp) for row, stamp in enumerate(stamps)]
    if start.kind == "period":
        stamps, step, rule = _count_periods(table, start, stamps, stamps_mark, written_in, notes)
        lengths = [step] * len(stamps)
    elif stamps_mark:
        at_end = stamps_mark == "end"
    elif at_end := not end and (start.role == "end" or bool(closing) or _runs_to_24(start)):
        option = table.settings.option("stamps", "start")
        notes.append(
            f"took {start.label} for the end of each interval; if it is not, give {option}"
        )
    if in_utc:
        stamps = list(map(_with_offset, stamps, others[-1]))
    if not start.dated:
        stamps = _roll_over_midnight(stamps)
    if written_in is not UTC:
        local = local or written_in
    return RowTimes(start, stamps, lengths, at_end, start.dated, written_in, local, rule, notes)


def _tells_time(column: TimeColumn, candidates: int) -> bool:
    if column.kind == "period" and not column.dated:  # `hour` may simply count the slots
        numbers = [period_number(cell) for cell in column.cells]
        return numbers in (list(range(24)), list(range(1, 25))) and "hour" in column.words
    return candidates == 1 or len(set(column.sample)) > 1 or len(column.sample) == 1


def _choose(
    table: Table, found: list[TimeColumn]
) -> tuple[TimeColumn, TimeColumn | None, TimeColumn | None]:
    """The start, the end if there is one, and the start again in UTC if that is there too."""
    found = [each for each in found if each.kind != "date"] or found
    found = [each for each in found if each.dated] or found
    ends = [each for each in found if each.role == "end"]
    starts = [each for each in found if each.role != "end"]
    if not starts:
        starts, ends = ends, []
    in_utc = [each for each in starts if zones.header_zone(each) is UTC]
    if len(starts) == 2 and len(in_utc) == 1:
        return next(each for each in starts if each is not in_utc[0]), None, in_utc[0]
    if len(starts) == 2 and not ends and starts[0].cells[1:2] == starts[1].cells[:1]:
        return starts[0], starts[1], None  # unnamed, but each row ends where the next begins
    starts = [each for each in starts if each.role == "start"] or starts
    if len(starts) > 1:
        raise table.error(
            f"the time could be in {list_names(starts, 'or')}; "
            f"choose with {table.settings.option('time_column')}"
        )
    return starts[0], ends[0] if len(ends) == 1 and ends[0].kind != "period" else None, None


def _with_dates_filled_down(column: TimeColumn) -> TimeColumn:
    """A date may be written only in its first row, as merged cells leave it."""
    dates = column.dates
    if dates is None or 2 * sum(map(bool, dates.cells)) > len(dates.cells):
        return column
    cells = filled_in(dates.cells)
    return replace(column, dates=replace(dates, cells=cells))


def _closing_midnights(stamps: Moments) -> dict[int, datetime]:
    """By row, each 00:00 that stands for 24:00: the next step after its date's other rows."""
    walls, day = [stamp and stamp.replace(tzinfo=None) for stamp in stamps], timedelta(days=1)
    closing = {}
    for row, stamp in enumerate(stamps):
        if row >= 2 and stamp and stamp.time() == time():
            early, late, midnight, following = [*walls[row - 2 : row + 2], None][:4]
            is_last = not following or following.date() != stamp.date()
            if not (is_last and early and late and midnight):
                continue
            if midnight < early < late and midnight + day - late == late - early:
                closing[row] = stamp + day
    return closing


def _length(start: datetime | None, end: datetime | None) -> float:
    if start is None or end is None or (start.tzinfo is None) != (end.tzinfo is None):
        return 0
    seconds = (end - start).total_seconds()
    if start.date() == end.date() and seconds < -_CLOCK_CHANGE:
        seconds += DAY  # 23:00 - 00:00
    return 60 * -(-seconds // 60) + (60 if end.minute == 59 and not end.second else 0)


def _runs_to_24(column: TimeColumn) -> bool:
    return any(
        (stamp := parse_stamp(cell)) and stamp.seconds == DAY
        for cell in column.cells
        if "24:00" in cell
    )


def _with_offset(local: datetime | None, in_utc: datetime | None) -> datetime | None:
    if local is None or in_utc is None:
        return None
    offset = local.replace(tzinfo=None) - in_utc.replace(tzinfo=None)
    return local.replace(tzinfo=timezone(offset)) if abs(offset) < _OFFSET_LIMIT else None


def _roll_over_midnight(stamps: Moments) -> Moments:
    rolled: Moments = []
    days, previous = timedelta(), None
    for stamp in stamps:
        if stamp:
            stamp = stamp.replace(tzinfo=None)
            if previous and previous - stamp > _ROLLOVER:
                days += timedelta(days=1)
            previous = stamp
        rolled.append(stamp + days if stamp else None)
    return rolled


def _count_periods(
    table: Table,
    column: TimeColumn,
    midnights: Moments,
    stamps_mark: str | None,
    zone: tzinfo | None,
    notes: list[str],
) -> tuple[Moments, float, tzinfo | None]:
    """Hours 0-23 or 1-24, or periods 1-48 or 1-96, as the times at which they begin."""
    numbers = [period_number(cell) for cell in column.cells]
    days: dict[date, list[int]] = defaultdict(list)
    for midnight, number in zip(midnights, numbers, strict=True):
        if midnight and number is not None:
            days[midnight.date()].append(number)
    seen = {number for day in days.values() for number in day} or {0}
    per_day = next((n for n in _PERIODS_A_DAY if max(seen) <= n + n // 24), None)
    counts_periods = bool(column.words & {"period", "periode", "periodo", "interval", "sp"})
    if per_day is None or (counts_periods and max(seen) < per_day - per_day // 24):
        raise table.error(f"cannot tell how long a period of {column.name!r} is: no day is whole")
    if stamps_mark is None and 0 not in seen and max(seen) < _LAST_HOUR and column.role is None:
        option = table.settings.option
        raise table.error(
            f"hour 1 of {column.name!r} could begin or end at 01:00; "
            f"give {option('stamps', 'start')} or {option('stamps', 'end')}"
        )
    mark = stamps_mark or ("start" if 0 in seen or column.role == "start" else "end")
    first = 0 if mark == "start" and max(seen) < per_day + (0 in seen) else 1
    step = timedelta(days=1) / per_day
    if first and not stamps_mark:
        notes.append(f"took 1 in {column.name!r} for the {step.seconds // 60} minutes from 00:00")

    # On the day of a clock change, some markets number the elapsed hours, up to 23 or 25.
    counted = {}
    for day, listed in days.items():
        length = len(listed) * step
        straight = sorted(listed) == list(range(first, first + len(listed)))
        if straight and abs(length - timedelta(days=1)) == zones.HOUR:
            rule = zone or zones.rule_of_day(day, length)
            if rule and zones.day_length(day, rule) == length:
                counted[day] = rule
    stamps: Moments = []
    for midnight, number in zip(midnights, numbers, strict=True):
        if midnight is None or number is None:
            stamps.append(None)
        elif rule := counted.get(midnight.date()):
            moment = zones.fixed(midnight.replace(tzinfo=rule)) + (number - first) * step
            stamps.append(moment.astimezone(rule).replace(tzinfo=None))
        else:
            stamps.append(midnight + (number - first) * step)
    return stamps, step.total_seconds(), next(iter(counted.values()), None)
