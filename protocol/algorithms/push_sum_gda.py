"""Zimmermann, Tatarenko, Willert and Adamy, "Projected Push-Sum Gradient Descent-Ascent for Convex
Optimization with Application to Economic Dispatch Problems", equations (11).

    y⁺ = Σ_j P_j y_j                  P_j = 1 / (1 + j's out-degree)
    z  = Σ_j P_j y_j x_j / y⁺
    x  = project(z − α (∇f(z) + μ·∇g(z)) / y⁺)
    μ  = max(μ + α g(z), 0)           α = step / t^decay
"""

import numpy as np

from peerwatt.protocol.algorithms.gradient import GradientMethod
from peerwatt.protocol.algorithms.views import by_outputs
from peerwatt.protocol.messaging.rounds import Net, Steps
from peerwatt.protocol.problem import Vector


def push_sum(net: Net, weight: float, x: Vector, round: int) -> Steps[tuple[float, Vector]]:
    """One step of push-sum: the new weight, and the weighted mean of what arrived."""
    part = np.append(x, 1.0) * (weight / (1 + net.out_degree(round)))
    total = part + (yield from net.broadcast(part, round)).sum(axis=0)
    return float(total[-1]), total[:-1] / total[-1]


class PushSumGda(GradientMethod):
    def start(self) -> Steps[None]:
        self.view = yield from by_outputs(self.context)
        self.rule = self.context.step_rule(self.view.step, 0.6)
        self.y, self.x = 1.0, self.view.start
        self.mu: Vector | float = 0.0

    def step(self, round: int) -> Steps[None]:
        self.y, z = yield from push_sum(self.net, self.y, self.x, round)
        alpha = self.rule[0] / (round + 1) ** self.rule[1]
        yield from self.net.solve(self._descend_and_ascend, z, alpha)
        self.record(round, alpha, self.x, self.pull)

    def _descend_and_ascend(self, z: Vector, alpha: float) -> None:
        g, jacobian = self.view.private(z)
        self.pull = self.view.gradient(z) + (self.mu + 0 * g) @ jacobian
        self.x = self.view.project(z - alpha * self.pull / self.y)
        self.mu = np.clip(self.mu + alpha * g, 0, self.context.settings.multiplier_bound)
