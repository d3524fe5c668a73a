"""What the gradient methods share: a view of the task, and the time average of their iterates.

Their last iterate may circle the optimum, so their papers state rates for Σ α x / Σ α, from some
round s on (Gong and Zhang, Theorem 2). Our s is a power of 2 between a quarter and a half of the
rounds so far, so the start is forgotten and two running sums are enough.
"""

import numpy as np

from peerwatt.protocol.algorithms.method import Estimate, Method
from peerwatt.protocol.algorithms.views import View
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import NOTHING, Vector


class GradientMethod(Method):
    averages = True

    view: View
    _older: Vector | float = 0.0  # Σ α (1, iterate) between the last two powers of 2
    _newer: Vector | float = 0.0  # the same since the last one

    def record(
        self, round: int, alpha: float, x: Vector, pull: Vector, multipliers: Vector = NOTHING
    ) -> None:
        """The iterate that this round has reached, as `View.estimate` takes it."""
        if not round & (round - 1):
            self._older, self._newer = self._newer, 0.0
        self._last = x, pull, multipliers
        self._newer = self._newer + alpha * np.concatenate([[1.0], *self._last])

    def estimate(self) -> Steps[Estimate]:
        return self.view.estimate(*self._last)

    def average(self) -> Steps[Estimate]:
        sums, size = np.add(self._older, self._newer), self._last[0].size
        return self.view.estimate(*np.split(sums[1:] / sums[0], [size, 2 * size]))
