"""A scenario's `{ csv = …, column = … }` as one value per slot."""

import math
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
from peerwatt.scenarios.tables.resample import END_TOLERANCE, Profile, resample, uncovered
from peerwatt.scenarios.tables.source import Source, Values, open_table, read_source
from peerwatt.scenarios.tables.stamps import DAY, YEARS
from peerwatt.scenarios.tables.table import ReadOptions
from peerwatt.scenarios.tables.units import Unit, parse_price_unit, parse_unit
from peerwatt.scenarios.tables.zones import later, parse_zone

Quantity = Literal["price", "power", "other"]
_LARGEST = 1e11  # beyond any price or power; such a number is a fault or a mark for "missing"
_FOR_FILES = ("csv", "day", "stamps", "encoding", "separator", "decimal", "date_order")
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
    where: dict[str, str | int] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    add: float = 0.0
    url: str | None = None
    fetcher: str | None = None

    def __post_init__(self) -> None:
        if self.url is None:
            if not self.csv or self.column is None:
                raise InputError(f"{'column' if self.csv else 'csv'}: missing")
            if self.fetcher:
                raise InputError("fetcher: it is for a url")
        elif unused := [key for key in _FOR_FILES if getattr(self, key)]:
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
        where = tuple((name, str(value)) for name, value in (self.where or {}).items())
        return ReadOptions(
            self.encoding,
            self.separator,
            self.decimal,
            self.date_order,
            self.timezone,
            where,
            flag_prefix,
        )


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
    by_time = start is not None or spec.day is not None
    time_column = None if spec.time_column is None else str(spec.time_column)
    source = Source(str(spec.column), time_column, spec.stamps, minutes, by_time)
    values = read_source(open_table(path, settings), source)
    notes = list(values.notes)
    factor, is_energy = _conversion(spec, settings, path, values, quantity, unit, notes)
    if values.profile is not None:
        profile = values.profile
        if is_energy:
            hours = (profile.timeline.ends - profile.timeline.starts) / 3600
            profile = replace(profile, values=profile.values / hours)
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


def _origin(profile: Profile, start: datetime | None, day: date | None, notes: list[str]) -> float:
    """Where in the file slot 0 begins."""
    timeline, option = profile.timeline, profile.settings.option
    if day is not None:
        start = datetime.combine(day, start.time() if start else time())
    if start is None or start.year not in YEARS:
        raise profile.error(f"the horizon must begin in the years {YEARS[0]} to {YEARS[-1]}")
    if timeline.dated and start.tzinfo and not timeline.absolute:
        notes.append(
            f"its times have no zone, and are read on the horizon's clock (UTC{start:%z}); "
            f"{option('timezone')} names the zone"
        )
    in_utc = timeline.absolute and timeline.zone is None and not timeline.offsets.any()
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


def _conversion(
    spec: CsvSeries,
    settings: ReadOptions,
    path: Path,
    values: Values,
    quantity: Quantity,
    target: str,
    notes: list[str],
) -> tuple[float, bool]:
    """The factor to the scenario's unit, and whether each row is an energy to spread over it."""
    scale = 1.0 if spec.scale is None else spec.scale
    if not math.isfinite(scale) or not spec.max_gap >= 0:
        raise InputError(f"{path}: scale must be finite, and max_gap must be 0 or more")
    is_price = quantity == "price"
    unit: Unit | None = values.price_unit if is_price else values.unit
    if spec.unit is not None:
        unit = (parse_price_unit if is_price else parse_unit)(spec.unit)
        if unit is None or quantity == "other":
            known = "EUR/kWh, EUR/MWh or ct/kWh" if is_price else "W, kW, MW, Wh, kWh or MWh"
            cause = "is for prices and powers" if quantity == "other" else f"is a unit like {known}"
            raise InputError(f"{path}: {settings.option('unit')} {cause}, not {spec.unit!r}")
    if unit is None or quantity == "other":
        return scale, False
    factor = unit.price_factor(target) if is_price else unit.factor(target)
    is_energy = unit.is_energy and not is_price
    if spec.unit is None and (factor != 1 or is_energy):
        stated = unit.as_price if is_price else f"in {unit.name}"
        wanted = f"per {target}h" if is_price else f"mean {target}" if is_energy else target
        if spec.scale is not None:
            as_stated = ("ct/" if unit.cents else "") + unit.name
            raise InputError(
                f"{path}: {values.name!r} is {stated}, and scale may be meant to convert "
                f"that; add {settings.option('unit', as_stated)} to convert first and then scale, "
                f"or {settings.option('unit', target + 'h' * is_price)} to scale alone"
            )
        notes.append(f"{values.name!r} is {stated}; converted to {wanted}")
    return factor * scale, is_energy
