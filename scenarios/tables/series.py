"""A scenario's `{ csv = …, column = … }` as one value per slot."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.checking import within
from peerwatt.scenarios.tables import registers
from peerwatt.scenarios.tables.conversion import Quantity as Quantity
from peerwatt.scenarios.tables.conversion import Wanted, conversion
from peerwatt.scenarios.tables.date_parts import LEAP_YEAR
from peerwatt.scenarios.tables.resample import END_TOLERANCE, Profile, filled, resample, uncovered
from peerwatt.scenarios.tables.source import Source, Values, open_table, read_source
from peerwatt.scenarios.tables.stamps import DAY, YEARS
from peerwatt.scenarios.tables.table import ReadOptions
from peerwatt.scenarios.tables.units import parse_price_unit
from peerwatt.scenarios.tables.zones import fixed, later, parse_zone

_LARGEST = 1e11  # beyond any price or power; such a number is a fault or a mark for "missing"
_FOR_FILES = ["csv", "day", "stamps", "encoding", "separator", "decimal", "date_order", "sheet"]
_FOR_FILES += ["cumulative", "empty"]
_CONVERTING = 0.01  # a scale this small is meant to turn cents or MWh into a price for a kWh
_CLOCK_CHANGES_NOTED = 2  # a year has two


class CsvSeries(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The keys are described in docs/importing.md."""

    csv: str = ""
    column: str | int | None = None
    scale: float | None = None
    unit: str | None = None
    day: date | None = None
    time_column: str | int | None = None
    stamps: Literal["start", "end"] | None = None
    timezone: str | None = None
    max_gap: float = 2.0
    where: dict[str, str | int | list[str | int]] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    add: float = 0.0
    url: str | None = None
    fetcher: str | None = None
    cumulative: bool | None = None
    empty: float | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.url is None:
            if not self.csv or self.column is None:
                raise InputError(f"{'column' if self.csv else 'csv'}: missing")
            if self.fetcher:
                raise InputError("fetcher: it is for a url")
            if self.cumulative and self.empty is not None:
                raise InputError("empty: a running total needs none, as it counts through a gap")
        elif unused := [key for key in _FOR_FILES if getattr(self, key) not in (None, "")]:
            raise InputError(f"{unused[0]}: it is for a file, not for a url")
        elif not re.match(r"https?://[^\s/?#@]+([/?]\S*)?\Z", self.url):
            raise InputError("url: expected http:// or https://, a host, and no password")
        elif self.unit is None and self.scale is not None and 0 < self.scale <= _CONVERTING:
            raise InputError(
                "scale: a feed's unit is converted by itself; to scale it as well, give unit too"
            )
        elif self.unit is not None and parse_price_unit(self.unit) is None:
            raise InputError(f"unit: expected one like EUR/MWh or ct/kWh, not {self.unit!r}")

    def settings(self, flag_prefix: str | None = None) -> ReadOptions:
        where = tuple(
            (name, tuple(map(str, value)) if isinstance(value, list) else str(value))
            for name, value in (self.where or {}).items()
        )
        return ReadOptions(
            self.encoding,
            self.separator,
            self.decimal,
            self.date_order,
            self.timezone,
            where,
            flag_prefix,
            self.sheet,
        )

    def source(self, minutes: float, has_start: bool) -> Source:
        time_column = None if self.time_column is None else str(self.time_column)
        by_time = has_start or self.day is not None
        return Source(str(self.column), time_column, self.stamps, minutes, by_time, self.empty)


def read_series(
    spec: CsvSeries,
    folder: Path,
    *,
    start: datetime | None,
    minutes: float,
    slots: int,
    first: int = 0,
    extend: bool = False,
    quantity: Quantity = "other",
    unit: str = "kW",
    flag_prefix: str | None = None,
    on_covered: Callable[[int], None] = lambda _: None,
) -> tuple[NDArray[np.float64], list[str]]:
    """The values of slots `first` … `first + slots - 1` from `start`, and notes for the user.

    With `extend`, a file that runs out repeats its last day. A `flag_prefix` makes messages ask
    for command-line options in place of keys. `on_covered` is told how many of the slots
    the file really has.
    """
    settings = spec.settings(flag_prefix)
    path = folder / spec.csv
    values = read_source(open_table(path, settings), spec.source(minutes, start is not None))
    notes = list(values.notes)
    if not spec.max_gap >= 0:
        raise InputError(f"{path}: max_gap must be 0 or more")
    wanted = Wanted(quantity, unit, spec.unit, spec.scale, spec.cumulative)
    with within(path):
        factor, is_energy = conversion(wanted, settings, values, notes)
    if spec.cumulative:
        values = _differences(values, spec.max_gap)
    if values.profile is not None:
        profile = replace(values.profile, may_be_zero=quantity != "price" and not spec.cumulative)
        empty = spec.empty
        if is_energy:
            hours = (profile.timeline.ends - profile.timeline.starts) / 3600
            profile = replace(profile, values=profile.values / hours)
            empty = empty and empty / float(np.median(hours))
        if empty is not None:
            profile = filled(profile, empty)
        zone = parse_zone(spec.timezone) if spec.timezone and not profile.timeline.dated else None
        origin = _origin(profile, start and later(start, 0, zone), spec.day, notes)
        edges = origin + 60 * minutes * np.arange(first, first + slots + 1, dtype=np.float64)
        if not profile.timeline.starts[0] <= origin < profile.timeline.ends[-1] and not first:
            raise uncovered(profile, float(edges[0]), float(edges[-1]))
        _note_clock_change(profile, edges, notes)
        series, shifts = np.zeros(slots), _clock_shifts(start, edges[:-1] - origin, zone)
        for shift in np.unique(shifts):
            moved = (
                edges + shift + DAY * (edges[0] + shift < profile.timeline.starts[0] <= edges[0])
            )
            means = resample(profile, moved, extend=extend, max_gap=spec.max_gap, notes=notes)
            series[shifts == shift] = means[shifts == shift]
        in_file = edges[1:] <= profile.timeline.ends[-1] + END_TOLERANCE
        on_covered(int(in_file.sum()) if profile.timeline.dated else slots)
    elif spec.day is not None:
        raise InputError(
            f"{path}: {settings.option('day')} needs a column with dates; none is seen"
        )
    else:
        series = _by_row(values, path, range(first, first + slots), minutes, extend, notes)
        on_covered(min(max(len(values.by_row) - first, 0), slots))
        factor *= 60 / minutes if is_energy else 1
    with np.errstate(over="ignore", invalid="ignore"):
        series = series * factor + spec.add
    if not (np.abs(series) < _LARGEST).all():
        raise InputError(
            f"{path}: {values.name!r} reaches {np.abs(series).max():g}, which is too large"
        )
    return series, [f"{path.name}: {note}" for note in notes]


def _differences(values: Values, max_gap: float) -> Values:
    if values.profile:
        return replace(values, profile=registers.differences(values.profile, max_gap))
    steps = np.diff(values.by_row)
    faults = {row - 1: words for row, words in values.faults.items()} | values.faults
    faults |= {int(k): f"the total falls after its row {k + 1}" for k in np.flatnonzero(steps < 0)}
    if not steps.size:
        steps, faults = np.array([np.nan]), {0: "a running total needs two rows"}
    return replace(values, by_row=np.where(steps < 0, np.nan, steps), faults=faults)


def _origin(profile: Profile, start: datetime | None, day: date | None, notes: list[str]) -> float:
    """Where in the file slot 0 begins."""
    timeline, option = profile.timeline, profile.settings.option
    in_utc = timeline.absolute and timeline.zone is None and not timeline.offsets.any()
    if day is not None:
        # UTC says nothing of the site's clock, so the horizon's offset holds on that day too.
        zone = fixed(start).tzinfo if start and in_utc else None
        start = datetime.combine(day, start.time() if start else time(), zone)
    if start is None or start.year not in YEARS:
        raise profile.error(f"the horizon must begin in the years {YEARS[0]} to {YEARS[-1]}")
    if timeline.yearless:
        year = timeline.clock(timeline.starts[0]).year
        leap_day = (start.month, start.day) == (2, 29) and year != LEAP_YEAR
        start = fixed(start).replace(year=year, day=start.day - leap_day)
        notes.append("its dates have no year, so they stand for any")
    if timeline.dated and start.tzinfo and not timeline.absolute:
        notes.append(
            f"its times have no zone, and are read on the horizon's clock (UTC{start:%z}); "
            f"{option('timezone')} names the zone"
        )
    if in_utc and not start.tzinfo:
        notes.append(
            f"its times are in UTC, and so is the day taken from it; {option('timezone')} names "
            "the local zone"
        )
    if not timeline.dated and start.time() != timeline.clock(timeline.starts[0]).time():
        notes.append(
            f"its rows are times of day, so the horizon begins at the row for {start:%H:%M}"
        )
    return timeline.instant(start)


def _clock_shifts(
    start: datetime | None, seconds: NDArray[np.float64], zone: tzinfo | None
) -> NDArray[np.float64]:
    """How far the zone's clock has been put forward, by so many seconds after the start."""
    if not (zone and start and start.tzinfo):
        return np.zeros(seconds.size)
    offsets = [later(start, each / 3600, zone).utcoffset() or timedelta() for each in (0, *seconds)]
    return np.array([(offset - offsets[0]).total_seconds() for offset in offsets[1:]])


def _note_clock_change(profile: Profile, edges: NDArray[np.float64], notes: list[str]) -> None:
    timeline = profile.timeline
    if edges[-1] >= datetime(YEARS[-1], 1, 1, tzinfo=UTC).timestamp():
        raise profile.error(f"the horizon must end before the year {YEARS[-1]}")
    low, high = np.searchsorted(timeline.starts, edges[[0, -1]])
    shifts = np.diff(timeline.offsets[low:high])
    for row in np.flatnonzero(shifts)[:_CLOCK_CHANGES_NOTED]:
        day = timeline.clock(timeline.starts[low + row + 1]).date()
        notes.append(
            f"{day} has {24 - shifts[row] / 3600:g} hours, as the clocks change; "
            "its values follow each other in elapsed time"
        )


def _by_row(
    values: Values, path: Path, slots: range, minutes: float, extend: bool, notes: list[str]
) -> NDArray[np.float64]:
    count = len(values.by_row)
    rows = np.arange(slots.start, slots.stop)
    if slots.stop > count:
        if not extend:
            raise InputError(
                f"{path}: {values.name!r} has {count} rows, but {slots.stop} slots need one each"
            )
        period = max(1, min(count, round(24 * 60 / minutes)))
        rows = np.where(rows < count, rows, count - period + (rows - count) % period)
        notes.append(f"ends after {count} rows; its last {period} repeat from there on")
    elif slots.stop < count and not extend:
        notes.append(f"one row is one slot, so only {len(slots)} of its {count} rows are used")
    for row in rows[np.isnan(values.by_row[rows])][:1]:
        raise InputError(f"{path}, {values.faults[int(row)]}")
    return values.by_row[rows]
