"""Any convex local problem, solved by cvxpy itself. Slow, but not limited to QPs and LPs."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import InfeasibleError, SolverError
from peerwatt.protocol.problem import (
    PROOF_MARGIN,
    GeneratingUnit,
    Point,
    Scales,
    Turn,
    Vector,
    Weight,
)
from peerwatt.scenarios.solving.fitting import Fitted, Reach, reach
from peerwatt.scenarios.solving.model import LocalModel, ModelTemplate, expression, in_cvxpy
from peerwatt.scenarios.solving.rescaling import Rescaling
from peerwatt.scenarios.solving.scaled_model import ScaledModel

NEGLIGIBLE = 1e-9  # of the model's own sizes; a smaller use or cost is the solver's noise
DISTINCT = 1e-6  # relative to the power; two closer points are too close to measure a slope

T = TypeVar("T")


class GeneralLocal:
    quick = False
    scales: Scales  # set by the caller only if needed, since `measure` runs the solver

    def __init__(self, template: ModelTemplate) -> None:
        with in_cvxpy("solve"):
            self._model = model = template.model()
            self._rows = 0 if model.use is None else model.use.size
            if (known := _reach(model)) is None:
                raise InfeasibleError(template.diagnose())
        self._known, self._power = known, template.power
        self._share: Coupling | None = None
        # Each kind of solve has its own scale: an extreme may be far from the plan.
        self._kinds: dict[str, Fitted[ScaledModel]] = {}

    def measure(self) -> Scales:
        wave = np.cos(np.arange(self._rows))
        tilts = [sign * (wave + part) for part in (0, 2) for sign in (1, -1)]
        points = [
            x for x in map(self._extreme, tilts) if x and math.isfinite(x.cost) and x.use.size
        ]
        power, price = max((np.abs(point.use).mean() for point in points), default=0.0), 0.0
        cheapest, near = self.respond(np.zeros(self._rows)), self._kinds["respond"].stated
        for point in points if cheapest else ():
            assert cheapest is not None
            apart, dearer = np.abs(point.use - cheapest.use).sum(), point.cost - cheapest.cost
            if apart > DISTINCT * power and dearer > NEGLIGIBLE * near.worth:
                price = max(price, dearer / apart)
        power = power if power > NEGLIGIBLE * near.unit else 0.0
        return Scales(self._power or power, price, price, 0.0, min(price, near.worth / near.unit))

    def set_share(self, share: Coupling, power: float) -> None:
        self._share = share
        self._kinds.pop("prox", None)

    def prox(self, shift: Vector, weight: Weight) -> Vector:
        self._last, residual = self._solve("prox", lambda model: model.prox(shift, weight))
        return residual

    def multipliers(self) -> dict[str, Vector]:
        """The multipliers of the local model's `priced` constraints, at the last `prox`."""
        return self._kinds["prox"].stated.multipliers()

    def minimax(self, offset: Vector) -> tuple[float, Vector]:
        self._last, level, weights = self._solve("minimax", lambda model: model.minimax(offset))
        return level, weights

    def point(self) -> Point:
        return self._last

    def respond(self, price: Vector) -> Point | None:
        with suppress(SolverError):  # then it gives no bound at this price
            return self._solve("respond", lambda model: model.respond(price))
        return None

    def min_along(self, direction: Vector) -> float:
        if (point := self._extreme(direction)) is None:
            return -math.inf
        size = self._kinds["extreme"].stated.unit * np.abs(direction).max(initial=0)
        return float(direction @ point.use - PROOF_MARGIN * size)

    def mend(self, turn: Turn) -> Point | None:
        with suppress(SolverError):
            return self._solve("mend", lambda model: model.mend(turn))
        return None

    def extent(self) -> tuple[Vector, Vector]:
        return np.full(self._rows, -np.inf), np.full(self._rows, np.inf)

    def unit(self) -> GeneratingUnit:
        raise SolverError("its model is not a single generator with a quadratic cost")

    def _extreme(self, direction: Vector) -> Point | None:
        with suppress(SolverError):
            return self._solve("extreme", lambda model: model.extreme(direction))
        return None

    def _solve(self, kind: str, run: Callable[[ScaledModel], T]) -> T:
        with in_cvxpy("solve"):
            if kind not in self._kinds:
                state = partial(ScaledModel, self._model, self._share)
                self._kinds[kind] = Fitted(self._known, state)
            return self._kinds[kind].solve(run)


def _reach(model: LocalModel) -> Reach | None:
    cost = expression(model.cost)
    shown: list[Any] = [expression(x) for x in (model.use, model.details) if x is not None]
    if not model.epigraphs:
        return reach(cost, model.constraints, shown)
    tops = {each.args[1].id: each.args[0] for each in model.epigraphs}
    rest = [each for each in model.constraints if all(each is not x for x in model.epigraphs)]
    free = [v for each in (*shown, *tops.values()) for v in each.variables() if v.id not in tops]
    known = reach(cost, rest, free)
    for sizes in filter(None, known or ()):
        sizes |= {key: Rescaling(sizes).size(each) for key, each in tops.items()}
    return known
