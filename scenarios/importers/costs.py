"""Piecewise-linear costs made convex, which is what a `generator` needs."""

from collections.abc import Sequence

import numpy as np

CostPoint = tuple[float, float]  # output, cost per hour


def convex_hull(points: Sequence[CostPoint]) -> list[CostPoint]:
    """The highest convex curve that is nowhere above the points."""
    hull: list[CostPoint] = []
    for output, cost in sorted(points):
        if hull and output <= hull[-1][0]:
            continue
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) > _slope(hull[-1], (output, cost)):
            hull.pop()
        hull.append((output, cost))
    return hull


def excess_over(hull: Sequence[CostPoint], points: Sequence[CostPoint]) -> float:
    """How far the points rise above their hull, relative to the largest cost."""
    outputs, costs = np.array(points).T
    rise = costs - np.interp(outputs, *np.array(hull).T)
    return float(rise.max() / (np.abs(costs).max() or 1.0))


def cost_keys(hull: Sequence[CostPoint]) -> dict[str, object]:
    if len(hull) == 1:
        return {"cost": {"fixed": hull[0][1]}} if hull[0][1] else {}
    return {"cost_points": [list(point) for point in hull]}


def _slope(left: CostPoint, right: CostPoint) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])
