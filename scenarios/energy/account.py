"""The energy of a live agent's devices in the last few slots, and how much of it was measured.

It is kept in the ledger, so it goes on through a restart. Times are in slots since the horizon's
start, and energy is a power times the part of a slot that it lasted for.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

KEPT_SLOTS = 8  # in case a member misses some epochs


class Booked(NamedTuple):
    slot: int
    energy: list[float]  # by device
    measured: list[float]  # by device, the part of the slot that a measurement covers
    unmodelled: float  # what only our meter saw

    @property
    def parts(self) -> list[float]:
        return [*self.energy, self.unmodelled]


def booked(own: dict[str, Any]) -> list[Booked]:
    """From old to new."""
    return [Booked(*each) for each in own.get("account", ())]


def added(account: list[Booked], more: Booked, since: float) -> list[Booked]:
    """`since` is when the agent last ran. All slots after that stay, until it has filed them."""
    if not account or account[-1].slot != more.slot:
        return [*(each for each in account if each.slot >= math.floor(since) - KEPT_SLOTS), more]
    last = account[-1]
    energy, measured = _sum(last.energy, more.energy), _sum(last.measured, more.measured)
    return [*account[:-1], Booked(more.slot, energy, measured, last.unmodelled + more.unmodelled)]


def mark(account: list[Booked], index: int, time: float) -> list[float]:
    """What a device has been booked in the present slot, for a later `counted`."""
    if account and (last := account[-1]).slot == math.floor(time):
        return [time, last.energy[index], last.measured[index]]
    return [time, 0.0, 0.0]


def counted(
    account: list[Booked], index: int, marked: Sequence[float], now: float, energy: float
) -> list[Booked]:
    """A counter has seen this energy since the mark. It replaces what was booked, in its shape."""
    time, *before = marked
    since = [each for each in account if each.slot >= math.floor(time)]
    if not since or since[0].slot > time or now <= time:
        return account
    first = np.arange(len(since)) == 0
    lengths = np.array([min(each.slot + 1, now) - max(each.slot, time) for each in since]).clip(0)
    shape = (np.array([each.energy[index] for each in since]) - before[0] * first).clip(0)
    shape = shape if shape.any() else lengths
    energies = before[0] * first + energy * shape / shape.sum()
    measured = before[1] * first + lengths
    return account[: -len(since)] + [
        each._replace(
            energy=_with(each.energy, index, amount), measured=_with(each.measured, index, part)
        )
        for each, amount, part in zip(since, energies.tolist(), measured.tolist(), strict=True)
    ]


def stored(account: list[Booked]) -> dict[str, Any]:
    """The key of `own` that holds it."""
    return {"account": [list(each) for each in account]}


def _sum(first: list[float], second: list[float]) -> list[float]:
    return [a + b for a, b in zip(first, second, strict=True)]


def _with(values: list[float], index: int, value: float) -> list[float]:
    return [*values[:index], value, *values[index + 1 :]]
