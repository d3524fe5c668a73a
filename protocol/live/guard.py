"""The guard: it takes power off a plan the moment that a limit is at risk, with no agreement.

A commit tells every agent, for each limit and slot, the planned total and how much of that is
flexible. Two kinds of news can put the total above the limit, and both flood the network at once: a
lowered limit, and a surge, which is an agent drawing more than it planned and unable to help it.

    excess = planned total + surges − limit

Each agent sheds the fraction excess / flexible of its own flexible power. Together they shed the
excess, or all that can be shed. That needs everyone to have heard. An agent that has reason to
doubt it is wary: it sheds the whole excess itself, as far as it can. Others may even have planned
anew without it, up to their allowances. So it also takes all of a lowering off its own allowance.

A device with a least power sheds only what it draws above that. If all of that is too little, such
devices stop, in an order that the commit has fixed, until the rest of the excess is gone.

Load that only a meter sees counts as a lowering of its limit. While a limit's meter is stale, each
agent under it also sheds down to its safe power.

What always holds: the guard only moves devices toward 0. It curtails supply only within the agent's
allowances for drawing, so that keeping an export limit cannot break an import limit.
"""

from typing import NamedTuple

import numpy as np

from peerwatt.protocol.live import rates
from peerwatt.protocol.problem import Side, Vector
from peerwatt.protocol.state.allowances import shifted
from peerwatt.protocol.state.ledger import Plan, Total

ROUNDING = 1e-9  # of the total; a smaller excess is none
_TINY = 1e-300


class OwnLimit(NamedTuple):
    """A limit that the agent is under, by slot of a plan's window."""

    side: Side
    limit: Vector
    allowance: Vector
    basis: Vector  # the limit under which that allowance was granted
    safe_power: float | None = None  # if its meter is stale


class Guarded(NamedTuple):
    power: Vector  # the means by device and slot
    cut: Vector  # by slot: how much lower the agent draws, or supplies, than planned
    overload: Vector  # by slot: the most that a limit is still exceeded by, when all have shed


class Shedders(NamedTuple):
    """Those who shed an excess together. `Total` says what each of these is."""

    flexible: Vector
    least: Vector
    ahead: Vector


def guard(
    plan: Plan,
    power: Vector,
    limits: list[OwnLimit],
    surges: dict[str, Vector],
    wary: bool,
    withheld: bool,
) -> Guarded:
    """If `withheld`, all flexible draw is shed."""
    slots = len(plan.power)
    fraction = {1: np.full(power.shape, float(withheld)), -1: np.zeros(power.shape)}
    overload = np.zeros(slots)
    for side, limit, allowance, basis, safe_power in limits:
        if safe_power is not None and (side.sign > 0 or not side.phase):
            parts = parts_above(plan, power, side.sign, safe_power)
            fraction[side.sign] = np.maximum(fraction[side.sign], parts)
        total, way = plan.totals.get(side.key), (side.sign, side.phase)
        if total is None:  # the limit is newer than a commit that has not finished
            fraction[side.sign] = np.ones(power.shape)
            continue
        drawn = total.planned + surges.get(side.key, np.zeros(slots))
        excess = np.where(drawn - limit > ROUNDING * np.abs(drawn), drawn - limit, 0.0)
        overload = np.maximum(overload, excess - total.flexible)
        if wary:
            above = rates.draws(plan, power, *way).sum(axis=0) - allowance + basis - limit
            excess = np.maximum(excess, np.where(basis > limit, above, 0.0))
        if excess.any():
            among = _alone(plan, power, side) if wary else _together(total, slots)
            parts = parts_to_shed(plan, power, side, excess, among)
            fraction[side.sign] = np.maximum(fraction[side.sign], parts)
    if fraction[-1].any():
        fraction[-1] = np.minimum(fraction[-1], _curtailable(plan, power, limits))
        fraction[-1] *= ~(fraction[1] > 0).any(axis=0)
    cut = np.zeros(slots)
    for sign, parts in fraction.items():
        if parts.any():
            cut += (parts * rates.sheddable(plan, power, sign)).sum(axis=0)
            power = rates.shed(plan, power, sign, parts)
    return Guarded(power, cut, overload)


def parts_to_shed(plan: Plan, power: Vector, side: Side, excess: Vector, among: Shedders) -> Vector:
    """By device and slot, the fraction of its power that is its part of this excess."""
    flexible = rates.sheddable(plan, power, side.sign, side.phase)
    least = rates.least(plan, power, side.sign, side.phase)
    spare = among.flexible - among.least
    stopped_first = among.ahead + least.cumsum(axis=0) - least
    stops = (least > 0) & (excess - spare - stopped_first > ROUNDING * among.flexible)
    part = part_to_shed(excess, spare) * (1 - least / np.maximum(flexible, _TINY))
    return np.where(stops, 1.0, part * (rates.on_phases(plan, side.phase) > 0))


def parts_above(plan: Plan, power: Vector, sign: int, safe_power: float) -> Vector:
    """The same, for leaving our flexible devices no more than the safe power together."""
    side = Side("", sign, True)
    own = _alone(plan, power, side)
    return parts_to_shed(plan, power, side, own.flexible - max(sign * safe_power, 0), own)


def _together(total: Total, slots: int) -> Shedders:
    return Shedders(*(shifted(x, 0, slots) for x in (total.flexible, total.least, total.ahead)))


def _alone(plan: Plan, power: Vector, side: Side) -> Shedders:
    flexible, least = (
        part(plan, power, side.sign, side.phase).sum(axis=0)
        for part in (rates.sheddable, rates.least)
    )
    return Shedders(flexible, least, 0 * least)


def _curtailable(plan: Plan, power: Vector, limits: list[OwnLimit]) -> Vector:
    """By device and slot, the most of its supply that our allowances for drawing can do without."""
    most = np.ones(power.shape)
    for side, _, allowance, *_ in limits:
        if side.sign > 0:
            room = allowance - rates.draws(plan, power, 1, side.phase).sum(axis=0)
            part = part_to_shed(room, rates.sheddable(plan, power, -1, side.phase).sum(axis=0))
            most = np.where(rates.on_phases(plan, side.phase) > 0, np.minimum(most, part), most)
    return most


def part_to_shed(excess: Vector, flexible: Vector) -> Vector:
    part: Vector = np.clip(excess, 0, np.maximum(flexible, _TINY)) / np.maximum(flexible, _TINY)
    return part
