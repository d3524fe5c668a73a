"""Numbers and times as a report says them."""

import math
from collections.abc import Sequence

import numpy as np

from peerwatt.protocol.errors import first_few
from peerwatt.scenarios.results.fields import HorizonResult

MAX_LISTED = 4
NOISE = 1e-4  # a smaller fraction of a figure would not show in its four digits
SMALLEST_PLAIN, LARGEST_PLAIN = 1e-4, 1e15  # beyond these, a figure is shorter with an exponent
SMALLEST_BOUND = 1e-5  # a tighter bound, 0 included, is reported as 0.001%


def figure(value: float, among: float = 0.0) -> str:
    """Four significant digits. A value that is negligible compared with `among` is 0."""
    if abs(value) <= NOISE * abs(among) or not value:
        return "0"
    if not SMALLEST_PLAIN <= abs(value) < LARGEST_PLAIN:
        return f"{value:.1e}"
    text = f"{value:,.{max(3 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(fraction: float) -> str:
    return f"{figure(float(f'{100 * fraction:.2g}'))}%"


def at_most(fraction: float) -> str:
    """As a percentage of one digit, rounded up, so that an upper bound stays valid."""
    fraction = max(fraction, SMALLEST_BOUND)
    digit = 10.0 ** math.floor(math.log10(fraction))
    return percent(math.ceil(fraction / digit - 1e-9) * digit)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(items: Sequence[str]) -> str:
    return first_few(items, MAX_LISTED)


def when(slots: Sequence[int], horizon: HorizonResult) -> str:
    """Such as "23:00–05:00, 07:00–08:00", or "0–1.5 h" where the horizon has no start."""

    def moment(slot: int) -> str:
        if horizon.start is None:
            return f"{round(slot * horizon.minutes / 60, 2):g}"
        day = "%d %b " if horizon.slots * horizon.minutes > 24 * 60 else ""
        return f"{horizon.moment(slot):{day}%H:%M}"

    runs = np.split(np.array(slots), np.flatnonzero(np.diff(slots) != 1) + 1)
    unit = "" if horizon.start else "\N{NO-BREAK SPACE}h"
    return listed([f"{moment(int(run[0]))}–{moment(int(run[-1]) + 1)}{unit}" for run in runs])
