"""When each row of a series begins and ends, in elapsed seconds, clock changes included."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from peerwatt.scenarios.tables import zones
from peerwatt.scenarios.tables.moments import NO_DATE
from peerwatt.scenarios.tables.row_times import RowTimes
from peerwatt.scenarios.tables.stamps import DAY

_STEADY_RUN = 3  # this many equal gaps in a row are a change of step, not missing rows


@dataclass(frozen=True)
class Timeline:
    rows: NDArray[np.intp]  # the table's rows, in order of time
    starts: NDArray[np.float64]
    ends: NDArray[np.float64]
    offsets: NDArray[np.float64]  # each row's UTC offset, in seconds
    zone: tzinfo | None  # the local zone, if its daylight-saving rule is known
    absolute: bool  # whether the times have a known zone or offset
    dated: bool
    even: bool  # whether the rows are regular enough for a missing one to be detected
    yearless: bool = False
    read_at_end: bool = False  # a counter's reading in a row is from its end

    def instant(self, moment: datetime) -> float:
        """A moment in this timeline's seconds. Unless both have a zone, wall-clock time is used."""
        if self.absolute and moment.tzinfo:
            return moment.timestamp()
        wall = moment.replace(tzinfo=None)
        if not self.dated:
            since = datetime.combine(NO_DATE, wall.time(), UTC).timestamp() - self.starts[0]
            return float(self.starts[0] + since % DAY)
        if self.zone is not None:
            second = wall.replace(tzinfo=self.zone, fold=1)
            is_second = second.utcoffset() == moment.utcoffset()
            return (second if is_second else second.replace(fold=0)).timestamp()
        as_utc = wall.replace(tzinfo=UTC).timestamp()
        earlier = np.flatnonzero(self.starts + self.offsets <= as_utc)
        return float(as_utc - self.offsets[earlier[-1] if earlier.size else 0])

    def clock(self, instant: float) -> datetime:
        row = max(0, int(np.searchsorted(self.starts, instant, side="right")) - 1)
        zone = self.zone or timezone(timedelta(seconds=self.offsets[row]))
        return datetime.fromtimestamp(instant, zone)

    def spell(self, instant: float) -> str:
        day = ("%d %b " if self.yearless else "%Y-%m-%d ") * self.dated
        return self.clock(instant).strftime(f"{day}%H:%M")


def build_timeline(times: RowTimes, rows: list[int], slot: timedelta) -> Timeline:
    """For the given rows, which all have a time. `slot` is how long a lone row lasts."""
    stamps = {row: stamp for row in rows if (stamp := times.stamps[row])}
    forward = sum((late > early) - (late < early) for early, late in _walls(list(stamps.values())))
    rows = list(stamps) if forward >= 0 else list(reversed(stamps))
    moments = [stamps[row] for row in rows]
    step = _usual_step([stamp for stamp in times.stamps if stamp]) or slot
    absolute = times.dated and (times.written_in is not None or all(m.tzinfo for m in moments))

    # The end of the last hour before a clock change may be written in the old or the new offset.
    # Try both, and keep the one that gives more even steps.
    shifts = [(step, timedelta()), (timedelta(), step)] if times.at_end else [(timedelta(),) * 2]
    readings = [_place(times, [m - early for m in moments], step, late) for early, late in shifts]
    starts, offsets, rule = max(
        readings, key=lambda each: np.count_nonzero(np.diff(each[0]) == step.total_seconds())
    )
    order = np.argsort(starts, kind="stable")
    ordered_rows = np.array(rows, dtype=np.intp)[order]
    starts = starts[order]
    lengths, even = _lengths(starts, step.total_seconds(), times.dated)
    if times.lengths:
        stated = np.array([times.lengths[row] for row in ordered_rows])
        lengths = np.where(stated > 0, stated, lengths)
    following = np.append(starts, np.inf)[np.searchsorted(starts, starts, side="right")]
    ends = np.minimum(starts + lengths, following)
    zone = times.local if absolute or rule is None else rule
    return Timeline(
        ordered_rows,
        starts,
        ends,
        offsets[order],
        zone,
        absolute,
        times.dated,
        even or bool(times.lengths),
        times.column.yearless,
        times.at_end or bool(times.lengths),
    )


def _walls(moments: list[datetime]) -> list[tuple[datetime, datetime]]:
    return list(pairwise(moment.replace(tzinfo=None) for moment in moments))


def _usual_step(moments: list[datetime]) -> timedelta | None:
    walls = sorted({moment.replace(tzinfo=None) for moment in moments})
    steps = Counter(late - early for early, late in pairwise(walls))
    return min(steps, key=lambda step: (-steps[step], step), default=None)


def _place(
    times: RowTimes, moments: list[datetime], step: timedelta, back: timedelta
) -> tuple[NDArray[np.float64], NDArray[np.float64], tzinfo | None]:
    rule = (times.written_in or times.rule) if times.dated else None
    if rule is None and times.dated and not times.column.yearless:
        rule = zones.rule_of_clock([moment for moment in moments if not moment.tzinfo], step)
    placed = zones.localise(moments, rule or UTC)
    starts = np.array([moment.timestamp() for moment in placed]) - back.total_seconds()
    offsets = np.array([(moment.utcoffset() or timedelta()).total_seconds() for moment in placed])
    return starts, offsets, rule


def _lengths(
    starts: NDArray[np.float64], step: float, dated: bool
) -> tuple[NDArray[np.float64], bool]:
    """A row lasts until the next. In evenly spaced data, a longer gap is left as a hole."""
    distinct, index = np.unique(starts, return_inverse=True)
    gaps = np.diff(distinct)
    if gaps.size == 0:
        return np.full(starts.size, step if dated else DAY), True
    # A run of equal gaps is regular too, as where hourly prices turn quarter-hourly.
    run = np.cumsum(np.append(True, gaps[1:] != gaps[:-1]))
    steady = (np.bincount(run)[run] >= _STEADY_RUN) | (np.abs(gaps - step) < step / 2)
    if np.count_nonzero(steady) <= gaps.size / 2 or (not dated and not steady.all()):
        # No regular spacing, as in a tariff that lists only its changes.
        last = step if dated else max(distinct[0] + DAY - distinct[-1], 0) or step
        return np.append(gaps, last)[index], False
    last = gaps[-1] if steady[-1] else step
    return np.append(np.where(steady, gaps, np.minimum(gaps, step)), last)[index], True
