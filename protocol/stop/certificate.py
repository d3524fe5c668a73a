"""What a form of problem must supply for the judge to certify it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from peerwatt.protocol.algorithms.method import Context, Estimate
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import Point, Vector

NO_BOUND = -1e100  # stands for −∞, which the wire does not carry
DIRECTIONS = 2  # how many proofs of infeasibility are tried at once


class LocalSums(NamedTuple):
    """One agent's part in a check."""

    point: Point
    sums: Vector
    maxima: Vector


class Assessment(NamedTuple):
    """The whole network's state, as the root sees it."""

    objective: float
    size: float  # of the costs; gaps are relative to it
    violation: float  # relative to the power moved
    repair_cost: float  # what removing the violation may cost
    excess: float  # the violation summed over all rows
    hint: Vector  # what agents need to compute `bound` and `min_along`
    bound: float  # the coupling's own part of the lower bound
    allowed: Vector  # the most that the coupling allows along each direction


class Certificate(ABC):
    hint_size: int

    def __init__(self, context: Context) -> None:
        self.context = context
        self.local = context.task.local
        self._most_moved: Vector | float = 0.0

    @abstractmethod
    def local_sums(self, estimate: Estimate) -> Steps[LocalSums]: ...

    @abstractmethod
    def assess(self, sums: Vector, maxima: Vector) -> Assessment:
        """At the root."""

    @abstractmethod
    def prices(self, hint: Vector) -> Vector:
        """The price of each of this agent's rows."""

    @abstractmethod
    def directions(self, hint: Vector) -> Vector:
        """Rows along which the limits may be impossible to meet; no entry is above 1 in size."""

    def bound(self, hint: Vector) -> float:
        """This agent's dual value, min cost + price·use."""
        price = self.prices(hint)
        point = self.local.respond(price)
        return NO_BOUND if point is None else point.cost + float(price @ point.use)

    def size_of_costs(self, objective: float, gross_cost: float, gross_use: float) -> float:
        """The objective's own size, unless its parts all but cancel or nothing costs anything."""
        sizes = self.context.sizes
        # When all stand idle, the size must still be well above the local solvers' own errors.
        moved = max(gross_use, 0.1 * sizes.least * (self.context.task.slots or 1))
        return max(abs(objective), 1e-2 * gross_cost, 1e-3 * sizes.price * moved)

    def sizes_of_rows(self, moved: Vector) -> Vector:
        """What each row's violation is relative to: the most moved under the same limit.

        A small circuit beside a large load is thus held to its own size. A limit under which
        less and less moves keeps a hundredth of the size that it once had.
        """
        block = self.context.task.slots or 1
        own = np.repeat(moved.reshape(-1, block).max(axis=1), block)
        self._most_moved = np.maximum(self._most_moved, own)
        return own.clip(1e-2 * self._most_moved)

    def size_of_power(self, moved: float) -> float:
        return max(moved, 1e-4 * self.context.sizes.least)
