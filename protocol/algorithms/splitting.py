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

One ρ cannot suit both a row whose price has far to climb and one whose transfers have far to move.
So each row has a penalty of its own, ρ times its `shape`, which a restart moves by the same rule.

What always holds: both ends of a link use the same penalties, and all restart in the same round.
"""

import math
from abc import abstractmethod

import numpy as np

from peerwatt.protocol.algorithms.method import Estimate, Method
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import Vector, Weight

# The reasons to restart, as in PDLP. ‖T − z‖ has fallen to `ENOUGH_DECAY` of its value after the
# last restart; or to `SOME_DECAY`, and rises again; or the anchor is `LONG_RUN` of all rounds old.
ENOUGH_DECAY, SOME_DECAY, LONG_RUN = 0.2, 0.6, 0.25
PENALTY_JUMP = 10.0  # the most that one restart scales ρ by, since ‖Δy‖/‖Δl‖ is a noisy guide
STANDSTILL = 1e-12  # of a typical size; smaller moves are rounding, and say nothing of ρ
# Bounds on ρ, relative to its first value. An infeasible problem would drive it to 0. Once the
# prices have settled it would climb without end, and at a very high ρ violations are hardly
# penalised.
LOWEST_PENALTY, HIGHEST_PENALTY = 1e-9, 1e2
# A row's shape is multiplied by this power of its own ‖Δy‖²/‖ρ Δl‖², which is noisier than the
# whole's. Moves below `QUIET` of the mean say nothing. Shapes beyond `WIDEST` upset the solvers.
RESHAPE_RATE, QUIET, WIDEST = 0.175, 0.1, 1e4


class Splitting(Method):
    rho: float
    shape: Weight = 1.0  # each row's penalty, as a multiple of ρ
    parts = 1  # into how many the local step's weight is divided
    _price_at_restart: Vector
    _restarted = 0  # at the root: the round in which the last restart takes, or took, effect

    @property
    def orders(self) -> int:
        """Whether to restart, the new ρ, and each shared row's new shape."""
        return 2 + self.context.coupling.size

    @abstractmethod
    def reflect(self, z: Vector) -> Steps[tuple[Vector, Vector]]:
        """The local step and the swap: what we heard, and what we sent."""

    def first_penalty(self) -> float:
        sizes = self.context.sizes
        return self.context.settings.penalty or sizes.power / sizes.price

    def begin(self, rho: float, price: Vector, transfer: Vector) -> None:
        self.rho, self.link_price, self.transfer = rho, price, transfer
        self.penalty = rho * self.shape
        self.weight = 1 / (self.penalty * self.parts)
        self.z = self.anchor = self.penalty * price + transfer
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
        return (doubled if doubled.ndim == 1 else doubled[0]) / (2 * self.penalty)

    def estimate(self) -> Steps[Estimate]:
        yield from ()
        return Estimate(self.local.point(), self.price)

    def split(self) -> tuple[Vector, Vector]:
        far_anchor = self.anchor - 2 * self.transfer
        far_used = self._sent_before + (far_anchor - self._sent_before) / self.t
        near, far = self._used + self.heard, far_used + self.sent
        return (near + far) / (4 * self.penalty), (near - far) / 4

    def moves(self) -> Vector:
        """By row, the squared moves of the transfers and of the prices since the restart."""
        price, transfer = self.split()
        moved = np.square([transfer - self.transfer, price - self.link_price])
        moved[0] /= self.shape
        moved[1] *= self.shape
        return moved if price.ndim == 1 else moved.sum(axis=1)

    def signals(self) -> Vector:
        shared = self.context.coupling.size
        if not self.t:  # a check has set out in the round of a restart; `steer` will skip it
            return np.zeros(5 + 2 * shared)
        moves = self.moves()
        totals = self._move(), self._first_move, *moves.sum(axis=1).tolist(), moves.shape[1]
        return np.concatenate([totals, moves[:, moves.shape[1] - shared :].ravel()])

    def steer(self, signals: Vector, round: int) -> Vector:
        if round <= self._restarted:  # these signals are from before a restart that we ordered
            return np.zeros(self.orders)
        residual, first, transfer_moved, price_moved = np.sqrt(np.maximum(signals[:4], 0)).tolist()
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
            highest = HIGHEST_PENALTY * max(natural, sizes.most / sizes.modest_price)
            lowest = LOWEST_PENALTY * natural * sizes.price / max(sizes.price, sizes.steepest)
            rho = min(max(rho, lowest), highest)
        return np.concatenate([[restart, rho], self.shape_orders(signals, rho)])

    def shape_orders(self, signals: Vector, rho: float) -> Vector:
        """The shared rows come last. Any before them keep the shape 1."""
        moves = signals[5:].reshape(2, -1)
        shape = np.broadcast_to(self.shape, self.z.shape[-1])[self.z.shape[-1] - moves.shape[1] :]
        return reshaped(shape, moves, rho, mean_move(moves.sum(axis=1), rho, shape.size))

    def obey(self, orders: Vector) -> None:
        if orders[0] and orders[1] > 0:
            self._price_at_restart, (price, transfer) = self.price, self.split()
            if (shape := orders[2:].clip(1 / WIDEST, WIDEST)).size and (shape != 1).any():
                self.shape = np.append(np.ones(self.z.shape[-1] - shape.size), shape)
            self.begin(float(orders[1]), price, transfer)

    def _move(self) -> float:
        moved = self.heard - self._used
        return float(np.vdot(moved, moved / self.shape))


def mean_move(summed: Vector, rho: float, rows: float) -> float:
    """Of a row's transfers and prices, each weighed by ρ. `summed` has both moves over all rows."""
    return float(summed[0] / rho + summed[1] * rho) / (2 * max(rows, 1))


def reshaped(shape: Weight, moves: Vector, rho: float, mean: float) -> Vector:
    """Each row's penalty, a step nearer to where its transfers and prices settle equally fast."""
    floor = QUIET * mean + 1e-300
    ratio = (moves[0] / rho + floor) / (moves[1] * rho + floor)
    changed: Vector = shape * np.clip(ratio**RESHAPE_RATE, 1 / PENALTY_JUMP, PENALTY_JUMP)
    return changed.clip(1 / WIDEST, WIDEST)
