"""The hot path: argmin cost + bill(u) + weight/2 ‖use − u + shift‖², solved in every round."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.problem import Vector, Weight
from peerwatt.scenarios.solving.backends import DenseQp, Region, SparseQp
from peerwatt.scenarios.solving.program import Mask, Program, Triplets

# The weight of a proximal term around the last solution, relative to the penalty. It makes the
# Hessian positive definite, as DAQP needs, and the term vanishes at the fixed point.
PROXIMAL = 1e-4
MAX_DENSE = 160  # variables; beyond this the sparse solver is faster


class Prox:
    """The variables are the program's and then the share's, all divided by `unit`.

    Rows that the program cannot influence need no solver: there u has a closed form.
    """

    def __init__(self, program: Program, share: Coupling, unit: float) -> None:
        self._unit, self._own = unit, program.q.size
        size = program.use0.size
        share = share.padded(size)
        live = program.U.row_counts() > 0
        live[: share.peak] = True
        self._live = live if not live.all() else None
        self._share, self._use0 = share, program.use0

        rows, columns, signs, cost, low, high = _share_variables(share, live)
        count = self._own + cost.size
        self._linear = np.append(program.q, cost) / unit
        self._residual = Triplets(
            np.append(program.U.row, rows),
            np.append(program.U.column, columns + self._own),
            np.append(program.U.value, signs),
            (size, count),
        ).select(live)
        self._square = program.P._replace(shape=(count, count))
        self._region = Region(
            program.A._replace(shape=(program.A.shape[0], count)),
            program.row_low / unit,
            program.row_high / unit,
            np.append(program.low, low) / unit,
            np.append(program.high, high) / unit,
        )
        self._pull = 0.0 if self._definite() else PROXIMAL
        self._dense = count <= MAX_DENSE
        matrix = self._residual.dense() if self._dense else self._residual.sparse()
        self._forward, self._transposed = matrix * unit, matrix.T / unit
        self._back, self._relative = self._transposed, np.ones(np.count_nonzero(live))
        self._live_use0 = program.use0[live]
        self._x = np.clip(np.zeros(count), self._region.low, self._region.high)
        self._solver: DenseQp | SparseQp | None = None
        self._weight: Weight | None = None

    @property
    def x(self) -> Vector:
        return self._x[: self._own] * self._unit

    def solve(self, shift: Vector, weight: Weight) -> Vector | None:
        """The residual, or None if the solver failed."""
        if weight is not self._weight:
            self._reweigh(weight)
        live = self._live
        if self._solver:
            linear = self._back.dot(shift if live is None else shift[live])
            linear += self._base
            linear -= self._pull * self._x
            x = self._solver.solve(linear)
            if x is None:
                return None
            self._x = x
        moving: Vector = self._forward.dot(self._x) + self._live_use0
        if live is None:
            return moving
        share, wanted = self._share, self._use0 + shift
        u = np.maximum(wanted - share.buy / weight, 0) + np.minimum(wanted - share.sell / weight, 0)
        allowed = np.minimum(np.maximum(u, share.lower), share.upper)
        if share.overload_price < np.inf:
            pull = share.overload_price / weight
            allowed = np.clip(allowed, u - pull, u + pull)
        residual: Vector = self._use0 - allowed
        residual[live] = moving
        return residual

    def _reweigh(self, given: Weight) -> None:
        """The objective is divided by the typical weight, so an LP's Hessian seldom changes."""
        self._weight, relative = given, np.ones(self._relative.size)
        if isinstance(given, np.ndarray):
            given = given if self._live is None else given[self._live]
            weight = float(np.exp(np.log(given).mean())) if given.size else 1.0
            relative = given / weight
        else:
            weight = given
        if changed := not np.array_equal(relative, self._relative):
            back, self._relative = self._transposed, relative
            self._back = (
                np.multiply(back, relative, order="C")
                if self._dense
                else back @ scipy.sparse.diags(relative)
            )
        self._base = self._linear / weight + self._back @ self._live_use0
        count = self._x.size
        if not count or (self._solver and not (changed or self._square.value.size)):
            return
        gram = self._back @ self._forward
        if self._dense:
            gram[self._square.row, self._square.column] += self._square.value / weight
            gram.flat[:: count + 1] += self._pull
            self._solver = DenseQp(self._region, gram)
        else:
            identity = scipy.sparse.identity(count)
            hessian = gram + self._square.sparse() / weight + self._pull * identity
            self._solver = SparseQp(self._region, hessian)

    def _definite(self) -> bool:
        """Whether each variable is alone in some residual row, making the Hessian definite."""
        residual = self._residual
        alone = residual.row_counts()[residual.row] == 1
        return bool(np.bincount(residual.column[alone], minlength=residual.shape[1]).all())


def _share_variables(share: Coupling, live: Mask) -> tuple[NDArray[Any], ...]:
    """The share's variables: their residual entries (rows, columns, signs), costs and bounds.

    A row with one price has one variable. A row with two has one for buying and one for selling.
    For a peak, u = level − slack with one level for all rows.
    """
    priced = live & ((share.lower != 0) | (share.upper != 0))
    priced[: share.peak] = False
    kinked = priced & (share.sell < share.buy) & (share.lower < 0) & (share.upper > 0)
    first, second, peak = np.flatnonzero(priced), np.flatnonzero(kinked), np.arange(share.peak)
    level = np.ones(min(share.peak, 1))
    rows = np.concatenate([first, second, peak, peak])
    count = first.size + second.size + peak.size
    columns = np.append(np.arange(count), np.full(peak.size, count))
    signs = np.full(rows.size, -1.0)
    signs[count - peak.size : count] = 1.0
    price = np.where(share.upper > 0, share.buy, share.sell)
    cost = np.concatenate([price[first], share.sell[second], 0 * peak, share.peak_price * level])
    low = [np.where(kinked, 0, share.lower)[first], share.lower[second], 0 * peak]
    low.append(share.paid_peak * level)
    high = [share.upper[first], 0 * second, np.full(peak.size + level.size, np.inf)]
    if share.overload_price < np.inf:  # one more variable for each bound, which goes past it
        for sign, bound in ((1.0, share.upper), (-1.0, share.lower)):
            past = np.flatnonzero(live & np.isfinite(bound))
            rows, signs = np.append(rows, past), np.append(signs, np.full(past.size, -sign))
            columns = np.append(columns, cost.size + np.arange(past.size))
            slope = np.where(bound > 0 if sign < 0 else bound >= 0, share.buy, share.sell)[past]
            cost = np.append(cost, share.overload_price + sign * slope)
            low.append(np.zeros(past.size))
            high.append(np.full(past.size, np.inf))
    return rows, columns, signs, cost, np.concatenate(low), np.concatenate(high)
