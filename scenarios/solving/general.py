"""Any convex local problem, solved by cvxpy itself. Slow, but not limited to QPs and LPs."""

import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import InfeasibleError, SolverError
from peerwatt.protocol.problem import NOTHING, GeneratingUnit, Point, Scales, Turn, Vector
from peerwatt.scenarios.solving.model import CVXPY_LOCK, ModelTemplate, expression

NEGLIGIBLE = 1e-9  # a measured power or price up to this is solver noise, and counts as 0
DISTINCT = 1e-6  # relative to the power; two closer points are too close to measure a slope


def solve(problem: Any, prefer_simplex: bool = False) -> str:
    """Returns optimal, infeasible or unbounded."""
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    attempts = [(cp.CLARABEL, tight), (cp.CLARABEL, {}), (cp.HIGHS, {}), (cp.SCS, {"eps": 1e-9})]
    for solver, options in [(cp.HIGHS, {})] * prefer_simplex + attempts:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # we read the status ourselves
                problem.solve(solver=solver, warm_start=False, **options)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return str(problem.status)
    raise SolverError(f"no solver could finish the problem (last status: {problem.status})")


def billed(coupling: Coupling, total: Any) -> tuple[Any, list[Any]]:
    """The coupling's bill for a total, and its bounds on it."""
    bill = coupling.sell @ total
    if (kinked := np.flatnonzero(coupling.sell < coupling.buy)).size:
        bill += (coupling.buy - coupling.sell)[kinked] @ cp.pos(total[kinked])
    if coupling.peak:
        top = cp.max(total[: coupling.peak])
        billed = top if coupling.is_min_max else cp.pos(top - coupling.paid_peak)
        bill += coupling.peak_price * billed
    if coupling.overload_price < math.inf:
        for sign, bound in ((1, coupling.upper), (-1, coupling.lower)):
            if (rows := np.flatnonzero(np.isfinite(bound))).size:
                bill += coupling.overload_price * cp.sum(cp.pos(sign * (total[rows] - bound[rows])))
        return bill, []
    ranged = coupling.lower < coupling.upper
    equal = np.flatnonzero(~ranged)
    below = np.flatnonzero(ranged & np.isfinite(coupling.lower))
    above = np.flatnonzero(ranged & np.isfinite(coupling.upper))
    bounds = [total[equal] == coupling.upper[equal]] if equal.size else []
    bounds += [total[below] >= coupling.lower[below]] if below.size else []
    bounds += [total[above] <= coupling.upper[above]] if above.size else []
    return bill, bounds


class GeneralLocal:
    quick = False
    scales: Scales  # set by the caller only if needed, since `measure` runs the solver

    def __init__(self, template: ModelTemplate) -> None:
        with CVXPY_LOCK:
            self._model = model = template.model()
            self._cost, self._details = expression(model.cost), model.details
            # A grid in one area has no rows at all, which cvxpy cannot state.
            self._rows = 0 if model.use is None else model.use.size
            self._use = expression(model.use if self._rows else np.zeros(1))
            self._vector = cp.Parameter(self._use.size)
            self._root_weight = cp.Parameter(nonneg=True)
        self._power, self._diagnose = template.power, template.diagnose
        self._problems: dict[str, Any] = {}

    def measure(self) -> Scales:
        ends = [self._extreme(sign * np.ones(self._rows)) for sign in (1, -1)]
        points = [point for point in ends if point and math.isfinite(point.cost)]
        power = max((np.abs(point.use).mean() for point in points if point.use.size), default=0.0)
        price = 0.0
        if (
            len(points) == 2
            and (apart := np.abs(points[0].use - points[1].use).sum()) > DISTINCT * power
        ):
            price = abs(points[0].cost - points[1].cost) / apart
        price = price if price > NEGLIGIBLE else 0.0
        return Scales(self._power or (power if power > NEGLIGIBLE else 0.0), price, price, 0.0)

    def set_share(self, share: Coupling, power: float) -> None:
        with CVXPY_LOCK:
            self._residual, bill, bounds = self._use, 0.0, list[Any]()
            if share.size:
                u = cp.Variable(share.size)
                bill, bounds = billed(share, u)
                unshared = self._rows - share.size
                self._residual = self._use - (cp.hstack([np.zeros(unshared), u]) if unshared else u)
            penalty = cp.sum_squares(self._root_weight * self._residual + self._vector) / 2
            self._problems["prox"] = self._problem(self._cost + bill + penalty, bounds)

    def prox(self, shift: Vector, weight: float) -> Vector:
        with CVXPY_LOCK:
            self._root_weight.value = math.sqrt(weight)
            self._last = self._require(self._solve("prox", math.sqrt(weight) * shift))
            return np.array(self._residual.value)[: self._rows]

    def multipliers(self) -> dict[str, Vector]:
        """The multipliers of the local model's `priced` constraints, at the last `prox`."""
        return {name: np.array(each.dual_value) for name, each in self._model.priced.items()}

    def minimax(self, offset: Vector) -> tuple[float, Vector]:
        with CVXPY_LOCK:
            if "minimax" not in self._problems:
                level = cp.Variable()
                self._problems["minimax"] = self._problem(
                    level, [self._use + self._vector <= level]
                )
            self._last = self._require(self._solve("minimax", offset))
            problem = self._problems["minimax"]
            return float(problem.value), np.array(problem.constraints[-1].dual_value)

    def point(self) -> Point:
        return self._last

    def respond(self, price: Vector) -> Point | None:
        return self._linear("respond", self._cost, price)

    def min_along(self, direction: Vector) -> float:
        point = self._extreme(direction)
        return -math.inf if point is None else float(direction @ point.use)

    def mend(self, turn: Turn) -> Point | None:
        raise NotImplementedError

    def extent(self) -> tuple[Vector, Vector]:
        return np.full(self._rows, -np.inf), np.full(self._rows, np.inf)

    def unit(self) -> GeneratingUnit:
        raise SolverError("its model is not a single generator with a quadratic cost")

    def _extreme(self, direction: Vector) -> Point | None:
        # Keep the cost at weight 0, so that its variables get values within its domain.
        return self._linear("extreme", 0 * self._cost, direction)

    def _linear(self, name: str, cost: Any, price: Vector) -> Point | None:
        with CVXPY_LOCK:
            if name not in self._problems:
                self._problems[name] = self._problem(cost + self._vector @ self._use, [])
            return self._solve(name, price)

    def _problem(self, objective: Any, more: list[Any]) -> Any:
        return cp.Problem(cp.Minimize(objective), [*self._model.constraints, *more])

    def _solve(self, name: str, vector: Vector) -> Point | None:
        self._vector.value = vector if self._rows else np.zeros(1)
        status = solve(self._problems[name])
        if status == cp.INFEASIBLE:
            raise InfeasibleError(self._diagnose())
        if status == cp.UNBOUNDED:
            return None
        details = NOTHING if self._details is None else np.array(self._details.value, float)
        with np.errstate(all="ignore"):
            return Point(float(self._cost.value), np.array(self._use.value)[: self._rows], details)

    @staticmethod
    def _require(point: Point | None) -> Point:
        if point is None:
            raise SolverError("its cost has no minimum; give every variable bounds")
        return point
