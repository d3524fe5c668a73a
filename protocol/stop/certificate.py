"""What a form of problem must supply for the stop rule to certify it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from peerwatt.protocol.algorithms.method import Context, Estimate
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import NOTHING, Point, Vector

NO_BOUND = -1e100  # stands for −∞, which the wire does not carry
DIRECTIONS = 3  # how many proofs of infeasibility are tried at once

# Gaps and violations are relative, so each needs a size that cannot shrink to nothing.
# Where costs and earnings cancel, the size of the costs is this part of their absolute sum.
GROSS_COST_FLOOR = 1e-2
# Where nothing costs anything, it is this part of the energy moved, at a modest price.
PRICED_ENERGY_FLOOR = 1e-3
# Where nothing moves either, we count this part of the smallest agent's power in every slot. That
# keeps the size well above the local solvers' errors.
IDLE_ENERGY_FLOOR = 0.1
MOST_IDLE = 100.0  # that power counts up to this, since a huge one may be only a loose bound
IDLE_POWER_FLOOR = 1e-4  # the same for violations, which the solvers get right to more digits
PAST_SIZE_FLOOR = 1e-2  # a limit's size is at least this part of the largest that it has been
SOLVER_NOISE = 1e-9  # a relative error this small is the local solvers', and no round removes it
EXACT = 1e-8  # a plan whose violation is no more than this meets the limits
# The price of a limit may still be rising, so a violation is charged at this many times that price.
REPAIR_MARKUP = 2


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
    hint: Vector  # what the root sends so that agents can compute `bound` and `min_along`
    bound: float  # the coupling's own part of the lower bound
    allowed: Vector  # the most that the coupling allows along each direction
    totals: Vector = NOTHING  # for the commit: each row's sum of the uses, then of their sizes

    def gap(self, lower: float) -> float:
        """The optimum lies between the lower bound and the objective plus the repair cost."""
        return max(abs(self.objective - lower), self.repair_cost) / self.size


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
        """At the root: what the sums over everyone say of the plan."""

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
        idle = IDLE_ENERGY_FLOOR * min(sizes.least, MOST_IDLE) * (self.context.task.slots or 1)
        moved = max(gross_use, idle)
        floors = GROSS_COST_FLOOR * gross_cost, PRICED_ENERGY_FLOOR * sizes.modest_price * moved
        return max(abs(objective), *floors)

    def sizes_of_rows(self, moved: Vector) -> Vector:
        """What each row's violation is relative to: the most power moved under that limit.

        So a small circuit is not hidden by a large load beside it. If the power under a limit falls
        toward 0 over the rounds, the violation falls with it and their ratio would never shrink.
        The size therefore has a floor.
        """
        block = self.context.task.slots or 1
        own = np.repeat(moved.reshape(-1, block).max(axis=1), block)
        self._most_moved = np.maximum(self._most_moved, own)
        return own.clip(PAST_SIZE_FLOOR * self._most_moved)

    def size_of_power(self, moved: float) -> float:
        return max(moved, IDLE_POWER_FLOOR * self.context.sizes.least)
