"""Keeping a cvxpy problem scaled to its solutions.

Bounds say little of where a solution lies, since they may be loose or missing. So a problem is
first solved as it is stated. If a variable comes out far from the size that was assumed, the
problem is restated for that size, and solved again.

Sizes never fall below a `floor`, since a variable that is 0 comes out as noise. That floor is 1,
unless the constraints hold all variables below it.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import SolverError
from peerwatt.scenarios.solving.model import joined
from peerwatt.scenarios.solving.rescaling import Rescaling, can_rescale
from peerwatt.scenarios.solving.statements import is_linear, solve

GUESSES = (1.0, 1e3, 1e6, 1e9)  # of the variables' size, until a solver can tell it
NEGLIGIBLE = 1e-7  # a smaller variable is the solver's noise
FAR_OFF, TRIES = 30.0, 5

S = TypeVar("S")
T = TypeVar("T")
Sized = dict[int, float]  # by the id of a variable


class Reach(NamedTuple):
    """What a model's constraints say of its variables' sizes."""

    floor: Sized | None  # None for a model that cannot be rescaled
    far: Sized | None = None  # at two far-apart points, if it is bounded that way


def reach(cost: Any, constraints: Sequence[Any], tilted: Sequence[Any]) -> Reach | None:
    """None if the constraints contradict each other. The points are extremes of `tilted`."""
    stated = [cost, *constraints, *tilted]
    if not can_rescale(stated):
        problem = cp.Problem(cp.Minimize(0 * cost), list(constraints))
        return None if solve(problem) == cp.INFEASIBLE else Reach(None)
    ids = {variable.id for each in stated for variable in each.variables()}
    limits, denied = [*constraints, *(each for each in cost.domain if each.is_dcp())], False
    for guess in GUESSES:
        try:
            status, far = _extremes(Rescaling(dict.fromkeys(ids, guess)), limits, tilted)
        except SolverError:
            continue
        if status == cp.INFEASIBLE:
            denied = True
            continue
        most = max(far.values(), default=0.0) if status == cp.OPTIMAL else 0.0
        floor = min(most, 1.0) if most > NEGLIGIBLE else 1.0
        widest = {key: max(far.get(key, 0.0), floor) for key in ids}
        return Reach(dict.fromkeys(ids, floor), widest if status == cp.OPTIMAL else None)
    return None if denied else Reach(dict.fromkeys(ids, 1.0))


def _extremes(rough: Rescaling, limits: list[Any], tilted: Sequence[Any]) -> tuple[str, Sized]:
    far: Sized = {}
    limits = [rough.constraint(each)[0] for each in limits]
    parts = [joined([rough.expression(each)]) / rough.size(each) for each in tilted]
    tilt = sum(np.cos(np.arange(each.size)) @ each for each in parts)
    for goal in (tilt, -tilt):
        problem = cp.Problem(cp.Minimize(goal), limits)
        if (status := solve(problem, is_linear(problem))) != cp.OPTIMAL:
            break
        far = {key: max(size, far.get(key, 0.0)) for key, size in rough.found().items()}
    return status, far


class Fitted(Generic[S]):
    def __init__(self, known: Reach, state: Callable[[Rescaling], S]) -> None:
        """`state` states the problem under a rescaling."""
        self._known, self._state = known, state
        self._restate(known.floor)

    def solve(self, run: Callable[[S], T]) -> T:
        """`run` solves what is stated, or raises SolverError."""
        floor, last = self._known.floor, TRIES - 1
        for number in range(TRIES):
            try:
                result, failure = run(self.stated), None
            except SolverError as error:
                failure = error
            if floor is None or number == last:
                break
            sizes, found = self.scaled.variables or {}, self.scaled.found()
            wanted = {key: max(size, floor[key]) for key, size in found.items()}
            if any(not 1 / FAR_OFF < size / sizes[key] < FAR_OFF for key, size in wanted.items()):
                self._restate(sizes | wanted)
            elif failure:
                self._restate({key: size * GUESSES[1] for key, size in sizes.items()})
            elif result is None and self._known.far and sizes != self._known.far:
                self._restate(self._known.far)  # a far bound can pass for none
            else:
                break
        if failure:
            self._restate(floor)
            raise failure
        return result

    def _restate(self, sizes: Sized | None) -> None:
        self.scaled = Rescaling(sizes)
        self.stated = self._state(self.scaled)


def minimum(cost: Any, constraints: Sequence[Any], known: Reach) -> tuple[float | None, Rescaling]:
    """The least cost of a feasible problem, or None if it has none. And the rescaling that fits."""

    def state(scaled: Rescaling) -> tuple[Any, float]:
        size, limits = scaled.size(cost), [scaled.constraint(each)[0] for each in constraints]
        return cp.Problem(cp.Minimize(scaled.expression(cost) / size), limits), size

    def run(stated: tuple[Any, float]) -> float | None:
        problem, size = stated
        bounded = solve(problem, is_linear(problem), feasible=True) == cp.OPTIMAL
        return float(problem.value) * size if bounded else None

    fitted = Fitted(known, state)
    return fitted.solve(run), fitted.scaled
