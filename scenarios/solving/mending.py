"""An agent's solve in a repair: first the least overload, and then the least cost.

Two solves keep that order exactly. One price for an overload would have to be above all costs, and
the solvers cannot resolve the rest beside it.
"""

from dataclasses import replace

import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.problem import NOTHING, Point, Turn
from peerwatt.scenarios.solving.backends import Lp, SparseQp
from peerwatt.scenarios.solving.piecewise import COST, Piecewise, typical
from peerwatt.scenarios.solving.program import Program


def mended(program: Program, unit: float, turn: Turn) -> Point | None:
    """`unit` is a typical use. None if a solver failed."""
    count = program.q.size
    if not count:
        return None
    scaled = program.rescaled(np.full(program.row_low.size, 1 / unit), np.full(count, unit))
    problem = Piecewise(replace(scaled, q=0 * scaled.q), unit)
    limits = Coupling.between(turn.coupling.lower, turn.coupling.upper)
    problem.add_turn(turn._replace(coupling=limits), None, 0.0)
    if (x := Lp(problem.region).solve(problem.costs[COST] / unit)) is None:
        return None

    problem = Piecewise(scaled, unit)
    problem.add_turn(turn._replace(overload_price=NOTHING), scaled.at(x[:count]).use, 0.0)
    cost, square = problem.costs[COST], scaled.P
    size = typical(np.append(cost, square.value))
    if square.value.size:
        hessian = square._replace(shape=(cost.size, cost.size)).sparse() / size
        x = SparseQp(problem.region, hessian).solve(cost / size)
    else:
        x = Lp(problem.region).solve(cost / size)
    return None if x is None else scaled.at(x[:count])
