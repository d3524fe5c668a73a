"""A meter's running total: telling one from energy by row, and taking its differences."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from peerwatt.scenarios.tables.resample import Floats, Profile

_NAMED = re.compile(r"cumul|kumul|register|reading|stand\b|counter|index|lifetime|compteur", re.I)
# A level of so many typical steps has been counting for long: surely, and perhaps.
_FAR_ABOVE, _ABOVE = 1000, 50
_LONG = 20  # steps; a shorter rise may well be a load that grows
_RESET = 0.1  # a fall to this part of the value before is a counter that starts again
_MOST_FALLS, _LEAST_RISES = 0.05, 0.25  # of the steps; solar power rises for about half of a day


def looks_cumulative(values: Floats, name: str) -> bool | None:
    """None if it may be. An even rise from about 0, for one, is as likely to be made-up data."""
    values = values[np.isfinite(values)]
    if np.sign(np.diff(values)).sum() < 0:  # the newest may be first
        values = values[::-1]
    steps = np.diff(values)
    rises, falls = steps[steps > 0], steps < 0
    if rises.size < 2 or values.min() < 0 or falls.mean() > _MOST_FALLS:
        return False
    if (values[1:][falls] > _RESET * values[:-1][falls]).any():
        return False
    level, named = np.median(values) / np.median(rises), bool(_NAMED.search(name))
    if steps.size >= _LONG and rises.size >= _LEAST_RISES * steps.size:
        return named or bool(np.ptp(rises) > 1e-9 or values.min() > _ABOVE * rises[0]) or None
    return True if level > _FAR_ABOVE else None if named or level > _ABOVE else False


def _stray(totals: Floats) -> NDArray[np.bool_]:
    """A meter that fails to answer is logged as 0 or a huge number, and goes on where it was."""
    changes = np.append(True, np.diff(totals) != 0)
    levels = totals[changes]  # a reading that repeats counts once
    before, level, after = levels[:-2], levels[1:-1], levels[2:]
    stray = np.zeros(levels.size, bool)
    off = (level < before) | (level - after > after - before)
    stray[1:-1] = off & (before <= after) & (after > 0)
    if (rises := (after - level)[after > level]).size:
        stray[0] = levels[0] == 0 and levels[1] > _FAR_ABOVE * np.median(rises)
    return np.asarray(stray[np.cumsum(changes) - 1])


def differences(profile: Profile, max_gap: float) -> Profile:
    """The energy from each reading to the next. A fall or a long silence leaves a hole."""
    line = profile.timeline
    read_at = line.ends if line.read_at_end else line.starts
    times, rows, same = np.unique(read_at, return_index=True, return_inverse=True)
    totals = profile.values[rows]
    if (differs := profile.values != totals[same]).mean() > _MOST_FALLS:  # then it is two meters
        row = int(differs.argmax())
        raise profile.clash(rows[same[row]], row)
    kept = ~_stray(totals)
    times, rows, totals = times[kept], rows[kept], totals[kept]
    gaps, energy = np.diff(times), np.diff(totals)
    if not (sound := energy >= 0).any():
        raise profile.error(
            f"{profile.name!r} needs two readings that do not fall, to be cumulative"
        )
    sound &= (energy == 0) | (gaps <= max(3600 * max_gap, 1.5 * np.median(gaps[sound])))
    rows = rows[:-1][sound]
    line = replace(
        line,
        rows=line.rows[rows],
        starts=times[:-1][sound],
        ends=times[1:][sound],
        offsets=line.offsets[rows],
    )
    return replace(profile, timeline=line, values=energy[sound], lines=profile.lines[rows])
