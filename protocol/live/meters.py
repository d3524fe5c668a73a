"""Meters: how much load under a limit no agent models, and whether that is still known.

The agent that hears a meter knows what the plan and the guard tell everyone to draw. What the meter
shows above that is unmodelled. It floods this figure with each reading, as the meter's heartbeat.
The guard takes it off the limit at once, and the next plan leaves it free in every slot. Whoever
hears no heartbeat for the meter's timeout falls to its safe power.

Devices follow late. A meter that still shows power which was just cut would cause a second cut, and
then too large a rise. So a cut is not counted again until the meter has shown it, or it is overdue.

What always holds: the estimate rises at once, and falls only after the room has lasted for the
timeout. If it soon has to rise again, the next fall waits twice as long. So it cannot oscillate.
"""

import math
from collections import deque
from typing import NamedTuple

from peerwatt.protocol.problem import Side
from peerwatt.protocol.state import shared

LAG = 10.0  # seconds. IEC 61851 gives a car five to follow, and its charger and meter add theirs.
# Parts of the limit. Less than the first is rounding. A rise is at least the second, so that noise
# causes few of them, and a fall is more than the third, so that it does not undo such a rise.
NOTICEABLE, LEAST_RISE, LEAST_FALL = 1e-3, 0.01, 0.02
# A smaller rise is left to the guard, so that noise does not stir the plans. The second holds for
# `LAG` after a plan, when a car that is late in coming down looks like load too.
WORTH_A_PLAN, WORTH_ANOTHER = 0.03, 0.15
MOST_PATIENCE = 16  # timeouts
BEATS = 15  # at most so many heartbeats in a timeout, unless they carry news


class Expected(NamedTuple):
    """What the agents put against a side now, if all of them follow."""

    most: float
    least: float
    fallback: float  # while the meter is stale
    flexible: float = math.inf  # the part of `most` that we could still cut


class UnmodelledLoad:
    """The estimate for one side."""

    def __init__(self, value: float, timeout: float) -> None:
        self.value, self._timeout, self._patience = value, timeout, 1
        self.size = self.seen = 0.0  # the limit, and the load that the last reading showed
        self._cuts: list[tuple[float, float]] = []  # when and how much, until the meter shows them
        self._top = 0.0  # the highest reading since those cuts began
        self._told: deque[tuple[float, float]] = deque()  # `Expected.least`, for the last `LAG`
        self._needed: deque[tuple[float, float]] = deque()  # the most that it may have been
        # The time, the reading and `Expected.most`.
        self._last: tuple[float, float, float | None] = (-math.inf, 0.0, None)
        self._rose_at = self._fell_at = self._watched_from = -math.inf
        self._partial: str | None = None
        self._flexible = math.inf  # at the last reading

    def base_on(self, partial: str | None) -> None:
        """`partial` names a plan that guesses at absent members. The end of a guess is no cut."""
        if self._partial and partial != self._partial:
            self._cuts, self._last = [], (*self._last[:2], None)
        self._partial = partial

    def take(
        self, now: float, measured: float, expected: Expected, size: float, may_rise: bool
    ) -> None:
        """`size` is the limit."""
        self.size, (most, least, fallback, flexible) = size, expected
        if not 0 <= now - self._last[0] <= self._timeout:  # everyone has fallen back meanwhile
            most, least = min(most, fallback), min(least, fallback)
            self._last, self._watched_from = (now, measured, most), now
        at_least = measured - most - self._unseen(now, measured, most, LEAST_RISE * size)
        self._last, self.seen, self._flexible = (now, measured, most), at_least, flexible
        at_most = measured - min(_recent(self._told, now, least, LAG))
        if now - max(self._rose_at, self._fell_at) > 2 * MOST_PATIENCE * self._timeout:
            self._patience = 1
        wait = self._patience * self._timeout
        needed = max(0.0, *_recent(self._needed, now, at_most, wait))
        if may_rise and at_least > self.value + NOTICEABLE * size:
            if self._rose_at < self._fell_at > now - 2 * wait:
                self._patience = min(2 * self._patience, MOST_PATIENCE)
            self.value, self._rose_at = max(at_least, self.value + LEAST_RISE * size), now
        elif now - self._watched_from >= wait:
            if needed <= NOTICEABLE * size < self.value:
                self.value, self._fell_at = 0.0, now
            elif needed < self.value - LEAST_FALL * size:
                self.value, self._fell_at = needed, now

    def _unseen(self, now: float, measured: float, most: float, noise: float) -> float:
        """How much of the recent cuts the devices may still be drawing."""
        _, measured_before, most_before = self._last
        self._cuts = [cut for cut in self._cuts if now - cut[0] < LAG]
        self._top = max(measured, self._top if self._cuts else measured_before)
        if most_before is not None:  # no device can be late in dropping what it did not draw
            drawn = max(measured_before - self.value, most)
            # A load that has fallen was not told to, so it cannot be late either.
            self._cuts.append((now, min(min(most_before, drawn) - most, self._flexible)))
        unseen = sum(amount for _, amount in self._cuts) - (self._top - measured)
        if unseen <= noise:
            self._cuts = []
        return max(unseen, 0.0)


def _recent(
    record: deque[tuple[float, float]], now: float, value: float, seconds: float
) -> list[float]:
    """Add a value. Returns those that held in the last so many seconds."""
    if record and now < record[-1][0]:  # the clock was put back
        record.clear()
    record.append((now, value))
    while len(record) > 1 and record[1][0] <= now - seconds:
        record.popleft()
    return [each for _, each in record]


class Meters:
    """All meters, as one agent knows them."""

    def __init__(self, me: str, timeout: float) -> None:
        self._me, self._timeout = me, timeout
        self._beats: shared.SharedSettings = {}
        self._heard_at: dict[str, float] = {}
        self._loads: dict[Side, UnmodelledLoad] = {}  # on the sides whose meter we hear ourselves
        self._readings: dict[str, tuple[float, dict[int, float]]] = {}  # of those meters, with time
        self._plan = 0, -math.inf  # the epoch being served, and since when

    def fresh(self, now: float) -> shared.SharedSettings:
        """Freshness goes by our own clock, so the agents' clocks need not agree on it."""
        return {
            key: beat
            for key, beat in self._beats.items()
            if abs(now - self._heard_at[key]) <= self._timeout
        }

    def age(self, meter: str, now: float) -> float:
        """Seconds since its last heartbeat."""
        return abs(now - self._heard_at.get(shared.HEARTBEAT + meter, -math.inf))

    def note(self, meter: str, by_phase: dict[int, float], now: float) -> None:
        self._readings[meter] = now, by_phase

    def reading(self, side: Side, now: float) -> float | None:
        """If we hear this side's meter ourselves, and it is fresh."""
        time, by_phase = self._readings.get(side.meter, (-math.inf, {}))
        return side.sign * by_phase[side.phase] if abs(now - time) <= self._timeout else None

    def is_news(self, beats: shared.SharedSettings) -> bool:
        known = shared.values(self._beats)
        return any(known.get(key) != value for key, value in shared.values(beats).items())

    def hear(self, beats: shared.SharedSettings, now: float) -> None:
        self._beats |= beats
        self._heard_at |= dict.fromkeys(beats, now)

    def unmodelled(self, side: Side, settings: shared.SharedSettings) -> float:
        """As last heard, or else as planned."""
        if not side.meter:
            return 0.0
        if beat := self._beats.get(shared.HEARTBEAT + side.meter):
            return float(beat[2].get(side.key, 0.0))
        return shared.unmodelled(shared.values(settings), side.meter, side.key)

    def load(self, side: Side, settings: shared.SharedSettings) -> UnmodelledLoad:
        if side not in self._loads:
            self._loads[side] = UnmodelledLoad(self.unmodelled(side, settings), self._timeout)
        return self._loads[side]

    def beat(self, meter: str, now: float) -> shared.SharedSettings:
        """Our heartbeat, if one is due."""
        key = shared.HEARTBEAT + meter
        beat = {key: shared.changed(self._beats, {key: self._estimates(meter)}, self._me, now)[key]}
        recent = 0 <= now - self._heard_at.get(key, -math.inf) < self._timeout / BEATS
        return {} if recent and not self.is_news(beat) else beat

    def unplanned(self, settings: shared.SharedSettings) -> dict[str, dict[str, float]]:
        """Our estimates that differ from what the plans leave free, by their setting's key."""
        values = shared.values(settings)
        ours = {shared.UNMODELLED + side.meter: self._estimates(side.meter) for side in self._loads}
        return {key: each for key, each in ours.items() if each != values.get(key, {})}

    def need_plan(self, settings: shared.SharedSettings, epoch: int, now: float) -> bool:
        """Whether this epoch's plan leaves too much free, or too little by enough to matter."""
        if epoch != self._plan[0]:
            self._plan = epoch, now
        worth = WORTH_ANOTHER if 0 <= now - self._plan[1] < LAG else WORTH_A_PLAN
        for side, load in self._loads.items():
            planned = shared.unmodelled(shared.values(settings), side.meter, side.key)
            if load.value < planned or min(load.value, load.seen) > planned + worth * load.size:
                return True
        return False

    def _estimates(self, meter: str) -> dict[str, float]:
        ours = [(side.key, load.value) for side, load in self._loads.items() if side.meter == meter]
        return {key: float(value) for key, value in ours if value}
