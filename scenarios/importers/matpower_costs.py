"""A row of MATPOWER's `gencost` as the cost keys of a `generator`."""

from itertools import pairwise

import numpy as np
from numpy.polynomial import Polynomial

from peerwatt.scenarios.files.checking import LARGEST_NUMBER, Document
from peerwatt.scenarios.importers.costs import CostPoint, convex_hull, cost_keys, excess_over
from peerwatt.scenarios.importers.imported import tidy
from peerwatt.scenarios.importers.matlab_arithmetic import Matrix
from peerwatt.scenarios.importers.matpower_file import CaseFile

_PIECEWISE, _POLYNOMIAL = 1, 2
_SEGMENTS = 64  # for a polynomial above the second degree
_HIGHEST_DEGREE = 10
_ROUNDING = 1e-3  # a cost curve this close to convex is taken to be convex but for rounding
_NOISE = 1e-7  # a curve this close to convex is made convex without a note


def generator_cost(case: CaseFile, costs: Matrix, row: int, low: float, high: float) -> Document:
    """The cost for outputs from `low` to `high`. If `low` < 0, it is shifted to start at 0."""
    model, count = float(costs[row, 0]), float(costs[row, 3])
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise case.error("gencost", row, f"the model is {model:g}; 1 is piecewise, 2 polynomial")
    numbers = count * (2 if model == _PIECEWISE else 1)
    if not 0 <= numbers <= costs.shape[1] - 4 or count != int(count):
        raise case.error("gencost", row, f"it announces {count:g} terms, and does not hold them")
    values = costs[row, 4 : 4 + int(numbers)]
    if not (np.abs(values) < LARGEST_NUMBER).all():
        raise case.error("gencost", row, "a cost is not a finite number of a usable size")
    shift = min(low, 0.0)
    if model == _PIECEWISE:
        points = [(tidy(output - shift), cost) for output, cost in values.reshape(-1, 2).tolist()]
        return _piecewise(case, row, points)
    curve = Polynomial(values[::-1] if values.size else [0.0]).trim()
    if curve.degree() > _HIGHEST_DEGREE:
        raise case.error("gencost", row, f"the polynomial's degree is above {_HIGHEST_DEGREE}")
    if curve.degree() > 2:
        case.notes.append(
            f"the cost of generator {row + 1} is of degree {curve.degree()}; "
            f"written as {_SEGMENTS} straight segments"
        )
        outputs = np.unique(np.linspace(low, high, _SEGMENTS + 1))
        sampled = {tidy(output - shift): tidy(float(curve(output))) for output in outputs}
        return _piecewise(case, row, list(sampled.items()))
    terms = dict(zip(("fixed", "linear", "quadratic"), curve(Polynomial([shift, 1])), strict=False))
    if terms.get("quadratic", 0) < 0:
        raise case.error("gencost", row, "the quadratic term is negative, so it is not convex")
    cost = {name: tidy(value) for name, value in reversed(terms.items()) if value}
    return {"cost": cost} if cost else {}


def _piecewise(case: CaseFile, row: int, points: list[CostPoint]) -> Document:
    points = list(dict.fromkeys(points))  # tables are often padded by repeating the last point
    if not points:
        return {}
    if any(right[0] <= left[0] for left, right in pairwise(points)):
        raise case.error("gencost", row, "the outputs of its points do not increase")
    hull = convex_hull(points)
    excess = excess_over(hull, points)
    if excess > _ROUNDING:
        raise case.error("gencost", row, "the cost is not convex: its slope falls as output rises")
    if excess > _NOISE:
        case.notes.append(
            f"the cost of generator {row + 1} is not quite convex; lowered by {excess:.1e} of its "
            "size at most"
        )
    return cost_keys(hull)
