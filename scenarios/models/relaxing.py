"""A user's model with integer variables, restated as the built-in models state their switches."""

from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.scenarios.models.device import Resource
from peerwatt.scenarios.solving.convexity import check_linear, is_integer
from peerwatt.scenarios.solving.model import SWITCH, joined


def relaxed(resource: Resource) -> Resource:
    """With continuous variables in place of the integer ones. Its parts must be expressions."""
    parts = [resource.power, resource.cost, *resource.constraints, *resource.states.values()]
    found = {id(each): each for part in parts for each in part.variables() if is_integer(each)}
    if not found:
        return resource
    check_linear(resource.cost, resource.constraints)
    swaps, bounds, switches = {}, [], []
    for key, variable in found.items():
        flat = cp.Variable(variable.size)
        swaps[key] = cp.reshape(flat, variable.shape, order="C")
        boolean, integer = (_entries(variable, kind) for kind in ("boolean", "integer"))
        low, high = _bounds(variable)
        low, high = np.where(boolean, low.clip(0), low), np.where(boolean, high.clip(max=1), high)
        for sign, bound in ((1, high), (-1, low)):
            if (at := np.flatnonzero(np.isfinite(bound))).size:
                bounds.append(sign * flat[at] <= sign * bound[at])
        switches.append(flat[np.flatnonzero(boolean | integer)])
    power, cost = resource.power.tree_copy(swaps), resource.cost.tree_copy(swaps)
    constraints = [each.tree_copy(swaps) for each in resource.constraints]
    states = {name: each.tree_copy(swaps) for name, each in resource.states.items()}
    return Resource(power, cost, constraints + bounds, states | {SWITCH: joined(switches)})


def _entries(variable: Any, kind: str) -> Any:
    """A flat mask. cvxpy takes true for all entries, or an index."""
    mask, marked = np.zeros(variable.shape or 1, bool), variable.attributes[kind]
    if marked is not False:
        mask[... if marked is True else tuple(marked)] = True
    return mask.ravel()


def _bounds(variable: Any) -> tuple[Any, Any]:
    given = variable.bounds or (None, None)
    low, high = (
        np.broadcast_to(default if end is None else getattr(end, "value", end), variable.shape)
        for end, default in zip(given, (-np.inf, np.inf), strict=True)
    )
    low = np.maximum(low, 0 if variable.is_nonneg() else -np.inf)
    return np.ravel(low), np.ravel(np.minimum(high, 0 if variable.is_nonpos() else np.inf))
