"""A task as the gradient methods need it: one vector x that all agents must agree on.

A consensus problem has that form already. For dispatch, x is either the price or the outputs of
all generators.
"""

from abc import ABC, abstractmethod

import numpy as np

from peerwatt.protocol.algorithms.method import Context, Estimate
from peerwatt.protocol.errors import SolverError
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import NOTHING, Point, Vector


class View(ABC):
    start: Vector
    step: float  # about 1 / the mean curvature
    fixed_step_factor = 0.1
    inequalities = 0  # how many of the coupled constraints are ≤; the rest are =

    @abstractmethod
    def gradient(self, x: Vector) -> Vector: ...

    @abstractmethod
    def estimate(self, x: Vector, pull: Vector, multipliers: Vector) -> Steps[Estimate]:
        """`pull` is the gradient plus the private constraints' multiplier terms."""

    def project(self, x: Vector) -> Vector:
        return x

    def project_own(self, x: Vector) -> Vector:
        return x

    def private(self, x: Vector) -> tuple[Vector, Vector]:
        return NOTHING, np.zeros((0, x.size))

    def coupled(self, x: Vector) -> tuple[Vector, Vector]:
        return NOTHING, np.zeros((0, x.size))


class ConsensusView(View):
    def __init__(self, context: Context) -> None:
        assert context.task.smooth is not None
        self._smooth = context.task.smooth
        self.start = self.project(np.zeros(self._smooth.size))
        self.step = context.sizes.agents / (context.sizes.response or 1.0)
        self.inequalities = int(np.isinf(context.coupling.lower).sum())

    def gradient(self, x: Vector) -> Vector:
        return self._smooth.gradient(x)

    def project(self, x: Vector) -> Vector:
        return self._smooth.project(x)

    def project_own(self, x: Vector) -> Vector:
        return self._smooth.project_own(x)

    def private(self, x: Vector) -> tuple[Vector, Vector]:
        return self._smooth.private(x)

    def coupled(self, x: Vector) -> tuple[Vector, Vector]:
        return self._smooth.coupled(x)

    def estimate(self, x: Vector, pull: Vector, multipliers: Vector) -> Steps[Estimate]:
        yield from ()
        return Estimate(Point(0.0, x, NOTHING), np.append(-pull, multipliers))


class PriceView(View):
    """x is the price. An agent's function is −min(cost + x·use), whose gradient is −use."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.start = np.full(context.coupling.size, context.sizes.price)
        self.step = context.sizes.agents / (context.sizes.response or 1.0)

    def gradient(self, x: Vector) -> Vector:
        return -self._respond(x).use

    def estimate(self, x: Vector, pull: Vector, multipliers: Vector) -> Steps[Estimate]:
        # Each agent responds to its own price. The methods drive the sum of the gradients to 0, so
        # these responses balance long before the prices agree.
        return Estimate((yield from self._context.net.solve(self._respond, x)), x)

    def _respond(self, price: Vector) -> Point:
        point = self._context.task.local.respond(price)
        if point is None:
            raise SolverError("its cost has no minimum at the current price")
        return point


class OutputView(View):
    """x holds every generator's output in every slot, and must meet the demand."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._unit = unit = context.task.local.unit()
        self._generates = bool(unit.high.any())

    def prepare(self) -> Steps[None]:
        context, unit = self._context, self._unit
        self._row, generators = yield from context.spanning.position(self._generates)
        curvature = unit.curvature.mean()
        totals = yield from context.tree.total(np.append(unit.fixed, curvature))
        self._demand, self._shape = np.maximum(totals[:-1], 0), (max(generators, 1), unit.low.size)
        self.start = np.tile(self._demand / self._shape[0], self._shape[0])
        curvature = totals[-1] / self._shape[0] or 1.0
        self.step = 1 / curvature
        # The method uses one step for outputs and multipliers, whose units differ. Unless the
        # user set that step, the limits are scaled so that it suits both.
        self._scale = 1.0 if context.settings.step else curvature
        own = np.zeros((unit.low.size, *self._shape))
        if self._generates:
            own[:, self._row] = np.eye(unit.low.size)
        self._own = own.reshape(unit.low.size, -1)  # picks our outputs out of x
        self._jacobian = self._scale * np.vstack([-self._own, self._own])

    def gradient(self, x: Vector) -> Vector:
        return (self._unit.linear + self._unit.curvature * (self._own @ x)) @ self._own

    def project(self, x: Vector) -> Vector:
        """Each slot's outputs onto the simplex {p ≥ 0, Σp = demand}."""
        outputs = x.reshape(self._shape)
        tops = np.sort(outputs, axis=0)[::-1].cumsum(axis=0) - self._demand
        level = (tops / np.arange(1, len(outputs) + 1)[:, None]).max(axis=0)
        projected: Vector = np.maximum(outputs - level, 0).ravel()
        return projected

    def private(self, x: Vector) -> tuple[Vector, Vector]:
        output = self._own @ x
        return self._scale * np.append(
            self._unit.low - output, output - self._unit.high
        ), self._jacobian

    def estimate(self, x: Vector, pull: Vector, multipliers: Vector) -> Steps[Estimate]:
        context, unit = self._context, self._unit
        totals = yield from context.tree.total(np.append(x, self._own @ pull))
        output = self._own @ totals[: x.size] / context.sizes.agents
        point = unit.at(np.clip(output, unit.low, unit.high))
        return Estimate(point, totals[x.size :] / self._shape[0])


def by_price(context: Context) -> View:
    return ConsensusView(context) if context.task.smooth else PriceView(context)


def by_outputs(context: Context) -> Steps[View]:
    if context.task.smooth:
        return ConsensusView(context)
    view = OutputView(context)
    yield from view.prepare()
    return view
