"""The solvers of a turn, for `solver = "cvxpy"`: the same programs, through `Problem.solve`."""

import math
import warnings
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.solving.backends import LP_OPTIONS, MILP_OPTIONS, Region, Search
from peerwatt.scenarios.solving.model import CVXPY_LOCK
from peerwatt.scenarios.solving.program import Indices


class CheckingLp:
    def __init__(self, region: Region) -> None:
        self._region = region._replace(low=region.low.copy(), high=region.high.copy())

    def solve(self, linear: Vector) -> Vector | None:
        problem, x = self._solved(linear, np.zeros(0, np.intp), LP_OPTIONS)
        return x if problem.status == cp.OPTIMAL else None

    def cap(self, linear: Vector, most: float) -> None:
        self._region = self._region.capped(linear, most)

    def set_bounds(self, columns: Indices, low: Vector, high: Vector) -> None:
        self._region.low[columns], self._region.high[columns] = low, high

    def _solved(self, linear: Vector, integer: Indices, options: dict[str, Any]) -> tuple[Any, Any]:
        region = self._region
        with CVXPY_LOCK, warnings.catch_warnings(action="ignore"):  # we read the status ourselves
            x = cp.Variable(linear.size, bounds=[region.low, region.high])
            limits = [x[integer] == cp.Variable(integer.size, integer=True)] if integer.size else []
            for sign, bound in ((1, region.row_high), (-1, region.row_low)):
                if (rows := np.isfinite(bound)).any():
                    limits.append(sign * region.A.select(rows).sparse() @ x <= sign * bound[rows])
            problem = cp.Problem(cp.Minimize(linear @ x), limits)
            with suppress(cp.SolverError):
                problem.solve(cp.HIGHS, **options)
            return problem, x.value


class CheckingMilp(CheckingLp):
    def __init__(self, region: Region, integer: Indices) -> None:
        super().__init__(region)
        self._integer = integer

    def search(self, linear: Vector, start: Vector | None, nodes: int, gap: float) -> Search:
        """cvxpy takes no `start`."""
        options = MILP_OPTIONS | {"mip_max_nodes": nodes, "mip_abs_gap": gap}
        problem, x = self._solved(linear, self._integer, options)
        if problem.status == cp.INFEASIBLE:
            return Search(None, math.inf)
        info = problem.solver_stats and problem.solver_stats.extra_stats
        if x is None or not math.isfinite(info.objective_function_value):
            return Search(None, -math.inf)
        return Search(x, info.mip_dual_bound)
