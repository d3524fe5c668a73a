"""The certificate for a grid, where the two ends of each link must cancel each other's rows.

Both ends use the mean of their two prices, so Σ min(cost_i + price·use_i) is a lower bound.

No agent can repair a mismatch alone, since Kirchhoff's laws tie all flows together. So its cost is
estimated, in two ways, and the larger counts. One takes the lines' present prices. The other is for
a price that has yet to rise: all mismatches may end up on the smallest full line. To relieve
that by some part, that part of the whole grid's power may have to come from its dearest source.
"""

import numpy as np

from peerwatt.protocol.algorithms.method import Estimate
from peerwatt.protocol.census import NO_POWER
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import NOTHING, Vector
from peerwatt.protocol.stop.certificate import (
    DIRECTIONS,
    EXACT,
    IDLE_POWER_FLOOR,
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
FULL = 0.99  # of its limit; a line that carries this much may have to be relieved


class LineCertificate(Certificate):
    hint_size = 2  # the largest mismatch, and the largest price
    _floor: Vector | None = None  # under each line's size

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
        if self._floor is None:
            self._floor = yield from self._floors()
        flows = np.abs(point.use - self._mismatch / 2).reshape(in_power.shape)[:, 0]
        size = np.maximum(flows.max(axis=1), self._floor)
        relative = in_power.max(axis=(1, 2)) / size
        drawn = np.maximum(task.draw(point), 0)
        totals = (point.cost, abs(point.cost), worth.sum(), np.abs(worth).sum(), missed.sum() / 2)
        maxima = np.array([each.max(initial=0) for each in (relative, missed, np.abs(self._price))])
        apart = in_power.sum(axis=1) / 2
        full = np.where(flows >= FULL * task.flow_limits[:, None], 1 / size[:, None], 0.0)
        sums = np.concatenate([totals, drawn, apart.sum(axis=0)])
        return LocalSums(point, sums, np.append(maxima, full.max(axis=0, initial=0)))

    def _floors(self) -> Steps[Vector]:
        """An idle line is held to the smallest agent's power, or to its limit if that is less."""
        task, typical = self.context.task, self.context.sizes.power
        (least,) = -(
            yield from self.context.tree.total(NOTHING, -np.array([task.rating or NO_POWER]))
        )
        floors = np.minimum(task.flow_limits, least if least < NO_POWER else typical)
        return np.maximum(floors, IDLE_POWER_FLOOR**2 * typical)

    def assess(self, sums: Vector, maxima: Vector) -> Assessment:
        objective, gross_cost, worth, gross_worth, excess = sums[:5].tolist()
        drawn, apart = sums[5:].reshape(2, -1)
        priced = REPAIR_MARKUP * abs(worth) + UNCANCELLED * gross_worth
        redispatch = apart @ np.maximum(drawn * maxima[3:], 1) * self.context.sizes.steepest
        return Assessment(
            objective=objective,
            size=self.size_of_costs(objective, gross_cost, drawn.sum()),
            violation=maxima[0],
            repair_cost=max(priced, redispatch * (maxima[0] > EXACT)),
            excess=excess,
            hint=maxima[1:3],
            bound=0.0,
            allowed=np.zeros(DIRECTIONS),
        )

    def prices(self, hint: Vector) -> Vector:
        return self._price

    def directions(self, hint: Vector) -> Vector:
        along = self._mismatch / (float(hint[0]) or 1.0)
        priced = self._price / (float(hint[1]) or 1.0)
        return np.array([along, along * (np.abs(along) > MISMATCH_NOISE), priced])
