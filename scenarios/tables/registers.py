"""A meter's running total: telling one from energy by row, and taking its differences."""

import re
from dataclasses import replace

import numpy as np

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


def differences(profile: Profile, max_gap: float) -> Profile:
    """The energy from each reading to the next. A fall or a long silence leaves a hole."""
    line = profile.timeline
    times, rows = np.unique(line.ends if line.read_at_end else line.starts, return_index=True)
    totals = profile.values[rows]
    # A meter that fails to answer is often logged as 0, and then goes on where it was.
    dropout = np.zeros(totals.size, bool)
    dropout[1:-1] = (totals[1:-1] < totals[:-2]) & (totals[2:] >= totals[:-2])
    times, rows, totals = times[~dropout], rows[~dropout], totals[~dropout]
    gaps, energy = np.diff(times), np.diff(totals)
    if not (sound := energy >= 0).any():
        raise profile.error(
            f"{profile.name!r} needs two readings that do not fall, to be cumulative"
        )
    sound &= gaps <= max(3600 * max_gap, 1.5 * np.median(gaps[sound]))
    rows = rows[:-1][sound]
    line = replace(
        line,
        rows=line.rows[rows],
        starts=times[:-1][sound],
        ends=times[1:][sound],
        offsets=line.offsets[rows],
    )
    return replace(profile, timeline=line, values=energy[sound], lines=profile.lines[rows])
