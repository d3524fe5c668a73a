"""One column of one file, parsed once. Many agents read the same file, and again at every slot."""

from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.tables import daily
from peerwatt.scenarios.tables.numbers import read_numbers
from peerwatt.scenarios.tables.reader import read_table
from peerwatt.scenarios.tables.resample import Profile
from peerwatt.scenarios.tables.row_times import RowTimes, read_row_times
from peerwatt.scenarios.tables.stamps import DAY
from peerwatt.scenarios.tables.table import Column, ReadOptions, Table, is_missing, words
from peerwatt.scenarios.tables.time_columns import unread_time_column
from peerwatt.scenarios.tables.timeline import Timeline, build_timeline
from peerwatt.scenarios.tables.units import Unit, stated_unit

CACHED_TABLES = 4
CACHED_COLUMNS = 256
_STEP_TOLERANCE = 0.5  # minutes; rows spaced this close to the slot's length get no warning


class File(NamedTuple):
    """A cache key for a file. It changes when the file changes on disk."""

    path: Path
    settings: ReadOptions
    version: tuple[int, ...]
    daily: bool = False  # whether to lay its rows of days end to end

    @property
    def table(self) -> Table:
        return _table(self)


class Source(NamedTuple):
    column: str
    time_column: str | None
    stamps: str | None
    minutes: float
    by_time: bool
    empty: float | None = None


@dataclass(frozen=True)
class Values:
    name: str
    by_row: NDArray[np.float64]  # NaN where there is no number
    faults: dict[int, str]  # for each such row, its place and cause
    profile: Profile | None
    time_label: str | None
    unit: Unit | None
    price_unit: Unit | None
    notes: tuple[str, ...]


def open_table(path: Path, settings: ReadOptions) -> File:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return File(path, settings, ())  # reading it will name the cause
    return File(path, settings, (status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=CACHED_TABLES)
def _table(file: File) -> Table:
    if file.daily:
        return daily.by_time_of_day(_table(file._replace(daily=False)))
    return read_table(file.path, file.settings)


@lru_cache(maxsize=CACHED_TABLES)
def _row_times(file: File, name: str | None, stamps: str | None) -> RowTimes | None:
    return None if name == "none" else read_row_times(file.table, name, stamps)


@lru_cache(maxsize=CACHED_TABLES)
def _timeline(times: RowTimes, without: frozenset[int], minutes: float) -> Timeline:
    rows = [row for row in range(len(times.stamps)) if row not in without]
    return build_timeline(times, rows, timedelta(minutes=minutes))


@lru_cache(maxsize=CACHED_COLUMNS)
def read_source(file: File, source: Source) -> Values:
    table = file.table
    column = table.column(source.column)
    taken = table.has_header and words(column.name) != words(source.column)
    if _is_one_of_a_day(table, column, source):
        table = (file := file._replace(daily=True)).table
        column, taken = table.columns[-1], False
    notes = [*table.notes, *[f"took {source.column!r} for the column {column.name!r}"] * taken]
    numbers = read_numbers(table, column, notes)
    by_row = np.array([np.nan if value is None else value for value in numbers.values])
    empty = [row for row, value in enumerate(numbers.values) if value is None]
    if len(empty) == len(by_row):
        example = f", but cells such as {column.cells[0]!r}" if column.cells else ""
        raise table.error(f"{column.name!r} holds no numbers{example}")
    times = _row_times(file, source.time_column, source.stamps) if source.by_time else None
    if source.by_time and source.time_column is None and not (times and times.dated):
        _refuse_unread_times(table, column, dates_only=bool(times))
    if source.empty is not None:
        by_row[[row for row in empty if is_missing(column.cells[row])]] = source.empty
        empty = np.flatnonzero(np.isnan(by_row)).tolist()
    profile, faults = None, {}
    if times:
        profile = _profile(table, column, by_row, times, empty, source.minutes, notes)
    else:
        cause = "{}: {!r} in {!r} is not a number"
        faults = {r: cause.format(table.place([r]), column.cells[r], column.name) for r in empty}
        if not source.by_time:
            _note_other_step(file, source, notes)
    return Values(
        column.name,
        by_row,
        faults,
        profile,
        times.column.label if times else None,
        stated_unit(table, column, numbers.unit, is_price=False),
        stated_unit(table, column, numbers.unit, is_price=True),
        tuple(notes),
    )


def _is_one_of_a_day(table: Table, column: Column, source: Source) -> bool:
    """Slots of a day or more may well want only one time of each day."""
    if source.time_column is not None or 60 * source.minutes >= DAY:
        return False
    layout = daily.times_of_day(table)
    return bool(layout and any(each is column for each, _ in layout[1]))


def _refuse_unread_times(table: Table, column: Column, dates_only: bool) -> None:
    """The order of the rows is no stand-in for times that are there."""
    if unread := unread_time_column(table, column, dates_only):
        option = table.settings.option
        raise table.error(
            f"{unread.name!r} seems to hold times, but ones such as {unread.sample[0]!r} cannot be "
            f"read; write them as 2024-06-02 13:00, name another column with "
            f"{option('time_column')}, or give {option('time_column', 'none')} for one row a slot"
        )


def _profile(
    table: Table,
    column: Column,
    by_row: NDArray[np.float64],
    times: RowTimes,
    empty: list[int],
    minutes: float,
    notes: list[str],
) -> Profile:
    left_out = []
    timeless = [row for row, stamp in enumerate(times.stamps) if stamp is None]
    if timeless:
        example = times.column.cells[timeless[0]]
        left_out.append(
            f"left out {table.place(timeless)}: no time in {times.column.label} ({example!r})"
        )
    if numberless := sorted(set(empty) - set(timeless)):
        example = column.cells[numberless[0]]
        left_out.append(
            f"left out {table.place(numberless)}: no number in {column.name!r} ({example!r})"
        )
    if len(timeless) + len(numberless) == len(by_row):
        raise table.error(f"no row has both a time in {times.column.label} and a number")
    timeline = _timeline(times, frozenset(timeless + numberless), minutes)
    lines = np.asarray(table.lines, dtype=np.intp)[timeline.rows]
    values = by_row[timeline.rows]
    notes += times.notes + left_out
    if not timeline.even:
        notes.append("its rows are unevenly spaced, so each value holds until the next row")
    return Profile(
        table.path,
        column.name,
        table.settings,
        timeline,
        values,
        lines,
        table.row_noun,
        tuple(left_out),
    )


def _note_other_step(file: File, source: Source, notes: list[str]) -> None:
    """Without a start, one row is one slot. Warn if the rows' times are spaced differently."""
    try:
        times = _row_times(file, source.time_column, source.stamps)
    except InputError:
        return  # times that are not used need not be readable
    if times and any(times.stamps):
        timeline = _timeline(times, frozenset(), source.minutes)
        step = float(np.median(timeline.ends - timeline.starts)) / 60
        if abs(step - source.minutes) > _STEP_TOLERANCE:
            notes.append(
                f"its rows are {step:g} minutes apart, but each is used for one slot of "
                f"{source.minutes:g}; to go by time, give the horizon a start, or "
                f"{file.settings.option('day')}"
            )
