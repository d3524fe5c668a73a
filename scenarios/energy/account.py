"""The energy of a live agent's devices in the last few slots, and how much of it was measured.

It is kept in the ledger, so it goes on through a restart. Times are in slots since the horizon's
start, and energy is a power times the part of a slot that it lasted for.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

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


class Account(NamedTuple):
    opened: float  # other devices, or another horizon, open a new one
    earlier: list[float]  # by device, the energy of the slots that are no longer kept
    slots: list[Booked]  # from old to new

    @classmethod
    def of(cls, own: dict[str, Any]) -> Self:
        opened, earlier, slots = own.get("account") or (
            own.get("time"),
            [0.0] * len(own["devices"]),
            [],
        )
        return cls(opened or 0.0, earlier, [Booked(*each) for each in slots])

    @property
    def stored(self) -> dict[str, Any]:
        """The key of `own` that holds it."""
        return {"account": [self.opened, self.earlier, [list(each) for each in self.slots]]}

    def added(self, more: Booked, since: float) -> Self:
        """`since` is when the agent last ran. All later slots stay, until it has filed them."""
        slots, earlier = self.slots, self.earlier
        if slots and (last := slots[-1]).slot == more.slot:
            energy, measured = _sum(last.energy, more.energy), _sum(last.measured, more.measured)
            more = Booked(more.slot, energy, measured, last.unmodelled + more.unmodelled)
            return self._replace(slots=[*slots[:-1], more])
        while slots and slots[0].slot < math.floor(since) - KEPT_SLOTS:
            earlier, slots = _sum(earlier, slots[0].energy), slots[1:]
        return self._replace(earlier=earlier, slots=[*slots, more])

    def mark(self, index: int, time: float) -> list[float]:
        """For a later `counted`: the time, all that a device is booked, and that of this slot."""
        last = self.slots[-1] if self.slots and self.slots[-1].slot == math.floor(time) else None
        present = [last.energy[index], last.measured[index]] if last else [0.0, 0.0]
        return [time, self._total(index), *present]

    def counted(self, index: int, marked: Sequence[float], now: float, energy: float) -> Self:
        """A counter has seen this energy since the mark. It replaces what was booked, in its shape.

        What was booked wrongly in slots that are no longer kept is made up for in those that are.
        """
        time, total, *before = marked
        since = [each for each in self.slots if each.slot >= math.floor(time)]
        lengths = np.array([min(x.slot + 1, now) - max(x.slot, time) for x in since]).clip(0)
        if not lengths.any():
            return self
        first = np.array([each.slot == math.floor(time) for each in since])
        booked = np.array([each.energy[index] for each in since]) - before[0] * first
        energy -= self._total(index) - total - booked.sum()
        shape = booked.clip(0) if (booked > 0).any() else lengths
        energies = (before[0] * first + energy * shape / shape.sum()).tolist()
        measured = (before[1] * first + lengths).tolist()
        corrected = [
            x._replace(energy=_with(x.energy, index, a), measured=_with(x.measured, index, b))
            for x, a, b in zip(since, energies, measured, strict=True)
        ]
        return self._replace(slots=self.slots[: -len(since)] + corrected)

    def _total(self, index: int) -> float:
        return self.earlier[index] + sum(each.energy[index] for each in self.slots)


def _sum(first: list[float], second: list[float]) -> list[float]:
    return [a + b for a, b in zip(first, second, strict=True)]


def _with(values: list[float], index: int, value: float) -> list[float]:
    return [*values[:index], value, *values[index + 1 :]]
