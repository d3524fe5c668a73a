"""Holding a meter's reading against what the whole site has been told to draw."""

import math

from peerwatt.protocol.live.meters import Expected
from peerwatt.protocol.live.state import LiveState
from peerwatt.protocol.live.totals import SiteTotal
from peerwatt.protocol.problem import Side
from peerwatt.protocol.state import shared


def take_reading(state: LiveState, meter: str, by_phase: dict[int, float]) -> shared.SharedSettings:
    """`by_phase` has all power as phase 0. Returns our heartbeat, if one is due."""
    ledger = state.current()
    state.meters.note(meter, by_phase, state.now)
    plans, by_plan = ledger.plans, []
    for plan in plans:
        totals = state.totals(plan)
        # A pending plan has totals only for the sides with a limit.
        by_plan.append(
            _expected({side: totals[side] for side in totals if side.key in plan.totals})
        )
    for side, total in (totals if plans else state.totals(None)).items():
        limit = float(total.limit[0])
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


def _expected(totals: dict[Side, SiteTotal]) -> dict[Side, Expected]:
    cuts = {side: total.noticeable_cut[0] for side, total in totals.items()}
    spare = {side: total.flexible[0] - total.least[0] for side, total in totals.items()}
    # A device sheds, of what it draws above its least power, the largest part that any limit asks.
    # If that is too little some stop, which takes off an amount that we do not know.
    parts = [
        cut / spare[side] if cut <= spare[side] else math.inf for side, cut in cuts.items() if cut
    ]
    part, expected = max(parts, default=0), {}
    for side, total in totals.items():
        drawn, flexible, cut = total.drawn[0], total.flexible[0], cuts[side]
        most_shed = part * spare[side] if part <= 1 else flexible
        fallback = drawn - total.stale[0]
        expected[side] = Expected(drawn - cut, drawn - most_shed, fallback, flexible - cut)
    return expected
