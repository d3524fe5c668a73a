"""Notarnicola, Franceschelli and Notarstefano, "A duality-based approach for distributed min-max
optimization": Distributed Duality-Based Peak Minimization.

    level, μ = min ρ with use + Σ_j (λ_ij − λ_ji) ≤ ρ, and its multipliers
    λ_ij = λ_ij − γ(t) (μ − μ_j)          γ(t) = step / t^decay

From λ = 0, λ_ji = −λ_ij in every round, so `offset` holds the whole sum and only μ is sent.
"""

import numpy as np

from peerwatt.protocol.algorithms.method import Estimate, Method
from peerwatt.protocol.messaging.rounds import Steps


class Ddpm(Method):
    def start(self) -> Steps[None]:
        yield from ()
        # The paper's step of 1 is for devices of about 2 kW.
        self.rule = self.context.step_rule(self.context.sizes.power / 2, 0.8)
        self.offset = np.zeros(self.context.coupling.size)
        self.mean_mu = np.zeros(self.offset.size)

    def step(self, round: int) -> Steps[None]:
        self.level, self.mu = yield from self.net.solve(self.local.minimax, self.offset)
        heard = yield from self.net.broadcast(self.mu)
        gamma = self.rule[0] / (round + 1) ** self.rule[1]
        self.offset = self.offset - 2 * gamma * (self.mu - heard).sum(axis=0)
        # An LP's multipliers jump between vertices. The lower bound uses their recent mean.
        self.mean_mu += (self.mu - self.mean_mu) * 4 / (round + 4)

    def estimate(self) -> Steps[Estimate]:
        yield from ()
        return Estimate(self.local.point(), self.mean_mu)
