"""How the whole site stands against its limits, as far as one agent knows. It is only shown."""

from typing import NamedTuple

import numpy as np

from peerwatt.protocol.live.meters import LEAST_RISE, NOTICEABLE
from peerwatt.protocol.live.state import LiveState
from peerwatt.protocol.problem import Side, Vector


class Standing(NamedTuple):
    """One side. Series are by slot from the present one, and positive toward the limit."""

    side: Side
    limit: Vector  # infinite if there is none
    planned: Vector  # what the agents are told to draw, with what is reserved for absent ones
    unmodelled: float
    cut: Vector  # what the guard has taken off `planned`
    overload: Vector
    measured: float | None  # a fresh reading, if we hear the meter ourselves


def standings(state: LiveState) -> list[Standing]:
    found = []
    for side, total in state.totals(state.ledger.plan).items():
        limit, unmodelled, cut = total.limit, total.unmodelled, total.cut
        noise = NOTICEABLE * np.maximum(np.nan_to_num(limit, posinf=0), total.flexible)
        if side.meter and state.owner.rolls and state.is_stale(side.meter):
            cut = np.maximum(cut, total.stale)
        planned = total.drawn - cut
        overload = planned + unmodelled - limit
        measured = state.meters.reading(side, state.now)
        if measured is not None and measured > (1 + LEAST_RISE) * limit[0]:
            overload[0] = max(overload[0], measured - limit[0])
        cut, overload = (np.where(each > noise, each, 0.0) for each in (cut, overload))
        found.append(Standing(side, limit, planned, unmodelled, cut, overload, measured))
    return found


def site_cut(found: list[Standing]) -> Vector:
    """By slot, the most that is cut for one limit. A fuse's three phases count as one."""
    by_limit: dict[tuple[str, int, bool], Vector] = {}
    for each in found:
        key = place_of(each.side), each.side.sign, bool(each.side.phase)
        by_limit[key] = by_limit.get(key, 0.0) + each.cut
    most: Vector = np.max(list(by_limit.values()), axis=0)
    return most


def place_of(side: Side) -> str:
    """Either "grid" or "circuit.<name>"."""
    return side.key.rsplit("/", 2 if side.phase else 1)[0]
