"""Refusing a user's model that no method here can solve, with the expression at fault."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.solving.model import in_cvxpy


def is_integer(variable: Any) -> bool:
    return any(variable.attributes[kind] is not False for kind in ("integer", "boolean"))


@in_cvxpy("judge")
def check_convex(
    constraints: Iterable[Any], parts: Mapping[str, tuple[Any, str]], switching: bool = False
) -> None:
    """Each of `parts` is an expression and the curvature that it must have."""
    named = []
    for name, (part, curvature) in parts.items():
        if not getattr(part, f"is_{curvature}")():
            raise InputError(f"its {name} is not {curvature} by cvxpy's rules: {_culprit(part)}")
        named.append(part)
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"{_short(constraint)} is not a cvxpy constraint")
        if not constraint.is_dcp() or type(constraint).__name__ == "FiniteSet":
            raise InputError(f"the constraint {_short(constraint)} is not convex by cvxpy's rules")
        named.append(constraint)
    for part in named:
        for variable in part.variables():
            if is_integer(variable) and not switching:
                raise InputError(
                    f"the variable {variable.name()} is integer, in {_short(part)}; only the "
                    "devices of an energy scenario can make on/off decisions"
                )
        for constant in part.constants():
            if np.isnan(abs(constant.value).max()):
                raise InputError(f"there is a NaN in {_short(part)}")
        for parameter in part.parameters():
            if parameter.value is None:
                raise InputError(f"the parameter {parameter.name()} has no value")


def check_linear(cost: Any, constraints: Iterable[Any]) -> None:
    """For a model with integer variables. Absolute values and maxima count as linear."""
    linear = (cp.constraints.Equality, cp.constraints.Inequality, cp.Zero, cp.NonNeg)
    curved = [] if cost.is_pwl() else [f"its cost {_short(cost)}"]
    for each in constraints:
        if not (isinstance(each, linear) and all(part.is_pwl() for part in each.args)):
            curved.append(f"the constraint {_short(each)}")
    if curved:
        raise InputError(f"it has integer variables, so it must be linear, but {curved[0]} is not")


def _culprit(part: Any) -> str:
    """The smallest piece that breaks the rules, or the whole if only its sign is wrong."""
    return next((_culprit(each) for each in part.args if not each.is_dcp()), _short(part))


def _short(part: Any) -> str:
    text = " ".join(str(part).split())
    return text if len(text) <= 200 else text[:200] + " …"
