"""Gong and Zhang, "Push-Pull Based Distributed Primal-Dual Algorithm for Coupled Constrained Convex
Optimization in Multi-Agent Networks", Algorithm 1.

    x⁺ = project(Σ_j a_j x_j − α z)               a_j = 1 / (1 + our in-degree)
    λ⁺ = project_Q(Σ_j a_j λ_j + α y)             α = step / (k + 1)^decay
    z⁺ = Σ_j b_j z_j + d(x⁺, λ⁺) − d(x, λ)        b_j = 1 / (1 + j's out-degree)
    y⁺ = Σ_j b_j y_j + h(x⁺) − h(x)               d = ∇f + λ·∇h

`state` is (x, λ), `force` is (d, −h) and `tracker` is (z, −y), as in the paper's (17) and (18).
The trackers always sum to the forces. `decay = 0` gives a fixed step, which the paper leaves open.
"""

import numpy as np

from peerwatt.protocol.algorithms.gradient import GradientMethod
from peerwatt.protocol.algorithms.views import by_price
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import Vector


class PushPull(GradientMethod):
    def start(self) -> Steps[None]:
        self.view = view = by_price(self.context)
        factor = view.fixed_step_factor if self.context.settings.decay == 0 else 1.0
        self.rule = self.context.step_rule(factor * view.step, 0.6)
        self.size = view.start.size
        rows = self.context.coupling.size if self.context.task.smooth else 0
        yield from self.net.solve(self._move_to, np.append(view.start, np.zeros(rows)))
        self.tracker = self.force

    def step(self, round: int) -> Steps[None]:
        pushed = self.tracker / (1 + self.net.out_degree(round))
        said = np.append(self.state, pushed)
        heard = yield from self.net.broadcast(said, round)
        states, trackers = (said + heard.sum(axis=0)).reshape(2, -1)
        alpha, before = self.rule[0] / (round + 1) ** self.rule[1], self.force
        yield from self.net.solve(self._move_to, states / (1 + len(heard)) - alpha * self.tracker)
        self.tracker = trackers + self.force - before
        x, multipliers = np.split(self.state, [self.size])
        self.record(round, alpha, x, self.force[: self.size], multipliers)

    def _move_to(self, state: Vector) -> None:
        x, multipliers = self.view.project(state[: self.size]), state[self.size :].copy()
        signed = multipliers[: self.view.inequalities]
        np.maximum(signed, 0, out=signed)
        bound = self.context.settings.multiplier_bound
        if bound and (norm := np.linalg.norm(signed)) > bound:
            signed *= bound / norm
        h, jacobian = self.view.coupled(x)
        self.state = np.append(x, multipliers)
        self.force = np.append(self.view.gradient(x) + multipliers @ jacobian, -h)
