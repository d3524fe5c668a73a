"""What the whole site puts against each side, and what the guard takes off that."""

from typing import NamedTuple

import numpy as np

from peerwatt.protocol.live import surges
from peerwatt.protocol.problem import Side, Vector
from peerwatt.protocol.state.allowances import shifted
from peerwatt.protocol.state.ledger import Plan, Total
from peerwatt.protocol.state.shared import SharedSettings


class SiteTotal(NamedTuple):
    """One side's `Total`, with the news since its commit. Series are by slot from the present."""

    limit: Vector  # infinite if there is none
    unmodelled: float
    drawn: Vector  # as planned, with the surges
    flexible: Vector
    least: Vector
    stale: Vector

    @property
    def cut(self) -> Vector:
        """If everyone has heard the news, and sheds its own part."""
        return (self.drawn + self.unmodelled - self.limit).clip(0, self.flexible)

    @property
    def noticeable_cut(self) -> Vector:
        cut = self.cut
        return np.where(cut > surges.NOTICEABLE * self.flexible, cut, 0.0)


def site_totals(
    plan: Plan | None,
    window: int,
    surged: SharedSettings,
    limits: list[tuple[Side, Vector, float]],
) -> dict[Side, SiteTotal]:
    """`limits` are for this window, each with its unmodelled load."""
    totals, by = (plan.totals, window - plan.window) if plan else ({}, 0)
    above, found = surges.summed(surged, plan) if plan else {}, {}
    for side, limit, unmodelled in limits:
        total = totals.get(side.key) or Total([], [])
        series = total.planned, total.flexible, total.least, total.stale
        planned, *parts = (shifted(each, by, limit.size) for each in series)
        surge = shifted(above.get(side.key, []), by, limit.size)
        found[side] = SiteTotal(limit, unmodelled, planned + surge, *parts)
    return found
