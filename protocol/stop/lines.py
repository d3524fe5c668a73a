"""The certificate for a grid, where the two ends of each link must cancel each other's rows.

Both ends use the mean of their two prices, so Σ min(cost_i + price·use_i) is a lower bound.
"""

import numpy as np

from peerwatt.protocol.algorithms.method import Estimate
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import Vector
from peerwatt.protocol.stop.certificate import (
    DIRECTIONS,
    REPAIR_MARKUP,
    Assessment,
    Certificate,
    LocalSums,
)

# A mismatch is worth its price, with a sign, so those on different lines can cancel by chance. The
# repair cost therefore also counts this part of their absolute sum.
UNCANCELLED = 0.1
# The second direction leaves out mismatches below this part of the worst, which are only noise.
MISMATCH_NOISE = 1e-3


class LineCertificate(Certificate):
    hint_size = 1  # the largest mismatch

    def local_sums(self, estimate: Estimate) -> Steps[LocalSums]:
        net, task, point = self.context.net, self.context.task, estimate.point
        sizes = [2 * task.link_sizes[link.id] for link in net.links]
        ours = np.column_stack([point.use, estimate.price])
        both = ours + (yield from net.swap(ours, sizes)).reshape(ours.shape)
        self._mismatch, self._price = both[:, 0], both[:, 1] / 2
        # Each link is counted at both its ends.
        missed, worth = np.abs(self._mismatch), self._price * self._mismatch / 2
        in_power = (missed * task.flow_scale).reshape(-1, 2, task.slots)
        assert task.draw is not None
        drawn = np.maximum(task.draw(point), 0)
        totals = (point.cost, abs(point.cost), worth.sum(), np.abs(worth).sum(), missed.sum() / 2)
        sums = np.concatenate([totals, drawn, in_power[:, 0].sum(axis=0) / 2])
        return LocalSums(point, sums, np.array([in_power.max(initial=0), missed.max(initial=0)]))

    def assess(self, sums: Vector, maxima: Vector) -> Assessment:
        objective, gross_cost, worth, gross_worth, excess = sums[:5].tolist()
        drawn, imbalance = sums[5:].reshape(2, -1)
        return Assessment(
            objective=objective,
            size=self.size_of_costs(objective, gross_cost, drawn.sum()),
            violation=max(maxima[0], imbalance.max()) / self.size_of_power(drawn.max()),
            repair_cost=REPAIR_MARKUP * abs(worth) + UNCANCELLED * gross_worth,
            excess=excess,
            hint=maxima[1:],
            bound=0.0,
            allowed=np.zeros(DIRECTIONS),
        )

    def prices(self, hint: Vector) -> Vector:
        return self._price

    def directions(self, hint: Vector) -> Vector:
        along = self._mismatch / (float(hint[0]) or 1.0)
        return np.array([along, along * (np.abs(along) > MISMATCH_NOISE)])
