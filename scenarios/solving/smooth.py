"""Gradients and projections of cvxpy expressions, for the gradient methods."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import SolverError
from peerwatt.protocol.problem import NOTHING, Local, Scales, Vector
from peerwatt.scenarios.solving.fast import local_solver
from peerwatt.scenarios.solving.model import CVXPY_LOCK, LocalModel, ModelTemplate, joined

MAX_PROBED = 50  # variables; extracting a quadratic takes one slow cvxpy gradient for each
FAR = 1e4  # the set's extent is found by projecting points this many times too far out
UNBOUNDED = 0.9  # of that; a projection that stays this far out finds the set unbounded there
NEGLIGIBLE = 1e-7  # a smaller x is the solver's noise
DISTINCT = 1e-9  # two closer points are too close to measure a curvature


class Function:
    """A vector expression of x, with its Jacobian. A quadratic is converted to NumPy once."""

    def __init__(self, x: Any, expression: Any) -> None:
        self._x, self._expression = x, expression

    def value(self, x: Vector) -> Vector:
        if self._expression is None:
            return NOTHING
        with CVXPY_LOCK, np.errstate(all="ignore"):
            self._x.save_value(x)
            return np.array(self._expression.value, float).ravel()

    def linearised(self, x: Vector) -> tuple[Vector, Vector]:
        if self._quadratic is None:
            return self.value(x), self._slow_jacobian(x)
        return _evaluate(self._quadratic, x)

    @cached_property
    def _quadratic(self) -> tuple[Vector, Vector, Vector] | None:
        size, expression = self._x.size, self._expression
        if expression is None:
            return NOTHING, np.zeros((0, size)), np.zeros((0, size, size))
        if size > MAX_PROBED or not expression.is_quadratic():
            return None
        origin = np.zeros(size)
        slope = self._slow_jacobian(origin)
        bend = np.stack([self._slow_jacobian(unit) - slope for unit in np.eye(size)], axis=2)
        found = self.value(origin), slope, bend
        # Check the fit at a distant point, since cvxpy calls the Huber function quadratic too.
        far = 1e3 * np.cos(np.arange(1, size + 1))
        return found if np.allclose(_evaluate(found, far)[0], self.value(far)) else None

    def _slow_jacobian(self, x: Vector) -> Vector:
        with CVXPY_LOCK:
            self._x.save_value(x)
            gradient = self._expression.grad.get(self._x, np.zeros((x.size, self._expression.size)))
        if gradient is None:
            raise SolverError(f"{self._expression} has no gradient at the current point")
        dense = gradient.toarray() if scipy.sparse.issparse(gradient) else np.array(gradient, float)
        return dense.reshape(x.size, -1).T


def _evaluate(quadratic: tuple[Vector, Vector, Vector], x: Vector) -> tuple[Vector, Vector]:
    constant, slope, bend = quadratic
    jacobian = slope + bend @ x
    return constant + (slope + jacobian) @ x / 2, jacobian


class SmoothPart:
    """Implements the protocol's `Smooth`."""

    def __init__(
        self,
        x: Any,
        cost: Any,
        gradient: Callable[[Vector], Vector] | None,
        common: Sequence[Any],
        private: Sequence[Any],
        coupled: Any,
        through_cvxpy: bool = False,
    ) -> None:
        self.size: int = x.size
        self._x, self._private, self._gradient = x, private, gradient
        self._cost, self._coupled = Function(x, joined([cost])), Function(x, coupled)
        self._common = _projector(x, common, through_cvxpy)
        self._own = _projector(x, [*common, *private], through_cvxpy) if private else self._common

    def value(self, x: Vector) -> float:
        return float(self._cost.value(x)[0])

    def gradient(self, x: Vector) -> Vector:
        if self._gradient:
            return np.asarray(self._gradient(x), float).reshape(self.size)
        return self._cost.linearised(x)[1].ravel()

    def project(self, x: Vector) -> Vector:
        return self._common.prox(-x, 1.0) if self._common else x

    def project_own(self, x: Vector) -> Vector:
        return self._own.prox(-x, 1.0) if self._own else x

    def private(self, x: Vector) -> tuple[Vector, Vector]:
        return self._limits.linearised(x)

    def coupled(self, x: Vector) -> tuple[Vector, Vector]:
        return self._coupled.linearised(x)

    def coupled_values(self, x: Vector) -> Vector:
        return self._coupled.value(x)

    def scales(self, alone: Vector | None) -> Scales:
        """Estimate size, slope and curvature from two far-apart points of the agent's set.

        `alone` is its own best x, which gives the size where the set is unbounded.
        """
        size = 0.0 if alone is None else float(np.abs(alone).max())
        size = size if size > NEGLIGIBLE else 1.0
        far = FAR * max(size, 1.0)
        ends = [self.project_own(np.full(self.size, each)) for each in (-far, far)]
        ends = [end if np.abs(end).max() < UNBOUNDED * far else end * size / far for end in ends]
        one, other = (self.project_own(0.9 * a + 0.1 * b) for a, b in (ends, ends[::-1]))
        apart = float(np.linalg.norm(one - other))
        power = float(np.abs(ends).mean())
        try:
            gradients = self.gradient(one), self.gradient(other)
            # This Jacobian couples x to the multipliers, which oscillate if the step is too long.
            coupling = max(float(np.linalg.norm(self.coupled(x)[1])) for x in (one, other))
        except SolverError:
            return Scales(power, 0.0, 0.0, 0.0)
        slope = float(np.abs(gradients).mean())
        curvature = float(np.linalg.norm(gradients[0] - gradients[1])) + slope
        return Scales(
            power, slope, 0.0, coupling + (curvature / apart if apart > DISTINCT else 0.0)
        )

    @cached_property
    def _limits(self) -> Function:
        rows = []
        for constraint in self._private:
            if isinstance(constraint, cp.constraints.Inequality):
                rows.append(constraint.expr)
            elif isinstance(constraint, cp.constraints.Equality):
                rows += [constraint.expr, -constraint.expr]
            else:
                raise SolverError(f"the constraint {constraint} is not of the form g(x) <= 0")
        return Function(self._x, joined(rows))


def _projector(x: Any, constraints: Sequence[Any], through_cvxpy: bool) -> Local | None:
    if not constraints:
        return None
    model = LocalModel(0.0, list(constraints), x)
    local, _ = local_solver(ModelTemplate(lambda _: model, power=1.0, through_cvxpy=through_cvxpy))
    local.set_share(Coupling.between(NOTHING, NOTHING), 1.0)
    return local
