"""The guard: it takes power off a plan the moment that a limit is at risk, with no agreement.

A commit tells every agent, for each limit and slot, the planned total and how much of that is
flexible. Two kinds of news can put the total above the limit, and both flood the network at once: a
lowered limit, and a surge, which is an agent drawing more than it planned and unable to help it.

    excess = planned total + surges − limit

Each agent sheds the fraction excess / flexible of its own flexible power. Together they shed the
excess, or all that can be shed. That needs everyone to have heard. An agent that has reason to
doubt it is wary: it sheds the whole excess itself, as far as it can. Others may even have planned
anew without it, up to their allowances. So it also takes all of a lowering off its own allowance.

What always holds: the guard only moves devices toward 0. It curtails supply only within the agent's
allowances for drawing, so that keeping an export limit cannot break an import limit.
"""

from typing import NamedTuple

import numpy as np

from peerwatt.protocol.live import rates
from peerwatt.protocol.problem import Side, Vector
from peerwatt.protocol.state.ledger import Plan

ROUNDING = 1e-9  # of the total; a smaller excess is none
_TINY = 1e-300


class OwnLimit(NamedTuple):
    """A limit that the agent is under, by slot of a plan's window."""

    side: Side
    limit: Vector
    allowance: Vector
    basis: Vector  # the limit under which that allowance was granted


class Guarded(NamedTuple):
    power: Vector  # the means by device and slot
    cut: Vector  # by slot: how much lower the agent draws, or supplies, than planned
    overload: Vector  # by slot: the most that a limit is still exceeded by, when all have shed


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
    own = {sign: rates.sheddable(plan, power, sign).sum(axis=0) for sign in (1, -1)}
    fraction = {1: np.full(slots, float(withheld)), -1: np.zeros(slots)}
    overload, allowed = np.zeros(slots), np.full(slots, np.inf)
    for side, limit, allowance, basis in limits:
        allowed = np.minimum(allowed, allowance) if side.sign > 0 else allowed
        total = plan.totals.get(side.key)
        if total is None:  # the limit is newer than a commit that has not finished
            fraction[side.sign] = np.ones(slots)
            continue
        drawn = total.planned + surges.get(side.key, np.zeros(slots))
        excess = np.where(drawn - limit > ROUNDING * np.abs(drawn), drawn - limit, 0.0)
        overload = np.maximum(overload, excess - total.flexible)
        if wary:
            above = rates.draws(plan, power, side.sign).sum(axis=0) - allowance + basis - limit
            excess = np.maximum(excess, np.where(basis > limit, above, 0.0))
        among = own[side.sign] if wary else np.array(total.flexible)
        fraction[side.sign] = np.maximum(fraction[side.sign], part_to_shed(excess, among))
    room = np.where(fraction[1] > 0, 0.0, allowed - rates.draws(plan, power, 1).sum(axis=0))
    fraction[-1] = np.minimum(fraction[-1], part_to_shed(room, own[-1]))
    for sign in (1, -1):
        power = rates.shed(plan, power, sign, fraction[sign])
    return Guarded(power, fraction[1] * own[1] + fraction[-1] * own[-1], overload)


def part_to_shed(excess: Vector, flexible: Vector) -> Vector:
    part: Vector = np.clip(excess, 0, np.maximum(flexible, _TINY)) / np.maximum(flexible, _TINY)
    return part
