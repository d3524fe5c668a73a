"""Falsone, Notarnicola, Notarstefano and Prandini, "Tracking-ADMM for Distributed
Constraint-Coupled Optimization", Algorithm 1.

    δ = Σ_j w_j tracker_j            ℓ = Σ_j w_j price_j
    new = argmin cost + ℓ·new + c/2 ‖new − residual + δ‖²
    tracker = δ + new − residual     price = ℓ + c tracker

The trackers always sum to the residuals. W must be positive semidefinite: it is (I + M)/2 for
Metropolis weights M, or M² with `mixing_steps = 2`.
"""

import numpy as np

from peerwatt.protocol.algorithms.method import Estimate, Method
from peerwatt.protocol.messaging.graphs import metropolis_weights
from peerwatt.protocol.messaging.rounds import Steps

PENALTY_FACTOR = 0.1


class TrackingAdmm(Method):
    def start(self) -> Steps[None]:
        settings, sizes = self.context.settings, self.context.sizes
        self.c = settings.penalty or PENALTY_FACTOR * self.context.fixed_price / sizes.power
        self.mixing_steps = settings.mixing_steps or 1
        degrees = yield from self.net.broadcast(np.array([len(self.net.links)], float))
        self.weights = metropolis_weights(degrees.ravel()) / (2 if self.mixing_steps == 1 else 1)
        self.price = sizes.first_price
        self.residual = yield from self.net.solve(self.local.prox, self.price / self.c, self.c)
        self.tracker = self.residual

    def step(self, round: int) -> Steps[None]:
        mixed = np.concatenate([self.tracker, self.price])
        for _ in range(self.mixing_steps):
            heard = yield from self.net.broadcast(mixed)
            mixed = mixed + self.weights @ (heard - mixed)
        delta, ell = mixed.reshape(2, -1)
        shift = delta - self.residual + ell / self.c
        new = yield from self.net.solve(self.local.prox, shift, self.c)
        self.tracker = delta + new - self.residual
        self.price = ell + self.c * self.tracker
        self.residual = new

    def estimate(self) -> Steps[Estimate]:
        yield from ()
        return Estimate(self.local.point(), self.price)
