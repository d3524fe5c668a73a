"""A linear program that grows by piecewise-linear terms, with two costs to minimise in order."""

import numpy as np

from peerwatt.protocol.problem import Turn, Vector
from peerwatt.scenarios.solving.backends import Region
from peerwatt.scenarios.solving.program import Indices, Mask, Program, Triplets

COST, UNTIDINESS = range(2)
# HiGHS solves no mixed-integer QP, so tangents stand in for squares: this many in all, and between
# these bounds for each square. They lie below it, so a lower bound stays one.
TANGENTS, FEWEST_TANGENTS, MOST_TANGENTS = 200, 6, 40
UNBOUNDED_REACH = 8.0  # typical uses; how far the tangents of an unbounded variable go
ROUNDING = 1e-9  # of a typical value; less is the solvers' noise


class Piecewise:
    """Its first variables are the program's. `unit` is a typical use, by which rows are scaled."""

    def __init__(self, program: Program, unit: float) -> None:
        self._program, self._unit = program, unit
        self._matrices, self._row_low = [program.A], [program.row_low]
        self._row_high = [program.row_high]
        self._low, self._high = program.low, program.high
        self.costs = np.array([program.q, 0 * program.q])

    @property
    def region(self) -> Region:
        matrix = self._matrices[0].above(*self._matrices[1:])
        matrix = matrix._replace(shape=(matrix.shape[0], self._low.size))
        rows = np.concatenate(self._row_low), np.concatenate(self._row_high)
        return Region(matrix, *rows, self._low, self._high)

    def add_linear(self, cost: int, linear: Vector) -> None:
        self.costs[cost, : linear.size] += linear

    def add_hinges(self, cost: int, matrix: Triplets, offset: Vector, price: Vector) -> None:
        """Σ price × max(matrix x + offset, 0), but for a constant."""
        if not price.any():
            return
        least, most = matrix.span(self._program.low, self._program.high)
        self.add_linear(cost, matrix.transposed_times(price * (least >= -offset)))
        if (bent := (least < -offset) & (most > -offset) & (price > 0)).any():
            columns = self._add_columns(cost, price[bent] * self._unit, 0.0)
            self._add_floors(matrix.select(bent), offset[bent], columns)

    def add_bounds(self, matrix: Triplets, offset: Vector) -> None:
        """matrix x + offset ≤ 0."""
        least, most = matrix.span(self._program.low, self._program.high)
        if (reached := (most > -offset) & (least < most)).any():
            self._add_rows(
                _times(matrix.select(reached), 1 / self._unit), -offset[reached] / self._unit
            )

    def add_squares(self) -> None:
        """The program's own."""
        program, curvature = self._program, self._program.curvature
        assert curvature is not None
        if not (squared := np.flatnonzero(curvature)).size:
            return
        count = int(np.clip(TANGENTS // squared.size, FEWEST_TANGENTS, MOST_TANGENTS))
        low, high = program.low[squared], program.high[squared]
        low = np.where(np.isfinite(low), low, np.minimum(high, 0) - UNBOUNDED_REACH)
        high = np.where(np.isfinite(high), high, np.maximum(low, 0) + UNBOUNDED_REACH)
        at = np.linspace(low, high, count).ravel()
        columns = self._add_columns(COST, curvature[squared], 0.0)
        shape = (at.size, program.q.size)
        slopes = Triplets(np.arange(at.size), np.tile(squared, count), at * self._unit, shape)
        self._add_floors(slopes, -(at**2) / 2 * self._unit, np.tile(columns, count))

    def add_turn(self, turn: Turn, use_now: Vector | None, spill: float) -> None:
        """The bill and the limits. `spill` is the untidiness of power that others must curtail."""
        coupling, use = turn.coupling, self._program.U
        rest = turn.others + self._program.use0
        self.add_linear(COST, use.transposed_times(turn.price + coupling.sell))
        self.add_hinges(COST, use, rest, coupling.buy - coupling.sell)
        if peak := coupling.peak:
            top: Mask = np.arange(coupling.size) < peak
            paid = coupling.paid_peak / self._unit
            level = self._add_columns(COST, np.array([coupling.peak_price * self._unit]), paid)
            self._add_floors(use.select(top), rest[top], level.repeat(peak))
        for sign, bound in ((1, coupling.upper), (-1, coupling.lower)):
            matrix, offset = _times(use, sign), sign * (rest - bound)
            if turn.spills and sign < 0:
                self.add_hinges(UNTIDINESS, matrix, offset, np.full(offset.size, spill))
                self.add_hinges(COST, matrix, offset, coupling.sell.clip(0))  # it is never sold
            elif turn.overload_price.size:
                self.add_hinges(COST, matrix, offset, turn.overload_price)
            else:
                assert use_now is not None
                self.add_bounds(matrix, np.minimum(offset, sign * (self._program.use0 - use_now)))

    def _add_columns(self, cost: int, price: Vector, low: float) -> Indices:
        columns = self._low.size + np.arange(price.size)
        self._low = np.append(self._low, np.full(price.size, low))
        self._high = np.append(self._high, np.full(price.size, np.inf))
        self.costs = np.hstack([self.costs, np.outer(np.arange(2) == cost, price)])
        return columns

    def _add_floors(self, matrix: Triplets, offset: Vector, columns: Indices) -> None:
        """Each row's variable is at least (matrix x + offset) / unit."""
        matrix, offset, count = _times(matrix, 1 / self._unit), offset / self._unit, offset.size
        rows, values = (
            np.append(matrix.row, np.arange(count)),
            np.append(matrix.value, [-1] * count),
        )
        shape = count, self._low.size
        self._add_rows(Triplets(rows, np.append(matrix.column, columns), values, shape), -offset)

    def _add_rows(self, matrix: Triplets, high: Vector) -> None:
        self._matrices.append(matrix)
        self._row_low.append(np.full(high.size, -np.inf))
        self._row_high.append(high)


def _times(matrix: Triplets, factor: float) -> Triplets:
    return matrix._replace(value=matrix.value * factor)


def typical(cost: Vector) -> float:
    """Overloads and penalties are far dearer than the rest, so this is a low quantile."""
    sizes = np.abs(cost[cost != 0])
    sizes = np.sort(sizes[sizes > ROUNDING * sizes.max(initial=0)])
    ranks = np.arange(sizes.size)  # `np.quantile` would take as long as a small LP
    return float(np.interp(ranks[-1] / 4, ranks, sizes)) if sizes.size else 1.0
