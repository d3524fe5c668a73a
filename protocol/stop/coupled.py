"""The certificate for Σ cost_i + bill(Σ use_i) within the coupling's bounds.

For any admissible price λ, Σ min(cost_i + λ·use_i) − conjugate(λ) is a lower bound on the optimum.
If Σ min v·use_i exceeds all that the bounds allow along v, no plan exists.
"""

import numpy as np

from peerwatt.protocol.algorithms.method import Context, Estimate
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import NOTHING, Vector
from peerwatt.protocol.stop.certificate import (
    DIRECTIONS,
    REPAIR_MARKUP,
    SOLVER_NOISE,
    Assessment,
    Certificate,
    LocalSums,
)

# A limit gets a price only where the total is this near it, as a part of the power moved, or within
# `NEAR_TOLERANCES` tolerances. A stray price on a limit far from binding would spoil the bound.
NEAR_LIMIT, NEAR_TOLERANCES = 0.05, 10
# The second direction weighs alike all rows that have at least this part of the worst violation.
# That gives the sharpest proof when several slots fall short by different amounts.
AT_FAULT = 0.05


class CoupledCertificate(Certificate):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.hint_size = (1 + DIRECTIONS) * context.coupling.size

    def local_sums(self, estimate: Estimate) -> Steps[LocalSums]:
        yield from ()
        point = estimate.point
        costs = (point.cost, abs(point.cost))
        sums = np.concatenate([costs, point.use, np.abs(point.use), estimate.price])
        return LocalSums(point, sums, NOTHING)

    def assess(self, sums: Vector, maxima: Vector) -> Assessment:
        coupling, sizes = self.context.coupling, self.context.sizes
        total, gross, price = sums[2:].reshape(3, -1)
        # The larger of all that is drawn and all that is supplied, in the busiest row.
        by_row = (gross + np.abs(total)) / 2
        busiest = self.size_of_power(float(by_row.max(initial=0)))
        moved = self.sizes_of_rows(by_row).clip(SOLVER_NOISE * busiest, busiest)
        margin = max(NEAR_LIMIT, NEAR_TOLERANCES * self.context.settings.tolerance) * moved
        price = coupling.admissible(price / sizes.agents, total, margin)
        bills, excess = coupling.bills(total), coupling.excess(total)
        objective = float(sums[0] + bills.sum())
        missed = np.abs(excess)
        if coupling.overload_price < np.inf:  # an overload is then a cost, not a violation
            beyond = missed > self.context.settings.tolerance * moved  # the rest is trimmed
            objective += coupling.overload_price * float(missed[beyond].sum())
            excess = missed = np.zeros(missed.size)
        worst = float(missed.max(initial=0))
        limit_price = price - coupling.slope(total)
        repair = REPAIR_MARKUP * np.abs(limit_price)
        along = excess / (worst or 1.0)
        priced = limit_price * np.isfinite(
            np.where(limit_price > 0, coupling.upper, coupling.lower)
        )
        priced /= np.abs(priced).max(initial=0) or 1.0
        directions = np.array([along, np.sign(along) * (np.abs(along) > AT_FAULT), priced])
        energy = gross[: self.context.task.slots or None].sum()  # later blocks count it again
        return Assessment(
            objective=objective,
            size=self.size_of_costs(objective, sums[1] + np.abs(bills).sum(), energy),
            violation=float((missed / moved).max(initial=0)),
            repair_cost=float(repair @ missed),
            excess=float(missed.sum()),
            hint=np.append(price, directions),
            bound=-coupling.conjugate(price),
            allowed=np.array([coupling.support(direction) for direction in directions]),
            totals=np.append(total, gross),
        )

    def prices(self, hint: Vector) -> Vector:
        return hint[: self.context.coupling.size]

    def directions(self, hint: Vector) -> Vector:
        return hint[self.context.coupling.size :].reshape(DIRECTIONS, -1)
