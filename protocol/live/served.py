"""What an agent serves: its plan, less the guard's cut, and during a commit the safer of two.

Between the two steps of a commit some agents still follow the old plan, or some already follow the
new one. So in each slot we serve whichever of the two draws less. If that would supply more than
our allowance permits, we move toward the other, as far as our allowance for drawing permits.
Devices on different phases choose apart, so that the draw is the lower one on each phase.
"""

import math
from dataclasses import dataclass

import numpy as np

from peerwatt.protocol.live import rates
from peerwatt.protocol.live.guard import Guarded, OwnLimit, part_to_shed
from peerwatt.protocol.problem import PHASES, Vector, on_phase
from peerwatt.protocol.state.allowances import shifted
from peerwatt.protocol.state.ledger import Plan


@dataclass
class _Moved:
    """One of the plans, moved on to the newest one's window."""

    plan: Plan
    power: Vector
    rates: Vector
    most: Vector  # each device's draw at the worst instant of each slot
    cut: Vector


class Served:
    """Series are for the window of `plan`. Times are in slots since the horizon's start."""

    def __init__(self, plans: list[tuple[Plan, Guarded]], limits: list[OwnLimit]) -> None:
        """`plans` run from old to new. `limits` are for the newest one's window."""
        self.plan, newest = plans[-1]
        self.interim = len(plans) > 1
        self.stale = any(each.safe_power is not None for each in limits)  # some meter is
        slots, devices = len(self.plan.power), max(len(plan.devices) for plan, _ in plans)
        self._sources = [_moved(*each, self.plan, newest, devices) for each in plans]
        self._weights = np.ones((1, devices, slots))
        if self.interim:
            self._weights = _runnable(_weights(self._sources, limits), self._sources)
        pairs = list(zip(self._weights, self._sources, strict=True))
        self.devices: Vector = np.sum([w * source.power for w, source in pairs], axis=0)
        cuts = [w.max(axis=0, initial=0) * source.cut for w, source in pairs]
        self.cut: Vector = np.sum(cuts, axis=0)
        self.overload = shifted(plans[0][1].overload, self.plan.window - plans[0][0].window, slots)
        self.power = self.devices.sum(axis=0) if devices else np.array(self.plan.power)

    def slot(self, time: float) -> int | None:
        """None once the plan has run out."""
        slot = max(math.floor(time) - self.plan.window, 0)
        return slot if slot < len(self.plan.power) else None

    def has_stopped(self, time: float) -> bool:
        """Whether the guard has stopped a device that cannot draw a little."""
        if self.interim or self.stale or (slot := self.slot(time)) is None or not self.cut[slot]:
            return False
        planned = zip(self.plan.devices, self.devices[:, slot], strict=True)
        return any(each.least and each.power[slot] > 0 and not now for each, now in planned)

    def setpoints(self, time: float) -> Vector | None:
        """What each device is to draw at this instant."""
        time = max(time, self.plan.window)
        there = [
            [
                (each.arrive is None or each.arrive <= time)
                and (each.depart is None or time < each.depart)
                for each in source.plan.devices
            ]
            for source in self._sources
        ]
        return self._drawn(time, [np.array(each, float) for each in there])

    def steps(self, time: float) -> list[tuple[float, Vector]]:
        """The setpoints now, and at each later time of the plan at which they may change."""
        first, end = self.plan.window, self.plan.window + len(self.plan.power)
        stays = [(d.arrive, d.depart) for each in self._sources for d in each.plan.devices]
        edges = {*range(first, end), *(each for stay in stays for each in stay if each is not None)}
        times = [time, *sorted(each for each in edges if time < each < end)]
        return [(each, drawn) for each in times if (drawn := self.setpoints(each)) is not None]

    def mean(self, start: float, end: float) -> Vector | None:
        """Each device's mean power between two times of one slot."""
        edges = np.array([start, end])
        there = [
            [rates.presence(each.arrive, each.depart, edges)[0] for each in source.plan.devices]
            for source in self._sources
        ]
        return self._drawn(start, [np.array(each, float) for each in there])

    def _drawn(self, time: float, presences: list[Vector]) -> Vector | None:
        if (slot := self.slot(time)) is None:
            return None
        drawn = np.zeros(len(self.devices))
        for weights, source, there in zip(self._weights, self._sources, presences, strict=True):
            drawn[: there.size] += (weights * source.rates)[: there.size, slot] * there
        return drawn


def _moved(plan: Plan, guarded: Guarded, to: Plan, newest: Guarded, devices: int) -> _Moved:
    """Past an older plan's end, a flexible device rests and any other does as the newest says."""
    by, slots = to.window - plan.window, len(to.power)
    later = np.zeros((devices, slots))
    for row, device in enumerate(to.devices):
        later[row] = 0.0 if device.flexible else newest.power[row]
    later[:, : max(slots - by, 0)] = 0.0

    def moved(values: Vector) -> Vector:
        rows = later.copy()
        for row, series in enumerate(values):
            rows[row] += shifted(series, by, slots)
        return rows

    most = moved(rates.draws(plan, guarded.power, 1))
    power, drawn = moved(guarded.power), moved(rates.rates(plan, guarded.power))
    return _Moved(plan, power, drawn, most, shifted(guarded.cut, by, slots))


def _weights(sources: list[_Moved], limits: list[OwnLimit]) -> Vector:
    """How much of each source to serve, by device and slot. Of two equal ones, the newer."""
    most = np.array([source.most for source in sources])
    order, newest = np.arange(len(sources)).reshape(-1, 1, 1), sources[-1].plan.devices
    if not limits:
        return np.where(order == order.max(), np.ones(most.shape), 0.0)
    phases = [each.phases for each in newest] + [PHASES] * (most.shape[1] - len(newest))
    fused = any(each.side.phase for each in limits)
    together = np.array([[ours == theirs or not fused for theirs in phases] for ours in phases])
    by_group = together.reshape(len(phases), len(phases)) @ most[::-1]
    lowest, highest = (order == order.max() - by(by_group, axis=0) for by in (np.argmin, np.argmax))
    low, high = (most * lowest).sum(axis=0), (most * highest).sum(axis=0)
    wanted, allowed = np.zeros(most.shape[2]), np.ones(most.shape[2])
    for side, _, allowance, *_ in limits:
        parts = np.array([on_phase(each, side.phase) for each in phases])
        span = parts @ (high - low)
        part = part_to_shed(side.sign * allowance - parts @ low, span)
        if side.sign > 0:
            allowed = np.minimum(allowed, np.where(span > 0, part, 1.0))
        else:
            wanted = np.maximum(wanted, np.where(span > 0, part, 0.0))
    toward_high = np.ones(most.shape[2])
    if any(each.side.sign > 0 for each in limits):
        cutting = np.any([source.cut > 0 for source in sources], axis=0)
        toward_high = np.minimum(wanted, allowed) * ~cutting
    weights: Vector = lowest * (1 - toward_high) + highest * toward_high
    return weights


def _runnable(weights: Vector, sources: list[_Moved]) -> Vector:
    """A device rests where a blend of the plans would put it below its least power."""
    drawn = (weights * np.array([source.rates for source in sources])).sum(axis=0)
    for row, device in enumerate(sources[-1].plan.devices):
        if device.least:
            weights[:, row] *= drawn[row] >= (1 - rates.ROUNDING) * device.least
    return weights
