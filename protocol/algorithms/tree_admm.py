"""The splitting of `splitting.py` with one exact sum a round, for one-way and changing links.

The sum climbs an in-tree and returns down an out-tree, which every strongly connected graph has.

    residual = argmin cost + ‖residual + z‖² / (2 ρ)
    price = (residual + z) / ρ
    sent = 2 ρ price − z
    T = 2 mean(sent) − sent        on rows that must sum to 0
    T = sent − 2 mean(sent)        on rows that must be the same at everyone
"""

import numpy as np

from peerwatt.protocol.algorithms.splitting import Splitting
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import Vector


class TreeAdmm(Splitting):
    def start(self) -> Steps[None]:
        yield from ()
        smooth, summed = self.context.task.smooth, self.context.sizes.first_price
        agreed = np.zeros(smooth.size if smooth else 0)
        self._sign = np.append(agreed - 1, np.ones(summed.size))
        self.begin(self.first_penalty(), np.append(agreed, summed), np.zeros(self._sign.size))

    def reflect(self, z: Vector) -> Steps[tuple[Vector, Vector]]:
        residual = yield from self.net.solve(self.local.prox, z, self.weight)
        sent = 2 * residual + z
        total = yield from self.context.tree.total(sent)
        return self._sign * (2 * total / self.context.sizes.agents - sent), sent
