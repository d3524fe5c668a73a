"""Surges: what an agent draws above its plan and cannot help, such as a load that has grown.

A surge is relative to one plan, so an agent announces one for each plan that it holds. Agents that
planned without it hold none of those. They have kept its allowance free, so for them it announces
what it draws above that. Surges spread as shared settings do, but are not stored and open no epoch.
"""

from typing import Any

import msgspec
import numpy as np

from peerwatt.protocol.errors import PeerError
from peerwatt.protocol.live import rates
from peerwatt.protocol.live.guard import OwnLimit
from peerwatt.protocol.problem import Side, Vector
from peerwatt.protocol.state.allowances import shifted, trimmed
from peerwatt.protocol.state.ledger import Plan
from peerwatt.protocol.state.series import Finite
from peerwatt.protocol.state.shared import SharedSettings

PREFIX = "surge/"  # followed by the agent's id
OTHER_PLANS = "*"
DOUBT = "?"  # followed by a view's name: a member of that view may be down, and may not have heard
# A rise is announced at once, and a fall only this many seconds after the last announcement. So a
# noisy load floods the network seldom, and cuts do not follow its every swing.
HOLD = 5.0
# Of a limit. A certified plan may put every load this far above its allowance, which is no news.
NOTICEABLE = 1e-3

BySide = dict[str, list[Finite]]  # one value a slot, without the zeros at the end
# By the plan's name: the window of the first value, and the values.
Surge = dict[str, tuple[int, BySide]]


def checked(key: str, value: Any) -> Surge:
    try:
        return msgspec.convert(value, Surge)
    except msgspec.ValidationError:
        raise PeerError(f"{key[:80]!r} is not a surge") from None


def above_plan(plan: Plan, actual: Vector, sides: list[Side]) -> BySide:
    """A device that draws less makes up for no other, since it has less to shed too."""
    planned = rates.planned(plan)
    if np.array_equal(actual, planned):
        return {}
    above = {
        key: rates.draws(plan, actual, sign, phase) - rates.draws(plan, planned, sign, phase)
        for key, sign, _, phase, _ in sides
    }
    return _sparse({key: np.maximum(each, 0).sum(axis=0) for key, each in above.items()})


def above_allowance(plan: Plan, actual: Vector, limits: list[OwnLimit]) -> BySide:
    above = {}
    for side, limit, allowance, *_ in limits:
        way = side.sign, side.phase
        forced = rates.draws(plan, actual, *way) - rates.sheddable(plan, actual, *way)
        over = np.maximum(forced.sum(axis=0), 0) - np.maximum(allowance, 0)
        above[side.key] = np.where(over > NOTICEABLE * np.abs(limit), over, 0.0)
    return _sparse(above)


def is_any(surge: Surge) -> bool:
    return any(sides for _, sides in surge.values())


def held_over(old: Surge, new: Surge) -> Surge:
    """The new surge, but with no value below the old one for the same plan."""
    held = dict(new)
    # A commit brings new allowances. What was above the old ones would outlive a node that dies.
    if _plans(old) != _plans(new):
        old = {name: each for name, each in old.items() if name != OTHER_PLANS}
    for name, (window, sides) in new.items():
        if name in old and old[name][0] == window:
            before = old[name][1]
            size = max(map(len, [*before.values(), *sides.values()]), default=0)
            highest = {
                key: np.maximum(*(shifted(each.get(key, []), 0, size) for each in (before, sides)))
                for key in before | sides
            }
            held[name] = window, _sparse(highest)
    return held


def _plans(surge: Surge) -> set[str]:
    return {name for name in surge if not name.startswith(DOUBT)}


def summed(entries: SharedSettings, plan: Plan) -> dict[str, Vector]:
    """Everyone's surges over this plan, by side."""
    total: dict[str, Vector] = {}
    for _, _, surge in entries.values():
        window, sides = surge.get(plan.name) or surge.get(OTHER_PLANS, (0, {}))
        for key, values in sides.items():
            moved = shifted(values, plan.window - window, len(plan.power))
            total[key] = total.get(key, 0.0) + moved
    return total


def is_beyond(entries: SharedSettings, plan: Plan) -> bool:
    """Whether someone surges who has moved on to a later plan. Others may have, too."""

    def is_later(name: str) -> bool:
        epoch = name.partition("/")[0]
        return epoch.isdecimal() and float(epoch) > plan.epoch

    surges = (surge for _, _, surge in entries.values() if plan.name not in surge)
    return any(is_any(surge) and any(map(is_later, surge)) for surge in surges)


def against_limits(
    entries: SharedSettings, plan: Plan, limits: list[OwnLimit]
) -> dict[str, Vector]:
    """The same, as the guard must count them.

    An agent that no longer holds this plan has its allowance beneath its surge. A plan of all
    members counts only its old draw, which may be lower by as much as the whole headroom.
    """
    total = summed(entries, plan)
    moved_on = {key: entry for key, entry in entries.items() if plan.name not in entry[2]}
    unplanned = {} if plan.partial else summed(moved_on, plan)
    for side, _, _, basis, _ in limits:
        if side.key in unplanned and side.key in plan.totals:
            headroom = np.maximum(basis - plan.totals[side.key].planned, 0)
            total[side.key] = total[side.key] + headroom * (unplanned[side.key] > 0)
    return total


def _sparse(sides: dict[str, Vector]) -> BySide:
    return {key: trimmed(each) for key, each in sides.items() if each.any()}
