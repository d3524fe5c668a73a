"""The certificate for a consensus problem. The point certified is the mean of the agents' own x.

With forces ν_i that sum to 0 and one price λ, Σ min(f_i + ν_i·x + λ·h_i), each over the agent's
own set, is a lower bound.
"""

import numpy as np

from peerwatt.protocol.algorithms.method import Context, Estimate
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import Point, Vector
from peerwatt.protocol.stop.certificate import (
    REPAIR_MARKUP,
    SOLVER_NOISE,
    Assessment,
    Certificate,
    LocalSums,
)

# x may be 0 at the optimum. Its size is then taken as this part of the size of the agents' sets.
SPAN_FLOOR = 0.1
# A constraint gets a price only where its total is within this part of its terms' absolute sum.
NEAR_CONSTRAINT = 0.5


class ConsensusCertificate(Certificate):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert context.task.smooth is not None
        self._smooth = context.task.smooth
        self.hint_size = 2 * context.coupling.size + 1

    def local_sums(self, estimate: Estimate) -> Steps[LocalSums]:
        context, size = self.context, self._smooth.size
        own = estimate.point.use[:size]
        means = (
            yield from context.tree.total(np.append(own, estimate.price))
        ) / context.sizes.agents
        self._x, force, self._price = np.split(means, [size, 2 * size])
        self._force, self._apart = estimate.price[:size] - force, own - self._x
        return (yield from context.net.solve(self._measure))

    def _measure(self) -> LocalSums:
        smooth, x = self._smooth, self._x
        nearest = smooth.project_own(x)
        distance = float(np.linalg.norm(nearest - x))
        allowed_cost, cost = smooth.value(nearest), smooth.value(x)
        if not np.isfinite(cost):  # x is just outside the function's domain
            cost = allowed_cost
        repair_cost = (
            abs(allowed_cost - cost) + REPAIR_MARKUP * float(np.linalg.norm(self._force)) * distance
        )
        terms = smooth.coupled_values(nearest)
        totals = (cost, abs(cost), repair_cost, np.abs(self._apart).sum())
        maxima = np.array([distance, np.abs(self._apart).max()])
        return LocalSums(
            Point(cost, x, terms), np.concatenate([totals, terms, np.abs(terms)]), maxima
        )

    def assess(self, sums: Vector, maxima: Vector) -> Assessment:
        coupling, x = self.context.coupling, self._x
        objective, gross_cost, repair_cost, apart = sums[:4].tolist()
        total, gross = sums[4:].reshape(2, -1)
        price = coupling.admissible(self._price, total, NEAR_CONSTRAINT * gross)
        excess = coupling.excess(total)
        missed = np.abs(excess)
        span = max(float(np.abs(x).max()), SPAN_FLOOR * self.context.sizes.power)
        rows = np.maximum(self.sizes_of_rows(gross), SOLVER_NOISE * span)
        unit = max(maxima[1], missed.max(initial=0) / self.context.sizes.agents) or 1.0
        along = excess / (self.context.sizes.agents * unit)
        return Assessment(
            objective=objective,
            size=self.size_of_costs(objective, gross_cost, span),
            violation=float(np.max(missed / rows, initial=maxima[0] / span)),
            repair_cost=repair_cost + REPAIR_MARKUP * float(np.abs(price) @ missed),
            excess=apart + float(missed.sum()),
            hint=np.concatenate([price, along, [unit]]),
            bound=-coupling.conjugate(price),
            allowed=np.array([coupling.support(along), 0.0, 0.0]),
        )

    def prices(self, hint: Vector) -> Vector:
        return np.append(self._force, hint[: self.context.coupling.size])

    def directions(self, hint: Vector) -> Vector:
        along, apart = hint[self.context.coupling.size : -1], self._apart / (hint[-1] or 1.0)
        both = np.append(apart, along)
        return np.array([both, np.append(apart, 0 * along), 0 * both])
