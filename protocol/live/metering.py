"""Holding a meter's reading against what the whole site has been told to draw."""

import math

from peerwatt.protocol.live import surges
from peerwatt.protocol.live.meters import Expected
from peerwatt.protocol.live.state import LiveState
from peerwatt.protocol.problem import Side
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.allowances import shifted
from peerwatt.protocol.state.ledger import Plan


def take_reading(state: LiveState, meter: str, by_phase: dict[int, float]) -> shared.SharedSettings:
    """`by_phase` has all power as phase 0. Returns our heartbeat, if one is due."""
    ledger = state.current()
    state.meters.note(meter, by_phase, state.now)
    window = shared.count(ledger.shared, shared.WINDOW)
    limits = {side: float(limit[0]) for side, limit in state.owner.all_limits(ledger, window)}
    plans = [ledger.plan, *ledger.pending] if ledger.plan else []
    by_plan = [_expected(state, plan, window - plan.window, limits) for plan in plans]
    for side, limit in limits.items():
        # With no limit, only what is drawn in all matters: it is on the bill.
        if side.meter == meter and (limit < math.inf or (side.sign > 0 and not side.phase)):
            measured = side.sign * by_phase[side.phase]
            under = [each[side] for each in by_plan if side in each] or [Expected(0, 0, 0)]
            most, least, fallback, flexible = zip(*under, strict=True)
            # During a commit each agent serves the lower of its plans, whose sum nobody knows.
            lowest = min(fallback if len(most) > 1 else least)
            expected = Expected(max(most), lowest, min(fallback), max(flexible))
            size = limit if 0 < limit < math.inf else abs(measured)
            # Cars often take less than they may. That looks like supply, but exports nothing.
            may_rise = side.sign > 0 or measured > 0
            load = state.meters.load(side, ledger.shared)
            load.base_on(plans[0].name if plans and plans[0].partial else None)
            load.take(state.now, measured, expected, size, may_rise)
    return state.meters.beat(meter, state.now)


def _expected(
    state: LiveState, plan: Plan, slot: int, limits: dict[Side, float]
) -> dict[Side, Expected]:
    surged, found = surges.summed(state.surges, plan), {}
    for side, limit in limits.items():
        if total := plan.totals.get(side.key):
            series = total.planned, total.flexible, total.least, total.stale
            planned, flexible, least, stale = (shifted(each, slot, 1)[0] for each in series)
            surge = shifted(surged.get(side.key, []), slot, 1)[0]
            room = limit - state.meters.unmodelled(side, state.ledger.shared)
            cut = min(max(planned + surge - room, 0), flexible)
            cut *= cut > surges.NOTICEABLE * flexible
            found[side] = planned + surge, flexible, least, stale, cut
    # A device sheds, of what it draws above its least power, the largest part that any limit asks.
    # If that is too little some stop, which takes off an amount that we do not know.
    spare = {side: flexible - least for side, (_, flexible, least, *_) in found.items()}
    cuts = [(each[-1], spare[side]) for side, each in found.items()]
    part = max((cut / room if cut <= room else math.inf for cut, room in cuts if cut), default=0)
    expected = {}
    for side, (drawn, flexible, _, stale, cut) in found.items():
        most_shed = part * spare[side] if part <= 1 else flexible
        expected[side] = Expected(drawn - cut, drawn - most_shed, drawn - stale, flexible - cut)
    return expected
