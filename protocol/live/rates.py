"""From a plan's means by slot to the rates that devices draw, and that limits count.

A device that is there for a quarter of a slot draws four times the slot's mean while it is there,
and nothing otherwise. Times are in slots since the horizon's start.
"""

from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.problem import Vector, on_phase
from peerwatt.protocol.state.allowances import shifted
from peerwatt.protocol.state.ledger import Plan

ROUNDING = 1e-6  # a stay that misses a slot's edge by less than this part of the slot is on it


def presence(arrive: float | None, depart: float | None, edges: Vector) -> Vector:
    """The part of the time between each two edges that a device is there."""
    first = -np.inf if arrive is None else arrive
    there = np.diff(np.clip(edges, first, max(first, np.inf if depart is None else depart)))
    part = there / np.diff(edges)
    return np.where(part < ROUNDING, 0.0, np.where(part > 1 - ROUNDING, 1.0, part))


def slot_edges(window: int, elapsed: float, slots: int) -> Vector:
    edges = window + np.arange(slots + 1.0)
    edges[0] += elapsed
    return edges


def planned(plan: Plan) -> Vector:
    """The mean power by device and slot."""
    return np.array([device.power for device in plan.devices]).reshape(-1, len(plan.power))


def with_power(plan: Plan, power: Vector) -> Plan:
    """The plan, with other means by device and slot."""
    total = plan.power + (power - planned(plan)).sum(axis=0)
    devices = [replace(d, power=row.tolist()) for d, row in zip(plan.devices, power, strict=True)]
    return replace(plan, power=total.tolist(), devices=tuple(devices))


def moved_on(plan: Plan, window: int) -> Plan:
    """The plan's power in a later window, with 0 past its end."""
    if window == plan.window:
        return plan
    moved = [shifted(row, window - plan.window, len(plan.power)) for row in planned(plan)]
    plan = with_power(plan, np.reshape(moved, (-1, len(plan.power))))
    return replace(plan, window=window, elapsed=0.0)


def presences(plan: Plan) -> Vector:
    """By device and slot."""
    stays = tuple((device.arrive, device.depart) for device in plan.devices)
    return _presences(stays, plan.window, plan.elapsed, len(plan.power))


@lru_cache(maxsize=16)  # the guard asks many times for the same plan
def _presences(
    stays: tuple[tuple[float | None, float | None], ...], window: int, elapsed: float, slots: int
) -> Vector:
    edges = slot_edges(window, elapsed, slots)
    parts = np.array([presence(*stay, edges) for stay in stays]).reshape(-1, slots)
    parts.flags.writeable = False
    return parts


def rates(plan: Plan, power: Vector) -> Vector:
    """What each device draws while it is there, for these means."""
    there = presences(plan)
    return power / np.where(there > 0, there, 1.0)


def on_phases(plan: Plan, phase: int) -> Vector:
    """A column with each device's `on_phase`."""
    return np.array([on_phase(device.phases, phase) for device in plan.devices]).reshape(-1, 1)


def draws(plan: Plan, power: Vector, sign: int, phase: int = 0) -> Vector:
    """What each device puts against a limit in this direction, at its worst instant."""
    power = power * on_phases(plan, phase) if phase else power
    if not plan.instant:
        return sign * power
    drawn = sign * rates(plan, power)
    return np.where(presences(plan) < 1, np.maximum(drawn, 0), drawn)


def sheddable(plan: Plan, power: Vector, sign: int, phase: int = 0) -> Vector:
    """The part of `draws` that the guard can take off."""
    flexible = np.array([device.flexible for device in plan.devices]).reshape(-1, 1)
    part: Vector = flexible * np.maximum(draws(plan, power, sign, phase), 0)
    return part


def least(plan: Plan, power: Vector, sign: int, phase: int = 0) -> Vector:
    """The part of `sheddable` that goes only if the device stops."""
    if sign < 0 or not any(device.least for device in plan.devices):
        return np.zeros(power.shape)
    means = np.array([device.least for device in plan.devices]).reshape(-1, 1) * presences(plan)
    return sheddable(plan, np.minimum(power, means), sign, phase)


def shed(plan: Plan, power: Vector, sign: int, fraction: Vector) -> Vector:
    """The means, with this fraction taken off all that is sheddable."""
    return np.where(sheddable(plan, power, sign) > 0, (1 - fraction) * power, power)


def with_stuck(plan: Plan, stuck: list[int]) -> Plan:
    """The plan, with these devices out of the guard's reach."""
    if not any(device.flexible for row, device in enumerate(plan.devices) if row in stuck):
        return plan
    devices = [
        replace(device, flexible=False, arrive=None, depart=None) if row in stuck else device
        for row, device in enumerate(plan.devices)
    ]
    return replace(plan, devices=tuple(devices))
