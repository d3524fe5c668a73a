"""Numbers, money and times, as the pages and the summary say them."""

import math
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from peerwatt.protocol.errors import first_few
from peerwatt.scenarios.results.fields import HorizonResult

MAX_LISTED = 4
NOISE = 1e-4  # a smaller fraction of a figure would not show in its four digits
SMALLEST_PLAIN, LARGEST_PLAIN = 1e-4, 1e15  # beyond these, a figure is shorter with an exponent
SMALLEST_BOUND = 1e-5  # a tighter bound, 0 included, is reported as 0.001%
CENT = 0.01


def figure(value: float, among: float = 0.0) -> str:
    """Four significant digits. A value that is negligible compared with `among` is 0."""
    if abs(value) <= NOISE * abs(among) or not value:
        return "0"
    if not SMALLEST_PLAIN <= abs(value) < LARGEST_PLAIN:
        return f"{value:.1e}"
    text = f"{value:,.{max(3 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def rough(value: float) -> str:
    """Three significant digits, for a device's power or energy."""
    return figure(float(f"{value:.3g}") if abs(value) < 1000 else value)


def money(value: float, among: float = 1.0) -> str:
    """To the cent. If it and `among` are both below a cent, the prices are on another scale."""
    if not math.isfinite(value) or abs(value) >= LARGEST_PLAIN:
        return f"{value:.1e}"
    if NOISE * CENT < max(abs(value), abs(among)) < CENT:
        return figure(value, among)
    return f"{round(value, 2) + 0.0:,.2f}"


def unit_price(value: float) -> str:
    """As money, with the further digits that a price below 1 has."""
    return money(value) if abs(value) >= 1 or len(figure(abs(value))) < 4 else figure(value)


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


def elapsed(minutes: float) -> str:
    """Such as "2:40", with seconds only if there are any."""
    whole, seconds = divmod(round(60 * max(minutes, 0)), 60)
    return f"{whole // 60}:{whole % 60:02}" + f":{seconds:02}" * bool(seconds)


def clock(moment: datetime, now: datetime) -> str:
    """Such as "07:00", "07:00 tomorrow" or "07:00 on 26 Dec"."""
    days = (moment.date() - now.date()).days
    day = {-1: " yesterday", 0: "", 1: " tomorrow"}.get(days, f" on {moment.day} {moment:%b}")
    return f"{moment:%H:%M}{day}"


def when(slots: Sequence[int], horizon: HorizonResult) -> str:
    """Such as "23:00–05:00, 07:00–08:00", or "0:00–1:30 (from the start)"."""

    def moment(slot: int) -> str:
        if horizon.start is None:
            return elapsed(slot * horizon.minutes)
        day = "%d %b " if horizon.slots * horizon.minutes > 24 * 60 else ""
        return f"{horizon.moment(slot):{day}%H:%M}"

    runs = np.split(np.array(slots), np.flatnonzero(np.diff(slots) != 1) + 1)
    spans = listed([f"{moment(int(run[0]))}–{moment(int(run[-1]) + 1)}" for run in runs])
    return spans + " (from the start)" * (horizon.start is None)
