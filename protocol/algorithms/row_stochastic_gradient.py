"""Mai and Abed's projected gradient with row-stochastic weights, the baseline of improved push-sum.

    v = Σ_j A_j y_j                   A_j = 1 / (1 + our in-degree)
    y = project_own(v − α ∇f(v) / (N e[own]))     α = step / t^decay
    e = Σ_j A_j e_j                   e starts as this agent's unit vector

e[own] tends to the agent's weight in the mix, and dividing by it undoes the imbalance. The factor
N gives `step` the same meaning as in improved push-sum.
"""

import numpy as np

from peerwatt.protocol.algorithms.improved_push_sum import ImprovedPushSum
from peerwatt.protocol.messaging.rounds import Steps


class RowStochasticGradient(ImprovedPushSum):
    def start(self) -> Steps[None]:
        yield from super().start()
        self.own, agents = yield from self.context.spanning.position(True)
        self.e = 1.0 * (np.arange(agents) == self.own)

    def step(self, round: int) -> Steps[None]:
        said = np.append(self.y, self.e)
        heard = yield from self.net.broadcast(said, round)
        v, e = np.split((said + heard.sum(axis=0)) / (1 + len(heard)), [self.y.size])
        alpha = self.rule[0] / (round + 1) ** self.rule[1]
        # On a long ring e[own] is nearly 0 until our weight has travelled round, hence the floor.
        yield from self.net.solve(self.descend, v, v, alpha / max(e.size * self.e[self.own], 1e-9))
        self.e = e
        self.record(round, alpha, self.y, self.pull)
