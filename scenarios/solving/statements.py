"""Stating and solving problems in cvxpy, whatever the size of their numbers."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import SolverError
from peerwatt.scenarios.solving.backends import LP_OPTIONS
from peerwatt.scenarios.solving.model import joined
from peerwatt.scenarios.solving.rescaling import Rescaling

GUESSES = (1.0, 1e3, 1e6, 1e9, 1e-3)  # of the variables' size, until a solver can tell it
NEGLIGIBLE = 1e-7  # of the largest variable; a smaller one is the solver's noise


def solve(problem: Any, prefer_simplex: bool = False, feasible: bool = False) -> str:
    """Returns optimal, infeasible or unbounded. `feasible` says that we know it to be."""
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    attempts = [(cp.CLARABEL, tight), (cp.CLARABEL, {}), (cp.HIGHS, {}), (cp.SCS, {"eps": 1e-9})]
    believed = (cp.OPTIMAL, cp.UNBOUNDED, *(() if feasible else [cp.INFEASIBLE]))
    for solver, options in [(cp.HIGHS, LP_OPTIONS)] * prefer_simplex + attempts:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # we read the status ourselves
                problem.solve(solver=solver, warm_start=False, **options)
        except cp.SolverError:
            continue
        if problem.status in believed:
            return str(problem.status)
    raise SolverError(f"no solver could finish the problem (last status: {problem.status})")


def is_linear(problem: Any) -> bool:
    return bool(problem.is_qp() and problem.objective.expr.is_pwl())


def rescaling_for(cost: Any, constraints: Sequence[Any], others: Sequence[Any]) -> Rescaling | None:
    """From two far-apart solutions of the constraints. None if they have none.

    `others` are further expressions. It is their extremes that are sought, or else the cost's.
    """
    stated = [cost, *constraints, *others]
    variables = list({v.id: v for each in stated for v in each.variables()}.values())
    domain, denied = [each for each in cost.domain if each.is_dcp()], 0
    for guess in GUESSES:
        rough = Rescaling({each.id: guess for each in variables})
        limits = [rough.constraint(each)[0] for each in [*constraints, *domain]]
        try:
            seen = _extremes(rough, variables, limits, cost, others)
        except SolverError:
            continue
        if seen is None:
            denied += 1
            continue
        sizes = np.where(
            seen > NEGLIGIBLE * seen.max(initial=0), seen, seen.max(initial=0) or guess
        )
        return Rescaling({each.id: size for each, size in zip(variables, sizes, strict=True)})
    if denied:
        return None
    raise SolverError("no solver could find a point that keeps its constraints")


def _extremes(
    rough: Rescaling, variables: list[Any], limits: list[Any], cost: Any, others: Sequence[Any]
) -> Any:
    """The largest that each variable was, or None if the limits contradict each other."""
    seen, found = np.zeros(len(variables)), 0
    tilt = sum(
        np.cos(np.arange(each.size)) @ joined([rough.expression(each)]) / rough.size(each)
        for each in others
    )
    for goal in (tilt, -tilt, rough.expression(cost) / rough.size(cost)):
        if found < 2:
            problem = cp.Problem(cp.Minimize(goal), limits)
            if (status := solve(problem, is_linear(problem))) == cp.INFEASIBLE:
                return None
            if status == cp.OPTIMAL:
                values = [rough.expression(each).value for each in variables]
                sizes = [0.0 if each is None else np.abs(each).max() for each in values]
                seen, found = np.maximum(seen, sizes), found + 1
    return seen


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
