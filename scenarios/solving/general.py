"""Any convex local problem, solved by cvxpy itself. Slow, but not limited to QPs and LPs."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import InfeasibleError, SolverError
from peerwatt.protocol.problem import (
    NOTHING,
    PROOF_MARGIN,
    GeneratingUnit,
    Point,
    Scales,
    Turn,
    Vector,
    Weight,
)
from peerwatt.scenarios.solving.model import CVXPY_LOCK, LocalModel, ModelTemplate, expression
from peerwatt.scenarios.solving.rescaling import Rescaling
from peerwatt.scenarios.solving.statements import billed, is_linear, rescaling_for, solve

NEGLIGIBLE = 1e-9  # of the model's own sizes; a smaller use or cost is the solver's noise
DISTINCT = 1e-6  # relative to the power; two closer points are too close to measure a slope
ROOM = 1.01  # times an overload that must stay, since an interior-point solver needs an interior


class GeneralLocal:
    """Its problems are stated for a use and a cost of about 1, in units of `_unit` and `_worth`."""

    quick = False
    scales: Scales  # set by the caller only if needed, since `measure` runs the solver

    def __init__(self, template: ModelTemplate) -> None:
        with CVXPY_LOCK:
            model = template.model()
            # A grid in one area has no rows at all, which cvxpy cannot state.
            self._rows = 0 if model.use is None else model.use.size
            cost, use = expression(model.cost), expression(model.use if self._rows else np.zeros(1))
            if (scaled := _rescaling(model, cost, use)) is None:
                raise InfeasibleError(template.diagnose())
            self._unit, self._worth = scaled.size(use), scaled.size(cost)
            self._cost = scaled.expression(cost) / self._worth
            self._use = scaled.expression(use) / self._unit
            self._details = None if model.details is None else scaled.expression(model.details)
            limits = {id(each): scaled.constraint(each) for each in model.constraints}
            self._limits = [each for each, _ in limits.values()]
            self._priced = {name: limits[id(each)] for name, each in model.priced.items()}
            self._vector = cp.Parameter(use.size)
            self._root_weight = cp.Parameter(use.size, nonneg=True)
            self._cost_weight, self._bill_weight = (cp.Parameter(nonneg=True) for _ in range(2))
        self._power = template.power
        self._problems: dict[str, Any] = {}

    def measure(self) -> Scales:
        tilts = [
            sign * (np.cos(np.arange(self._rows)) + part) for part in (0, 2) for sign in (1, -1)
        ]
        points = [
            x for x in map(self._extreme, tilts) if x and math.isfinite(x.cost) and x.use.size
        ]
        power, price = max((np.abs(point.use).mean() for point in points), default=0.0), 0.0
        if cheapest := self.respond(np.zeros(self._rows)):
            for point in points:
                apart, dearer = np.abs(point.use - cheapest.use).sum(), point.cost - cheapest.cost
                if apart > DISTINCT * power and dearer > NEGLIGIBLE * self._worth:
                    price = max(price, dearer / apart)
        power = power if power > NEGLIGIBLE * self._unit else 0.0
        return Scales(self._power or power, price, price, 0.0)

    def set_share(self, share: Coupling, power: float) -> None:
        with CVXPY_LOCK:
            self._residual, bill, bounds = self._use, 0.0, list[Any]()
            self._tariff = _dearest(share)
            if share.size:
                u = cp.Variable(share.size)
                bill, bounds = billed(self._scaled(share), u)
                unshared = self._rows - share.size
                self._residual = self._use - (cp.hstack([np.zeros(unshared), u]) if unshared else u)
            penalty = cp.sum_squares(cp.multiply(self._root_weight, self._residual)) / 2
            paid = self._cost_weight * self._cost + self._bill_weight * bill
            self._problems["prox"] = self._problem(
                paid + penalty + self._vector @ self._residual, bounds
            )

    def prox(self, shift: Vector, weight: Weight) -> Vector:
        with CVXPY_LOCK:
            weight, price = weight * self._unit * np.ones(self._rows), weight * shift
            size = float(np.exp(np.log(weight + np.abs(price)).mean())) if self._rows else 0.0
            size = size or self._worth / self._unit
            self._root_weight.value = np.sqrt(weight / size) if self._rows else np.zeros(1)
            self._bill_weight.value = self._tariff / size
            self._last = self._require(self._solve("prox", price, size))
            self._prox_size = size * self._unit
            return np.array(self._residual.value * self._unit)[: self._rows]

    def multipliers(self) -> dict[str, Vector]:
        """The multipliers of the local model's `priced` constraints, at the last `prox`."""
        return {
            name: np.array(each.dual_value) * self._prox_size / size
            for name, (each, size) in self._priced.items()
        }

    def minimax(self, offset: Vector) -> tuple[float, Vector]:
        with CVXPY_LOCK:
            if "minimax" not in self._problems:
                level = cp.Variable()
                self._problems["minimax"] = self._problem(
                    level, [self._use + self._vector <= level]
                )
            self._last = self._require(self._solve("minimax", offset, self._unit))
            problem = self._problems["minimax"]
            return problem.value * self._unit, np.array(problem.constraints[-1].dual_value)

    def point(self) -> Point:
        return self._last

    def respond(self, price: Vector) -> Point | None:
        size = float(np.abs(price).max(initial=0)) or self._worth / self._unit
        return self._linear("respond", self._cost_weight * self._cost, price, size)

    def min_along(self, direction: Vector) -> float:
        point = self._extreme(direction)
        margin = PROOF_MARGIN * self._unit * np.abs(direction).max(initial=0)
        return -math.inf if point is None else float(direction @ point.use - margin)

    def mend(self, turn: Turn) -> Point | None:
        with CVXPY_LOCK, suppress(SolverError):
            coupling, total = self._scaled(turn.coupling), self._use + turn.others / self._unit
            overload = 0 * self._cost
            for sign, bound in ((1, coupling.upper), (-1, coupling.lower)):
                if (rows := np.flatnonzero(np.isfinite(bound))).size:
                    over = cp.pos(sign * (total[rows] - bound[rows]))
                    overload += turn.overload_price[rows] @ over
            if not self._found(self._problem(overload, [])):
                return None
            left = coupling.excess(total.value)
            left *= np.abs(left) > NEGLIGIBLE
            lower, upper = (
                coupling.lower + ROOM * left.clip(max=0),
                coupling.upper + ROOM * left.clip(0),
            )
            bill, bounds = billed(replace(coupling, lower=lower, upper=upper), total)
            billing = _dearest(turn.coupling) * self._unit / self._worth
            return self._found(self._problem((self._cost + billing * bill) / (1 + billing), bounds))
        return None

    def extent(self) -> tuple[Vector, Vector]:
        return np.full(self._rows, -np.inf), np.full(self._rows, np.inf)

    def unit(self) -> GeneratingUnit:
        raise SolverError("its model is not a single generator with a quadratic cost")

    def _scaled(self, coupling: Coupling) -> Coupling:
        """For our unit of use, and with a dearest price of 1."""
        unit, price = self._unit, _dearest(coupling) or 1.0
        powers = {key: getattr(coupling, key) / unit for key in ("lower", "upper", "paid_peak")}
        priced = ("buy", "sell", "overload_price", "peak_price")
        return replace(
            coupling, **powers, **{key: getattr(coupling, key) / price for key in priced}
        )

    def _extreme(self, direction: Vector) -> Point | None:
        # Keep the cost at weight 0, so that its variables get values within its domain.
        size = float(np.abs(direction).max(initial=0)) or 1.0
        return self._linear("extreme", 0 * self._cost, direction, size)

    def _linear(self, name: str, cost: Any, price: Vector, size: float) -> Point | None:
        with CVXPY_LOCK:
            if name not in self._problems:
                self._problems[name] = self._problem(cost + self._vector @ self._use, [])
            return self._solve(name, price, size)

    def _problem(self, objective: Any, more: list[Any]) -> Any:
        return cp.Problem(cp.Minimize(objective), [*self._limits, *more])

    def _solve(self, name: str, vector: Vector, size: float) -> Point | None:
        """The objective is divided by `size`, a price."""
        self._vector.value = vector / size if self._rows else np.zeros(1)
        self._cost_weight.value = self._worth / self._unit / size
        return self._found(self._problems[name])

    def _found(self, problem: Any) -> Point | None:
        if solve(problem, is_linear(problem), feasible=True) == cp.UNBOUNDED:
            return None
        details = NOTHING if self._details is None else np.array(self._details.value, float)
        with np.errstate(all="ignore"):
            use = np.array(self._use.value)[: self._rows] * self._unit
            return Point(float(self._cost.value) * self._worth, use, details)

    @staticmethod
    def _require(point: Point | None) -> Point:
        if point is None:
            raise SolverError("its cost has no minimum; give every variable bounds")
        return point


def _rescaling(model: LocalModel, cost: Any, use: Any) -> Rescaling | None:
    shown = [use] if model.details is None else [use, model.details]
    if not model.epigraphs:
        return rescaling_for(cost, model.constraints, shown)
    tops = {each.args[1].id: each.args[0] for each in model.epigraphs}
    rest = [each for each in model.constraints if all(each is not x for x in model.epigraphs)]
    free = [v for each in (*shown, *tops.values()) for v in each.variables() if v.id not in tops]
    if scaled := rescaling_for(cost, rest, free):
        scaled.variables |= {key: scaled.size(each) for key, each in tops.items()}
    return scaled


def _dearest(coupling: Coupling) -> float:
    """The largest price in its bill, or else that of an overload."""
    prices = np.append([coupling.buy, coupling.sell], coupling.peak_price * bool(coupling.peak))
    overload = coupling.overload_price if coupling.overload_price < math.inf else 0.0
    return float(np.abs(prices).max()) or overload
