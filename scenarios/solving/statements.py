"""What local and central problems share in cvxpy: the bill, and the choice of solver."""

import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.coupling import Coupling, Vector
from peerwatt.protocol.errors import SolverError
from peerwatt.scenarios.solving.backends import LP_OPTIONS


def solve(
    problem: Any, prefer_simplex: bool = False, feasible: bool = False, rough: bool = False
) -> str:
    """Returns optimal, infeasible or unbounded. `feasible` says that we know it to be.

    `rough` takes six digits if no solver gives more, so no bound may rest on such a solve.
    Solvers stall near there at the tip of a cone, as when a device with a cost of p^1.5 is off.
    """
    attempts: list[tuple[str, Any]] = [(cp.CLARABEL, _within(1e-10)), (cp.CLARABEL, {})]
    # These two can go on for ever on a badly scaled problem.
    attempts.append((cp.HIGHS, {"qp_iteration_limit": 5000}))
    attempts.append((cp.SCS, {"eps": 1e-9, "max_iters": 5000}))
    attempts.append((cp.CLARABEL, {"equilibrate_enable": False}))
    attempts += [(cp.CLARABEL, _within(1e-6))] * rough
    believed = (cp.OPTIMAL, cp.UNBOUNDED, *(() if feasible else [cp.INFEASIBLE]))
    for solver, options in [(cp.HIGHS, LP_OPTIONS)] * prefer_simplex + attempts:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # we read the status ourselves
                problem.solve(solver=solver, warm_start=False, **options)
        except (cp.SolverError, ValueError):  # HiGHS and SCS raise the second
            continue
        if problem.status in believed:
            return str(problem.status)
    raise SolverError(f"no solver could finish the problem (last status: {problem.status})")


def _within(tolerance: float) -> dict[str, float]:
    return dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)


def is_linear(problem: Any) -> bool:
    return bool(problem.is_qp() and problem.objective.expr.is_pwl())


def overload(coupling: Coupling, total: Any, price: Vector) -> Any:
    """What a total pays for passing the coupling's bounds, at this price by row."""
    return sum(
        price[rows] @ cp.pos(sign * (total[rows] - bound[rows]))
        for sign, bound in ((1, coupling.upper), (-1, coupling.lower))
        if (rows := np.flatnonzero(np.isfinite(bound))).size
    )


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
        return bill + overload(coupling, total, np.full(coupling.size, coupling.overload_price)), []
    ranged = coupling.lower < coupling.upper
    equal = np.flatnonzero(~ranged)
    below = np.flatnonzero(ranged & np.isfinite(coupling.lower))
    above = np.flatnonzero(ranged & np.isfinite(coupling.upper))
    bounds = [total[equal] == coupling.upper[equal]] if equal.size else []
    bounds += [total[below] >= coupling.lower[below]] if below.size else []
    bounds += [total[above] <= coupling.upper[above]] if above.size else []
    return bill, bounds
