"""Warm solvers for one fixed set of constraints, re-solved as the linear cost changes.

Each returns None for a solve that it did not finish, and the caller falls back to cvxpy.
"""

import math
from typing import Any, NamedTuple

import daqp
import highspy
import numpy as np
import piqp
import scipy.sparse

from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.solving.program import Indices, Program, Triplets

_EQUALITY = 5  # DAQP's code for it
_SNAP = 1e-9  # an interior-point solution this close to a bound is moved onto it
_FILL_TOLERANCE = 1e-9  # relative; an amount this far out of range is put down to rounding
LP_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
MILP_OPTIONS = {
    "presolve": "on",
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": 1e-8,
    "mip_heuristic_run_feasibility_jump": False,  # it takes longer than the rest of a car's search
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,  # with the one above, it halves a heater's search at little loss
}


class Region(NamedTuple):
    """row_low ≤ A x ≤ row_high and low ≤ x ≤ high, scaled so that the numbers are about 1."""

    A: Triplets
    row_low: Vector
    row_high: Vector
    low: Vector
    high: Vector

    def capped(self, linear: Vector, most: float) -> "Region":
        """With linear·x ≤ most."""
        used = np.flatnonzero(linear)
        row = Triplets(0 * used, used, linear[used], (1, linear.size))
        rows = np.append(self.row_low, -np.inf), np.append(self.row_high, most)
        return Region(self.A.above(row), *rows, self.low, self.high)


class DenseQp:
    """DAQP, an active-set solver: microseconds when the active set barely changes."""

    def __init__(self, region: Region, hessian: Vector) -> None:
        self._region, self._hessian = region, hessian
        self._model: Any = None

    def solve(self, linear: Vector) -> Vector | None:
        # A warm start can inherit a poor factorisation, so after a failure we retry from cold.
        for _ in range(2):
            if self._model is None and not self._set_up(linear):
                return None
            self._model.update(f=linear)
            x, value, flag, _ = self._model.solve()
            if flag == 1 and math.isfinite(value):  # DAQP can report NaN as optimal
                return x  # type: ignore[no-any-return]
            self._model = None
        return None

    def _set_up(self, linear: Vector) -> bool:
        region, model = self._region, daqp.Model()
        high = np.minimum(np.append(region.high, region.row_high), 1e30)
        low = np.maximum(np.append(region.low, region.row_low), -1e30)
        sense = np.where(low == high, _EQUALITY, 0).astype(np.intc)
        # DAQP keeps pointers to these arrays.
        self._arrays = (self._hessian, linear.copy(), region.A.dense(), high, low, sense)
        if model.setup(*self._arrays)[0] < 0:
            return False
        model.settings = {"primal_tol": 1e-9, "iter_limit": 10000}
        self._model = model
        return True


class SparseQp:
    """PIQP, an interior-point solver: its time grows with the nonzeros, not with their square."""

    def __init__(self, region: Region, hessian: Any) -> None:
        self._region = region
        self._solver = solver = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = 1e-10
        settings.eps_rel = settings.eps_duality_gap_rel = 1e-11
        equal = region.row_low == region.row_high
        solver.setup(
            scipy.sparse.csc_matrix(hessian),
            np.zeros(region.low.size),
            region.A.select(equal).sparse(),
            region.row_high[equal],
            region.A.select(~equal).sparse(),
            region.row_low[~equal],
            region.row_high[~equal],
            region.low,
            region.high,
        )

    def solve(self, linear: Vector) -> Vector | None:
        self._solver.update(c=linear)
        if self._solver.solve() != piqp.PIQP_SOLVED:
            return None
        # Snap to the bounds: PIQP stops just short of them, which matters if the cost is steep.
        x, low, high = self._solver.result.x, self._region.low, self._region.high
        return np.where(x - low < _SNAP, low, np.where(high - x < _SNAP, high, x))


class Lp:
    """HiGHS's simplex, which starts from the last basis."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self._highs = highs = highspy.Highs()
        for option, value in (
            ("output_flag", False),
            ("threads", 1),
            ("presolve", "off"),
            *LP_OPTIONS.items(),
        ):
            highs.setOptionValue(option, value)
        matrix, (rows, columns) = region.A, region.A.shape
        self._columns = np.arange(columns, dtype=np.int32)
        order = np.argsort(matrix.row, kind="stable")
        starts = np.searchsorted(matrix.row[order], np.arange(rows)).astype(np.int32)
        entries = matrix.column[order].astype(np.int32), matrix.value[order]
        highs.addVars(columns, region.low, region.high)
        highs.addRows(rows, region.row_low, region.row_high, order.size, starts, *entries)

    def limit_first_rows(self, high: Vector) -> None:
        rows = np.arange(high.size, dtype=np.int32)
        self._highs.changeRowsBounds(high.size, rows, np.full(high.size, -np.inf), high)

    def solve(self, linear: Vector) -> Vector | None:
        assert linear.size == self._columns.size  # highspy does not check
        self._highs.changeColsCost(linear.size, self._columns, linear)
        if self._run() != highspy.HighsModelStatus.kOptimal:
            return None
        return np.array(self._highs.getSolution().col_value)

    def doubt(self, x: Vector) -> float:
        """How much less than `x`, the last solution, the true minimum may cost.

        The simplex stops while tiny reduced costs are left, and a wide bound multiplies them.
        """
        region, reduced = self._region, np.array(self._highs.getSolution().col_dual)
        room = np.where(reduced > 0, x - region.low, region.high - x)
        return float(np.abs(reduced) @ np.where(np.isfinite(room), room, np.abs(x) + 1).clip(0))

    def multipliers(self) -> Vector:
        return -np.array(self._highs.getSolution().row_dual)

    def cap(self, linear: Vector, most: float) -> None:
        """From now on, linear·x ≤ most."""
        used = np.flatnonzero(linear).astype(np.int32)
        self._highs.addRow(-np.inf, most, used.size, used, linear[used])

    def set_bounds(self, columns: Indices, low: Vector, high: Vector) -> None:
        self._highs.changeColsBounds(columns.size, columns.astype(np.int32), low, high)

    def _run(self) -> Any:
        if self._highs.run() == highspy.HighsStatus.kError:
            # Other code ran HiGHS on this thread with more workers; that count cannot change now.
            self._highs.setOptionValue("threads", 0)
            self._highs.run()
        return self._highs.getModelStatus()


class Search(NamedTuple):
    x: Vector | None  # the best solution found
    bound: float  # no solution costs less; infinite if there is none


class Milp(Lp):
    """HiGHS's branch and cut. Its limit is on nodes, not on time, so that runs repeat."""

    def __init__(self, region: Region, integer: Indices) -> None:
        super().__init__(region)
        self._integer = integer.astype(np.int32)
        whole = np.full(integer.size, highspy.HighsVarType.kInteger.value, np.uint8)
        self._highs.changeColsIntegrality(integer.size, self._integer, whole)
        for option, value in MILP_OPTIONS.items():
            self._highs.setOptionValue(option, value)

    def search(self, linear: Vector, start: Vector | None, nodes: int, gap: float) -> Search:
        """`start` has values for the integer variables. `gap` is in units of the cost."""
        highs = self._highs
        highs.setOptionValue("mip_max_nodes", nodes)
        highs.setOptionValue("mip_abs_gap", gap)
        highs.changeColsCost(linear.size, self._columns, linear)
        if start is not None:
            highs.setSolution(start.size, self._integer, start)
        if self._run() == highspy.HighsModelStatus.kInfeasible:
            return Search(None, math.inf)
        info = highs.getInfo()
        if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible.value:
            return Search(None, -math.inf)
        return Search(np.array(highs.getSolution().col_value), info.mip_dual_bound)


class Knapsack:
    """An LP with one row of positive entries, such as a car's: fill the cheapest slots first.

    This avoids a simplex solver for each car, which would take most of the car's memory.
    """

    def __init__(self, program: Program, weights: Vector) -> None:
        self._program, self._weights = program, weights
        self._spans = (program.high - program.low) * weights
        self._least = weights.dot(program.low)

    @classmethod
    def of(cls, program: Program) -> "Knapsack | None":
        if program.row_low.size != 1 or not np.isfinite(program.high - program.low).all():
            return None
        weights = program.A.transposed_times(np.ones(1))
        return cls(program, weights) if weights.min() > 0 else None

    def solve(self, linear: Vector) -> Vector | None:
        program, weights, least = self._program, self._weights, self._least
        order = (linear / weights).argsort()
        spans = self._spans[order]
        gainful = least + spans[: np.count_nonzero(linear < 0)].sum()
        amount = min(max(gainful, program.row_low[0]), program.row_high[0]) - least
        ends = spans.cumsum()
        if not -_FILL_TOLERANCE * ends[-1] <= amount <= (1 + _FILL_TOLERANCE) * ends[-1]:
            return None
        x = program.low.copy()
        x[order] += np.minimum(np.maximum(amount - ends + spans, 0), spans) / weights[order]
        return x
