"""Resamples rows of any duration onto slots of any duration, by time-weighted means."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.tables.stamps import DAY
from peerwatt.scenarios.tables.table import ReadOptions, name_lines
from peerwatt.scenarios.tables.timeline import Timeline

Floats = NDArray[np.float64]
_HOLES_NAMED = 5
END_TOLERANCE = 1e-3  # seconds; a horizon may overrun the file by this much, for rounding
_MAX_REPEATED_EDGES = 10**7  # bounds the memory used to repeat a file's last day


@dataclass(frozen=True)
class Profile:
    """One column against time. It does not hold on to its table, so it is cheap to cache."""

    path: Path
    name: str
    settings: ReadOptions
    timeline: Timeline
    values: Floats
    lines: NDArray[np.intp]
    row_noun: str
    left_out: tuple[str, ...]  # messages about rows without a time or a number
    may_be_zero: bool = True  # whether a hole could mean 0, which only the user can say

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")

    def place(self, first: int, last: int) -> str:
        return name_lines([int(self.lines[first]), int(self.lines[last])], self.row_noun)

    def clash(self, first: int, last: int) -> InputError:
        option = self.settings.option
        return self.error(
            f"{self.place(first, last)} give {self.timeline.spell(self.timeline.starts[last])} "
            f"different values; if the file holds several places, pick one with "
            f"{option('where')}, and if the clocks went back, give {option('timezone')}"
        )


def resample(
    profile: Profile, edges: Floats, *, extend: bool, max_gap: float, notes: list[str]
) -> Floats:
    """The mean between each pair of edges. Holes of up to `max_gap` hours are bridged."""
    timeline = profile.timeline
    begin, end = float(timeline.starts[0]), float(timeline.ends[-1])
    period = min(DAY, end - begin)
    is_daily = not timeline.dated and period == DAY
    if edges[0] < begin or (edges[-1] > end + END_TOLERANCE and not (extend or is_daily)):
        raise uncovered(profile, float(edges[0]), float(edges[-1]))

    low, high = np.searchsorted(timeline.starts, edges[[0, -1]])
    cuts = [edges, timeline.starts[low:high], timeline.ends[max(low - 1, 0) : high]]
    if edges[-1] > end + END_TOLERANCE:
        if not is_daily:
            what = "day repeats" if period == DAY else f"{period / 3600:g} hours repeat"
            notes.append(f"ends at {timeline.spell(end)}; its last {what} from there on")
        tail = np.concatenate([timeline.starts, timeline.ends])
        tail = np.unique(np.append(tail[tail > end - period], end))
        first_lap, last_lap = (max(0, int((edge - end) // period)) for edge in edges[[0, -1]])
        if (last_lap - first_lap) * tail.size > _MAX_REPEATED_EDGES:
            raise uncovered(profile, float(edges[0]), float(edges[-1]))
        cuts += [(tail + period * np.arange(first_lap, last_lap + 2)[:, None]).ravel()]
    cut = np.unique(np.clip(np.concatenate(cuts), edges[0], edges[-1]))

    middles = (cut[:-1] + cut[1:]) / 2
    slot = np.minimum(np.searchsorted(edges, middles, side="right") - 1, edges.size - 2)
    middles = np.where(middles >= end, end - period + (middles - end) % period, middles)
    values = _values_at(profile, middles, max_gap, notes)
    weights = np.diff(cut) / np.diff(edges)[slot]
    return np.asarray(np.bincount(slot, weights * values, edges.size - 1), dtype=np.float64)


def filled(profile: Profile, value: float) -> Profile:
    """With a row of this value in each hole, and for the rest of the first and the last day."""
    line = profile.timeline
    first, last = line.starts[0], line.ends[-1]
    opens = np.append(first - (first + line.offsets[0]) % DAY, line.ends)
    closes = np.append(line.starts, last + -(last + line.offsets[-1]) % DAY)
    holes = np.flatnonzero(closes - opens > END_TOLERANCE)
    beside = np.insert(np.arange(line.starts.size), holes, np.maximum(holes - 1, 0))
    starts, ends = (
        np.insert(line.starts, holes, opens[holes]),
        np.insert(line.ends, holes, closes[holes]),
    )
    line = replace(
        line, rows=line.rows[beside], starts=starts, ends=ends, offsets=line.offsets[beside]
    )
    values = np.insert(profile.values, holes, value)
    return replace(profile, timeline=line, values=values, lines=profile.lines[beside])


def uncovered(profile: Profile, first: float, last: float) -> InputError:
    timeline = profile.timeline
    begin, end = float(timeline.starts[0]), float(timeline.ends[-1])
    hints = [note[:200] for note in profile.left_out]
    if timeline.dated and (last <= begin or first >= end):
        day = timeline.clock(begin + DAY - 1).date() if end - begin > DAY else timeline.clock(begin)
        hints = [f"to use another day's, give e.g. {profile.settings.option('day', f'{day:%F}')}"]
    return profile.error(
        f"{profile.name!r} runs from {timeline.spell(begin)} to {timeline.spell(end)}, but is "
        f"needed from {timeline.spell(first)} to {timeline.spell(last)}"
        + "".join(f"; {hint}" for hint in hints)
    )


def _values_at(profile: Profile, instants: Floats, max_gap: float, notes: list[str]) -> Floats:
    timeline, option = profile.timeline, profile.settings.option
    rows = np.maximum(np.searchsorted(timeline.starts, instants, side="right") - 1, 0)
    lasts = np.unique(rows)
    firsts = np.searchsorted(timeline.starts, timeline.starts[lasts])
    for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
        if first < last and np.ptp(profile.values[first : last + 1]) > 0:
            raise profile.clash(first, last)
    values = profile.values[rows]
    in_hole = (instants > timeline.ends[rows]) & (rows < timeline.starts.size - 1)
    holes = np.unique(rows[in_hole]).tolist()
    for count, row in enumerate(holes):
        begin, end = timeline.ends[row], timeline.starts[row + 1]
        hole = (
            f"{profile.name!r} has no value from {timeline.spell(begin)} to {timeline.spell(end)} "
            f"(between {profile.place(row, row)} and {profile.place(row + 1, row + 1)})"
        )
        if end - begin > 3600 * max_gap:
            empty = profile.settings.number("empty", 0)
            zero = f"if that means 0, as for solar power at night, give {empty}; "
            raise profile.error(
                f"{hole}; {zero * profile.may_be_zero}to bridge it by a straight line, raise "
                f"{option('max_gap')} to {(end - begin) / 3600:g} hours"
            )
        if count < _HOLES_NAMED:
            notes.append(f"{hole}; bridged by a straight line")
    if len(holes) > _HOLES_NAMED:
        notes.append(f"{len(holes) - _HOLES_NAMED} more holes are bridged likewise")
    before = rows[in_hole]
    along = instants[in_hole] - timeline.ends[before]
    along /= timeline.starts[before + 1] - timeline.ends[before]
    values[in_hole] = (1 - along) * profile.values[before] + along * profile.values[before + 1]
    return values
