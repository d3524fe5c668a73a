"""Peaceman-Rachford splitting with Halpern anchoring, restarts and a self-tuning penalty.

This is the scheme of the LP solvers HPR-LP and PDLP. Each link has a state z at each end, which
holds a price l and a transfer y of power between the ends: z = ρ l + y. A subclass supplies the
local step, which turns z into a message `sent`, and the swap of messages, which gives T = `heard`.

The map from z to T never increases distances, and its fixed points are the optima. Repeating it
alone may circle for ever, so each round pulls toward an anchor, with a weight that fades:

    z = (anchor + t T) / (t + 1)          t = 1, 2, … since the last restart

That converges from any z, but only as 1/t. A restart moves the anchor to the present point, and
restarting whenever ‖T − z‖ has fallen enough makes the convergence linear.

The far end blends what we sent in the same way, so we know its z too. Both ends can thus split
h = (z + T)/2 into l = (h + h_far)/(2ρ) and y = (h − h_far)/2 without another message. A restart
also moves the penalty ρ toward ‖Δy‖/‖Δl‖, at which prices and transfers settle equally fast.

What always holds: all agents use the same ρ and restart in the same round, since the root decides.
"""

import math
from abc import abstractmethod

import numpy as np

from peerwatt.protocol.algorithms.method import Estimate, Method
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import Vector

# The reasons to restart, as in PDLP. ‖T − z‖ has fallen to `ENOUGH_DECAY` of its value after the
# last restart; or to `SOME_DECAY`, and rises again; or the anchor is `LONG_RUN` of all rounds old.
ENOUGH_DECAY, SOME_DECAY, LONG_RUN = 0.2, 0.6, 0.25
PENALTY_JUMP = 10.0  # the most that one restart scales ρ by, since ‖Δy‖/‖Δl‖ is a noisy guide
STANDSTILL = 1e-12  # of a typical size; smaller moves are rounding, and say nothing of ρ
# Bounds on ρ, relative to its first value. An infeasible problem would drive it to 0. Once the
# prices have settled it would climb without end, and at a very high ρ violations are hardly
# penalised.
LOWEST_PENALTY, HIGHEST_PENALTY = 1e-9, 1e2


class Splitting(Method):
    orders = 2  # whether to restart, and the new ρ

    rho: float
    _price_at_restart: Vector
    _restarted = 0  # at the root: the round in which the last restart takes, or took, effect

    @abstractmethod
    def reflect(self, z: Vector) -> Steps[tuple[Vector, Vector]]:
        """The local step and the swap: what we heard, and what we sent."""

    def first_penalty(self) -> float:
        sizes = self.context.sizes
        return self.context.settings.penalty or sizes.power / sizes.price

    def begin(self, rho: float, price: Vector, transfer: Vector) -> None:
        self.rho, self.link_price, self.transfer = rho, price, transfer
        self.z = self.anchor = rho * price + transfer
        self.t, self.sent = 0, self.z
        self._last_residual = math.inf

    def step(self, round: int) -> Steps[None]:
        self._used, self._sent_before = self.z, self.sent
        self.heard, self.sent = yield from self.reflect(self.z)
        self.t += 1
        if self.t == 1:
            self._first_move = self._move()
        self.z = self.blend()

    def blend(self) -> Vector:
        z = self.anchor - self.heard
        z /= self.t + 1.0
        z += self.heard
        return z

    @property
    def price(self) -> Vector:
        """This agent's λ, from sent = 2 ρ λ − z."""
        if not self.t:
            return self._price_at_restart
        doubled = self.sent + self._used
        return (doubled if doubled.ndim == 1 else doubled[0]) / (2 * self.rho)

    def estimate(self) -> Steps[Estimate]:
        yield from ()
        return Estimate(self.local.point(), self.price)

    def split(self) -> tuple[Vector, Vector]:
        far_anchor = self.anchor - 2 * self.transfer
        far_used = self._sent_before + (far_anchor - self._sent_before) / self.t
        near, far = self._used + self.heard, far_used + self.sent
        return (near + far) / (4 * self.rho), (near - far) / 4

    def signals(self) -> Vector:
        if not self.t:  # a check has set out in the round of a restart; `steer` will skip it
            return np.zeros(4)
        price, transfer = self.split()
        moved = _square(transfer - self.transfer), _square(price - self.link_price)
        return np.array([self._move(), self._first_move, *moved])

    def steer(self, signals: Vector, round: int) -> Vector:
        if round <= self._restarted:  # these signals are from before a restart that we ordered
            return np.zeros(self.orders)
        residual, first, transfer_moved, price_moved = np.sqrt(np.maximum(signals, 0)).tolist()
        restart = (
            residual <= ENOUGH_DECAY * first
            or self._last_residual < residual <= SOME_DECAY * first
            or round - self._restarted >= LONG_RUN * round
        )
        self._last_residual = residual
        if restart:
            self._restarted = round + self.context.lag
        rho, sizes = self.rho, self.context.sizes
        if transfer_moved > STANDSTILL * sizes.power or price_moved > STANDSTILL * sizes.price:
            balanced = math.sqrt(rho * transfer_moved / max(price_moved, 1e-100))
            rho = min(max(balanced, rho / PENALTY_JUMP), rho * PENALTY_JUMP)
            natural = self.first_penalty()
            highest = HIGHEST_PENALTY * max(natural, sizes.most / sizes.price)
            lowest = LOWEST_PENALTY * natural * sizes.price / max(sizes.price, sizes.steepest)
            rho = min(max(rho, lowest), highest)
        return np.array([restart, rho])

    def obey(self, orders: Vector) -> None:
        if orders[0] and orders[1] > 0:
            self._price_at_restart = self.price
            self.begin(float(orders[1]), *self.split())

    def _move(self) -> float:
        return _square(self.heard - self._used)


def _square(values: Vector) -> float:
    return float(np.vdot(values, values))
