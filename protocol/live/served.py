"""What an agent serves: its plan, less the guard's cut, and during a commit the safer of two.

Between the two steps of a commit some agents still follow the old plan, or some already follow the
new one. So in each slot we serve whichever of the two draws less. If that would supply more than
our allowance permits, we move toward the other, as far as our allowance for drawing permits.
"""

import math
from dataclasses import dataclass

import numpy as np

from peerwatt.protocol.live import rates
from peerwatt.protocol.live.guard import Guarded, OwnLimit, part_to_shed
from peerwatt.protocol.problem import Vector
from peerwatt.protocol.state.allowances import shifted
from peerwatt.protocol.state.ledger import Plan


@dataclass
class _Moved:
    """One of the plans, moved on to the newest one's window."""

    plan: Plan
    power: Vector
    rates: Vector
    most: Vector  # the agent's draw at the worst instant of each slot
    cut: Vector


class Served:
    """Series are for the window of `plan`. Times are in slots since the horizon's start."""

    def __init__(self, plans: list[tuple[Plan, Guarded]], limits: list[OwnLimit]) -> None:
        """`plans` run from old to new. `limits` are for the newest one's window."""
        self.plan, newest = plans[-1]
        self.interim = len(plans) > 1
        slots, devices = len(self.plan.power), max(len(plan.devices) for plan, _ in plans)
        self._sources = [_moved(*each, self.plan, newest, devices) for each in plans]
        self._weights = _weights(self._sources, limits) if self.interim else np.ones((1, slots))
        pairs = list(zip(self._weights, self._sources, strict=True))
        self.devices: Vector = np.sum([w * source.power for w, source in pairs], axis=0)
        self.cut: Vector = np.sum([w * source.cut for w, source in pairs], axis=0)
        self.overload = shifted(plans[0][1].overload, self.plan.window - plans[0][0].window, slots)
        self.power = self.devices.sum(axis=0) if devices else np.array(self.plan.power)

    def slot(self, time: float) -> int | None:
        """None once the plan has run out."""
        slot = max(math.floor(time) - self.plan.window, 0)
        return slot if slot < len(self.plan.power) else None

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
            drawn[: there.size] += weights[slot] * source.rates[: there.size, slot] * there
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

    most = moved(rates.draws(plan, guarded.power, 1)).sum(axis=0)
    power, drawn = moved(guarded.power), moved(rates.rates(plan, guarded.power))
    return _Moved(plan, power, drawn, most, shifted(guarded.cut, by, slots))


def _weights(sources: list[_Moved], limits: list[OwnLimit]) -> Vector:
    """How much of each source to serve, by slot. Of two that draw the same, the newer is taken."""
    most = np.array([source.most for source in sources])
    slots, last = np.arange(most.shape[1]), len(sources) - 1
    lowest, highest = last - most[::-1].argmin(axis=0), last - most[::-1].argmax(axis=0)
    low, high = most[lowest, slots], most[highest, slots]
    drawing, supplying = (
        [each.allowance for each in limits if each.side.sign == sign] for sign in (1, -1)
    )
    if not limits:
        lowest, toward_high = np.full(slots.size, last), np.zeros(slots.size)
    elif not (drawing and supplying):
        toward_high = np.full(slots.size, float(not drawing))
    else:
        cutting = np.any([source.cut > 0 for source in sources], axis=0)
        wanted = np.where(
            cutting, low, np.minimum(-np.min(supplying, axis=0), np.min(drawing, axis=0))
        )
        toward_high = part_to_shed(wanted - low, high - low)
    weights = np.zeros(most.shape)
    weights[lowest, slots] = 1 - toward_high
    weights[highest, slots] += toward_high
    return weights
