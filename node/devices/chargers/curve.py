"""A current over time, as a charger is told it."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

ROUNDING = 0.005  # amps; a plan that is this near the next tenth has it


def tenths(amps: float) -> float:
    """Rounded down, since OCPP takes one decimal."""
    return max(math.floor(10 * (amps + ROUNDING)), 0) / 10


@dataclass(frozen=True)
class Curve:
    """Each step is a Unix time and the amps from then on. The first also holds before its time."""

    steps: tuple[tuple[int, float], ...]

    @classmethod
    def of(cls, steps: Iterable[tuple[float, float]]) -> Self:
        """In whole seconds and tenths. A fall comes a little early, and a rise a little late."""
        kept: list[tuple[int, float]] = []
        for time, exact in steps:
            amps, second = tenths(exact), math.floor(time + 1e-3)
            while kept and kept[-1][0] >= second and kept[-1][1] > amps:  # too short to count
                kept.pop()
            if kept and amps > kept[-1][1]:
                second = math.ceil(time - 1e-3)
                if kept[-1][0] >= second:
                    second = kept.pop()[0]
            if not kept or kept[-1][1] != amps:
                kept.append((second, amps))
        return cls(tuple(kept))

    def at(self, time: float) -> float:
        return self.steps[max(bisect_right(self.steps, (time, math.inf)) - 1, 0)][1]

    def since(self, time: float) -> Self:
        return self.of([(time, self.at(time)), *(step for step in self.steps if step[0] > time)])

    def highest(self, start: float, end: float) -> float:
        return max(self.at(start), 0, *(amps for time, amps in self.steps if start < time <= end))

    def above(self, other: "Curve", time: float) -> float:
        """By how much it exceeds the other at most, from this time on."""
        return max(self.at(each) - other.at(each) for each in self._times(other, time))

    def lowest(self, other: "Curve", time: float) -> Self:
        return self.of((t, min(self.at(t), other.at(t))) for t in self._times(other, time))

    def highest_of(self, other: "Curve", time: float) -> Self:
        return self.of((t, max(self.at(t), other.at(t))) for t in self._times(other, time))

    def never_rising(self) -> Self:
        """Until its last step."""
        *plan, last = self.steps
        lows = [min(amps for _, amps in plan[: k + 1]) for k in range(len(plan))]
        return self.of([*((t, low) for (t, _), low in zip(plan, lows, strict=True)), last])

    def in_steps(self, most: int) -> Self:
        """The steps that do not fit are merged at their lowest. The last stays as it is."""
        if len(self.steps) <= most:
            return self
        if most == 1:
            return self.of([(self.steps[0][0], min(amps for _, amps in self.steps))])
        merged = self.steps[most - 2 : -1]
        lowest = merged[0][0], min(amps for _, amps in merged)
        return self.of([*self.steps[: most - 2], lowest, self.steps[-1]])

    def _times(self, other: "Curve", time: float) -> list[float]:
        return [time, *sorted({t for t, _ in (*self.steps, *other.steps) if t > time})]
