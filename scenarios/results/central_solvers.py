"""Solving the central problem through cvxpy, with on/off decisions or without."""

import math
import time
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import SolverError
from peerwatt.scenarios.solving.convexity import is_integer
from peerwatt.scenarios.solving.statements import is_linear, solve

SEARCH_GAP = 1e-6  # relative; a search ends this near its bound
NO_MINIMUM = "the central problem has no minimum; give every variable bounds"


class Central(NamedTuple):
    objective: float | None  # of the best plan found
    bound: float  # no plan is cheaper; infinite if there is none
    unfinished: bool = False  # the search ended before it had a proof

    @classmethod
    def exactly(cls, optimum: float | None) -> "Central":
        return cls(optimum, math.inf if optimum is None else optimum)


def solve_convex(problem: Any) -> float | None:
    status = solve(problem, is_linear(problem))
    if status == cp.UNBOUNDED:
        raise SolverError(NO_MINIMUM)
    if status != cp.OPTIMAL:
        return None
    # cvxpy evaluates the cost at the solution, which may lie just outside the cost's domain.
    return float(problem.value if np.isfinite(problem.value) else problem.solution.opt_val)


def solve_mixed(problem: Any, seconds: float) -> Central:
    """Each integer variable must stand alone on the right of one equality.

    HiGHS takes no squares here, so they are replaced by their tangents at the plans found so far.
    That gives a bound, and a convex solve with the switches fixed gives each plan's true cost.
    """
    ends, squares = time.monotonic() + seconds, list[tuple[Any, Any]]()
    objective = cp.Minimize(_without_squares(problem.objective.expr, squares))
    if not squares:
        return _highs(problem, seconds)
    switches = [each for each in problem.constraints if any(map(is_integer, each.variables()))]
    convex = [each for each in problem.constraints if not any(map(is_integer, each.variables()))]
    if solve_convex(cp.Problem(problem.objective, convex)) is None:
        return Central.exactly(None)
    best, bound, cuts = math.inf, -math.inf, list(problem.constraints)
    while (left := ends - time.monotonic()) > 0:
        cuts += [t >= cp.multiply(x.value, 2 * x - x.value) for t, x in squares]
        found = _highs(cp.Problem(objective, cuts), left)
        bound = max(bound, found.bound)
        if found.objective is None:
            break
        held = [each.args[0] == np.round(each.args[1].value) for each in switches]
        if (cost := solve_convex(cp.Problem(problem.objective, convex + held))) is None:
            break
        best = min(best, cost)
        if best - bound <= 2 * SEARCH_GAP * abs(best):
            return Central(best, bound)
    return Central(best if best < math.inf else None, bound, bound < math.inf)


def _highs(problem: Any, seconds: float) -> Central:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # we read the status ourselves
            problem.solve(cp.HIGHS, time_limit=seconds, mip_rel_gap=SEARCH_GAP)
    except cp.SolverError:  # as for a cone, which it cannot take
        return Central(None, -math.inf, True)
    if problem.status == cp.INFEASIBLE:
        return Central.exactly(None)
    if problem.status in (cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED):
        if problem.objective.expr.is_constant():
            return Central.exactly(None)
        # HiGHS may not know which it is. Without a cost, only a problem with no plan fails.
        costless = _highs(cp.Problem(cp.Minimize(0), problem.constraints), seconds)
        if costless.objective is None:
            return costless
        raise SolverError(NO_MINIMUM)
    info = problem.solver_stats.extra_stats
    if not math.isfinite(info.objective_function_value):
        return Central(None, -math.inf, True)
    bound = problem.value - info.objective_function_value + info.mip_dual_bound
    return Central(float(problem.value), float(bound), problem.status != cp.OPTIMAL)


def _without_squares(cost: Any, squares: list[tuple[Any, Any]]) -> Any:
    """With a new variable in place of each square. `squares` gets it, and what was squared."""
    if cost.is_pwl():
        return cost
    summed = isinstance(cost, cp.quad_over_lin) and cost.is_scalar()
    is_power = isinstance(cost, type(cp.square(0)))  # cvxpy calls the Huber function quadratic too
    if not (cost.is_quadratic() and (summed or is_power) and cost.args[0].is_affine()):
        return cost.copy([_without_squares(each, squares) for each in cost.args])
    square = cp.Variable(cost.args[0].shape, nonneg=True)
    squares.append((square, cost.args[0]))
    return cp.sum(square) / cost.args[1] if summed else square
