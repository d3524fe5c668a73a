"""A local model under one rescaling, with the problems that a `GeneralLocal` solves.

Inside, the use and the cost are about 1, in units of `unit` and `worth`. The methods take and give
the model's own units.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import SolverError
from peerwatt.protocol.problem import NOTHING, Point, Turn, Vector, Weight
from peerwatt.scenarios.solving.model import LocalModel, expression
from peerwatt.scenarios.solving.rescaling import Rescaling
from peerwatt.scenarios.solving.statements import billed, is_linear, overload, solve

NEGLIGIBLE = 1e-9  # of the use; a smaller overload is the solver's noise
OUTSIDE = 1e-6  # an argument is about 1, and the solver may leave it this far below 0
ROOM = 1.01  # times an overload that must stay, since an interior-point solver needs an interior


class ScaledModel:
    def __init__(self, model: LocalModel, share: Coupling | None, scaled: Rescaling) -> None:
        """Only `prox` needs a `share`."""
        # A grid in one area has no rows at all, which cvxpy cannot state.
        self._rows, self._share = 0 if model.use is None else model.use.size, share
        cost, use = expression(model.cost), expression(model.use if self._rows else np.zeros(1))
        self.unit, self.worth = scaled.size(use), scaled.size(cost)
        self._cost = scaled.expression(cost) / self.worth
        self._use = scaled.expression(use) / self.unit
        self._details = None if model.details is None else scaled.expression(model.details)
        limits = {id(each): scaled.constraint(each) for each in model.constraints}
        self._limits = [each for each, _ in limits.values()]
        self._priced = {name: limits[id(each)] for name, each in model.priced.items()}
        self._vector = cp.Parameter(use.size)
        self._root_weight = cp.Parameter(use.size, nonneg=True)
        self._cost_weight, self._bill_weight = (cp.Parameter(nonneg=True) for _ in range(2))

    def prox(self, shift: Vector, weight: Weight) -> tuple[Point, Vector]:
        """The plan and the residual."""
        assert self._share is not None
        problem, residual = self._prox
        weight, price = weight * self.unit * np.ones(self._rows), weight * shift
        size = float(np.exp(np.log(weight + np.abs(price)).mean())) if self._rows else 0.0
        self._prox_size = size = size or self.worth / self.unit
        self._root_weight.value = np.sqrt(weight / size) if self._rows else np.zeros(1)
        self._bill_weight.value = _dearest(self._share) / size
        point = _required(self._solve(problem, price, size, rough=True))
        return point, np.array(residual.value * self.unit)[: self._rows]

    def multipliers(self) -> dict[str, Vector]:
        return {
            name: np.array(each.dual_value) * self._prox_size * self.unit / size
            for name, (each, size) in self._priced.items()
        }

    def minimax(self, offset: Vector) -> tuple[Point, float, Vector]:
        problem = self._minimax
        point = _required(self._solve(problem, offset, self.unit, rough=True))
        return point, problem.value * self.unit, np.array(problem.constraints[-1].dual_value)

    def respond(self, price: Vector) -> Point | None:
        size = float(np.abs(price).max(initial=0)) or self.worth / self.unit
        return self._solve(self._respond, price, size)

    def extreme(self, direction: Vector) -> Point | None:
        return self._solve(self._extreme, direction, float(np.abs(direction).max(initial=0)) or 1.0)

    def mend(self, turn: Turn) -> Point | None:
        coupling, total = self._scaled(turn.coupling), self._use + turn.others / self.unit
        passed = 0 * self._cost + overload(coupling, total, turn.overload_price)
        if not self._found(self._problem(passed, [])):
            return None
        left = coupling.excess(total.value)
        left *= ROOM * (np.abs(left) > NEGLIGIBLE)
        lower, upper = coupling.lower + left.clip(max=0), coupling.upper + left.clip(0)
        bill, bounds = billed(replace(coupling, lower=lower, upper=upper), total)
        billing = _dearest(turn.coupling) * self.unit / self.worth
        return self._found(self._problem((self._cost + billing * bill) / (1 + billing), bounds))

    @cached_property
    def _prox(self) -> tuple[Any, Any]:
        """The problem, and its residual."""
        residual, bill, bounds = self._use, 0.0, list[Any]()
        if (share := self._share) and share.size:
            u = cp.Variable(share.size)
            bill, bounds = billed(self._scaled(share), u)
            unshared = self._rows - share.size
            residual = self._use - (cp.hstack([np.zeros(unshared), u]) if unshared else u)
        penalty = cp.sum_squares(cp.multiply(self._root_weight, residual)) / 2
        paid = self._cost_weight * self._cost + self._bill_weight * bill
        return self._problem(paid + penalty + self._vector @ residual, bounds), residual

    @cached_property
    def _minimax(self) -> Any:
        level = cp.Variable()
        return self._problem(level, [self._use + self._vector <= level])

    @cached_property
    def _respond(self) -> Any:
        return self._problem(self._cost_weight * self._cost + self._vector @ self._use, [])

    @cached_property
    def _extreme(self) -> Any:
        # Keep the cost at weight 0, so that its variables get values within its domain.
        return self._problem(0 * self._cost + self._vector @ self._use, [])

    def _scaled(self, coupling: Coupling) -> Coupling:
        """For our unit of use, and with a dearest price of 1."""
        unit, price = self.unit, _dearest(coupling) or 1.0
        powers = {key: getattr(coupling, key) / unit for key in ("lower", "upper", "paid_peak")}
        priced = ("buy", "sell", "overload_price", "peak_price")
        return replace(
            coupling, **powers, **{key: getattr(coupling, key) / price for key in priced}
        )

    def _problem(self, objective: Any, more: list[Any]) -> Any:
        return cp.Problem(cp.Minimize(objective), [*self._limits, *more])

    def _solve(
        self, problem: Any, vector: Vector, size: float, rough: bool = False
    ) -> Point | None:
        """The objective is divided by `size`, a price."""
        self._vector.value = vector / size if self._rows else np.zeros(1)
        self._cost_weight.value = self.worth / self.unit / size
        return self._found(problem, rough)

    def _found(self, problem: Any, rough: bool = False) -> Point | None:
        if solve(problem, is_linear(problem), feasible=True, rough=rough) == cp.UNBOUNDED:
            return None
        details = NOTHING if self._details is None else np.array(self._details.value).real * 1.0
        with np.errstate(all="ignore"):
            use = np.array(self._use.value)[: self._rows] * self.unit
            return Point(float(_value(self._cost)) * self.worth, use, details)


def _value(node: Any) -> Any:
    """A solution at the edge of a function's domain may lie just outside. It counts as on it."""
    value = node.value
    if not (isinstance(node, Atom) and node.variables()) or np.isfinite(np.sum(value)):
        return value
    args = [_value(each) for each in node.args]
    if np.isfinite(value := node.numeric(args)).all():
        return value
    return node.numeric([np.where((x < 0) & (x > -OUTSIDE), 0.0, x) for x in args])


def _required(point: Point | None) -> Point:
    if point is None:
        raise SolverError("its cost has no minimum; give every variable bounds")
    return point


def _dearest(coupling: Coupling) -> float:
    """The largest price in its bill, or else that of an overload."""
    prices = np.append([coupling.buy, coupling.sell], coupling.peak_price * bool(coupling.peak))
    overload = coupling.overload_price if coupling.overload_price < math.inf else 0.0
    return float(np.abs(prices).max()) or overload
