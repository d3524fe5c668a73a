"""A quadratic program as plain arrays, and its presolve."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from peerwatt.protocol.errors import InfeasibleError
from peerwatt.protocol.problem import Point, Vector

FEASIBILITY_TOLERANCE = 1e-9  # relative; bounds that cross by less are rounding, not infeasibility

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


class Triplets(NamedTuple):
    """A sparse matrix. At our sizes SciPy's checks would cost more than the arithmetic."""

    row: NDArray[np.intp]
    column: NDArray[np.intp]
    value: Vector
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any) -> "Triplets":
        matrix = matrix.tocsc()
        column = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
        kept = matrix.data != 0
        return cls(
            matrix.indices[kept].astype(np.intp), column[kept], matrix.data[kept], matrix.shape
        )

    def select(self, rows: Mask | None, columns: Mask | None = None) -> "Triplets":
        row, column, value, (height, width) = self
        if rows is not None and (height := int(np.count_nonzero(rows))) < rows.size:
            kept = rows[row]
            row, column, value = (rows.cumsum() - 1)[row[kept]], column[kept], value[kept]
        if columns is not None and (width := int(np.count_nonzero(columns))) < columns.size:
            kept = columns[column]
            row, column, value = row[kept], (columns.cumsum() - 1)[column[kept]], value[kept]
        return Triplets(row, column, value, (height, width))

    @classmethod
    def identity(cls, size: int) -> "Triplets":
        return cls(np.arange(size), np.arange(size), np.ones(size), (size, size))

    def above(self, *others: "Triplets") -> "Triplets":
        """All their rows, in one matrix that is as wide as the widest."""
        parts = (self, *others)
        starts = [0, *accumulate(part.shape[0] for part in parts)]
        return Triplets(
            np.concatenate([part.row + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.column for part in parts]),
            np.concatenate([part.value for part in parts]),
            (starts[-1], max(part.shape[1] for part in parts)),
        )

    def span(self, low: Vector, high: Vector) -> tuple[Vector, Vector]:
        """The least and the most of each row's product with an x within these bounds."""
        ends, rows = (self.value * low[self.column], self.value * high[self.column]), self.shape[0]
        return _summed(self.row, np.minimum(*ends), rows), _summed(
            self.row, np.maximum(*ends), rows
        )

    def scaled(self, rows: Vector, columns: Vector) -> "Triplets":
        value = self.value * rows[self.row] * columns[self.column]
        return Triplets(self.row, self.column, value, self.shape)

    def times(self, x: Vector) -> Vector:
        return _summed(self.row, self.value * x[self.column], self.shape[0])

    def transposed_times(self, y: Vector) -> Vector:
        return _summed(self.column, self.value * y[self.row], self.shape[1])

    def row_counts(self) -> NDArray[np.intp]:
        return np.bincount(self.row, minlength=self.shape[0])

    def dense(self) -> Vector:
        matrix = np.zeros(self.shape)
        matrix[self.row, self.column] = self.value
        return matrix

    def sparse(self) -> Any:
        return scipy.sparse.csc_matrix((self.value, (self.row, self.column)), shape=self.shape)


def _summed(places: Indices, values: Vector, size: int) -> Vector:
    # With no values at all, `bincount` would give whole numbers.
    return np.bincount(places, values, size).astype(float, copy=False)


@dataclass(frozen=True)
class Program:
    """min ½ xᵀP x + qᵀx + constant, with row_low ≤ A x ≤ row_high and low ≤ x ≤ high.

    use = U x + use0 and details = D x + details0.
    """

    P: Triplets
    q: Vector
    constant: float
    A: Triplets
    row_low: Vector
    row_high: Vector
    low: Vector
    high: Vector
    U: Triplets
    use0: Vector
    D: Triplets
    details0: Vector

    @property
    def curvature(self) -> Vector | None:
        """P's diagonal, or None if P is not diagonal."""
        return self.P.times(np.ones(self.q.size)) if (self.P.row == self.P.column).all() else None

    def cost(self, x: Vector) -> float:
        slope = self.q + self.P.times(x) / 2 if self.P.value.size else self.q
        return float(x @ slope) + self.constant

    def at(self, x: Vector) -> Point:
        x = np.minimum(np.maximum(x, self.low), self.high)
        cost = self.cost(x)
        if self.row_low.size and self._steepest:
            # A solver misses rows by a hair, which a very steep cost would turn into a gain.
            rows = self.A.times(x)
            missed = np.maximum(rows - self.row_high, self.row_low - rows).max()
            cost += self._steepest * max(float(missed), 0)
        return Point(cost, self.U.times(x) + self.use0, self.D.times(x) + self.details0)

    @cached_property
    def _steepest(self) -> float:
        return float(np.abs(self.q).max(initial=0))

    def showing_x(self) -> "Program":
        """With the variables after the details, so that a `Point` can be taken up again."""
        shown = self.D.above(Triplets.identity(self.q.size))
        return replace(self, D=shown, details0=np.pad(self.details0, (0, self.q.size)))

    def fixing(self, fixed: Mask, x: Vector) -> "Program":
        """With bounds that hold these variables at their values in x."""
        return replace(self, low=np.where(fixed, x, self.low), high=np.where(fixed, x, self.high))

    def presolved(self) -> "Program":
        """Rows with one entry become bounds, and variables that cannot move become constants.

        A car that stays 12 slots of 275 is left with 12 variables.
        """
        program = self._with_bounds()
        while (fixed := program.low >= program.high).any():
            program = program._without(fixed)._with_bounds()
        return program

    def _with_bounds(self) -> "Program":
        counts = self.A.row_counts()
        single = counts[self.A.row] == 1
        row, column, value = self.A.row[single], self.A.column[single], self.A.value[single]
        one, other = self.row_low[row] / value, self.row_high[row] / value
        low, high = self.low.copy(), self.high.copy()
        np.maximum.at(low, column, np.minimum(one, other))
        np.minimum.at(high, column, np.maximum(one, other))
        empty = counts == 0
        missed = np.concatenate([low - high, self.row_low[empty], -self.row_high[empty]])
        if missed.max(initial=0) > 0:
            numbers = np.concatenate([low, high, self.use0, [1.0]])
            if missed.max() > FEASIBILITY_TOLERANCE * np.abs(numbers[np.isfinite(numbers)]).max():
                raise InfeasibleError
        kept = counts > 1
        return replace(
            self,
            A=self.A.select(kept),
            row_low=self.row_low[kept],
            row_high=self.row_high[kept],
            low=low,
            high=high,
        )

    def _without(self, fixed: Mask) -> "Program":
        x, free = np.where(fixed, self.low, 0.0), ~fixed
        taken = self.A.times(x)
        return Program(
            P=self.P.select(free, free),
            q=(self.q + self.P.times(x))[free],
            constant=self.cost(x),
            A=self.A.select(None, free),
            row_low=self.row_low - taken,
            row_high=self.row_high - taken,
            low=self.low[free],
            high=self.high[free],
            U=self.U.select(None, free),
            use0=self.use0 + self.U.times(x),
            D=self.D.select(None, free),
            details0=self.details0 + self.D.times(x),
        )

    def equilibrated(self) -> "Program":
        """The same program with every variable and row in the unit of `use`.

        Degrees and kilowatt-hours are scaled by how much power moves them, so that one tolerance
        and one proximal weight suit them all.
        """
        rows, columns = self.A.shape
        largest = np.zeros(columns)
        np.maximum.at(largest, self.U.column, np.abs(self.U.value))
        inner = largest == 0
        log_column = -np.log(np.where(inner, 1.0, largest))
        row, column, entry = self.A.row, self.A.column, np.log(np.abs(self.A.value))
        if inner.any():
            per_row = self.A.row_counts()
            per_column = np.maximum(np.bincount(column, minlength=columns), 1)
            for _ in range(20):
                log_row = -np.bincount(row, entry + log_column[column], rows) / per_row
                balanced = -np.bincount(column, entry + log_row[row], columns) / per_column
                log_column = np.where(inner, balanced, log_column)
        by_column, by_row = np.exp(log_column), np.zeros(rows)
        np.maximum.at(by_row, row, np.abs(self.A.value) * by_column[column])
        return self.rescaled(1 / by_row, by_column)

    def rescaled(self, by_row: Vector, by_column: Vector) -> "Program":
        """In new variables x / by_column. Cost, use and details keep their units."""
        return replace(
            self,
            P=self.P.scaled(by_column, by_column),
            q=self.q * by_column,
            A=self.A.scaled(by_row, by_column),
            row_low=self.row_low * by_row,
            row_high=self.row_high * by_row,
            low=self.low / by_column,
            high=self.high / by_column,
            U=self.U.scaled(np.ones(self.use0.size), by_column),
            D=self.D.scaled(np.ones(self.details0.size), by_column),
        )
