"""Xu, Yu, Yuan, Wei and Liu, "Distributed optimization based on improved push-sum framework for
optimization problem with multiple local constraints and its application in smart grid", (3).

    weight⁺ = Σ_j B_j weight_j        B_j = 1 / (1 + j's out-degree)
    v = Σ_j B_j weight_j y_j / weight⁺
    y = project_own(v − α ∇f(y) / weight⁺)        α = step / t^decay
"""

from peerwatt.protocol.algorithms.gradient import GradientMethod
from peerwatt.protocol.algorithms.push_sum_gda import push_sum
from peerwatt.protocol.algorithms.views import by_price
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import Vector


class ImprovedPushSum(GradientMethod):
    def start(self) -> Steps[None]:
        yield from ()
        self.view = by_price(self.context)
        self.rule = self.context.step_rule(self.view.step, 0.6)
        self.weight, self.y = 1.0, self.view.start

    def step(self, round: int) -> Steps[None]:
        self.weight, v = yield from push_sum(self.net, self.weight, self.y, round)
        alpha = self.rule[0] / (round + 1) ** self.rule[1]
        yield from self.net.solve(self.descend, v, self.y, alpha / self.weight)
        self.record(round, alpha, self.y, self.pull)

    def descend(self, v: Vector, at: Vector, length: float) -> None:
        self.y = self.view.project_own(v - length * self.view.gradient(at))
        self.pull = (v - self.y) / length
