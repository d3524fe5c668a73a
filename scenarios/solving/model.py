"""A local problem as stated in cvxpy, before any solver sees it."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.problem import Vector

# cvxpy keeps global state, and the agents of a process share compiled problems.
CVXPY_LOCK = threading.RLock()

Layout = dict[str, tuple[int, ...]]
SWITCH = "_switch"  # an output whose name ends so must be whole numbers; see `mover.py`


@dataclass
class LocalModel:
    cost: Any
    constraints: list[Any]
    use: Any  # an affine vector: what this agent adds to the coupling
    outputs: dict[str, Any] = field(default_factory=dict)  # affine; reported with the plan
    priced: dict[str, Any] = field(default_factory=dict)  # constraints whose multipliers we report
    # Constraints f ≤ t among the others, where t has no upper bound and so no size of its own.
    epigraphs: list[Any] = field(default_factory=list)

    @property
    def layout(self) -> Layout:
        return {name: expression(each).shape for name, each in self.outputs.items()}

    @property
    def details(self) -> Any:
        return joined(self.outputs.values())


@dataclass
class ModelTemplate:
    """`build(parameters)` gives the model. Templates with the same `key` are compiled once.

    A parameter whose name ends in "quadratic" or "penalty" must not be negative.
    """

    build: Callable[[Mapping[str, Any]], LocalModel]
    parameters: dict[str, Any] = field(default_factory=dict)
    key: Hashable | None = None
    power: float | None = None  # a typical use, where the bounds would mislead
    through_cvxpy: bool = False  # whether every solve is to go through `Problem.solve`
    # Explains why its constraints cannot be met. It is called only if they cannot.
    diagnose: Callable[[], str] = lambda: "its constraints contradict each other"

    def model(self) -> LocalModel:
        with CVXPY_LOCK:
            return self.build(self.parameters)


def expression(value: Any) -> Any:
    if isinstance(value, list | tuple) and any(isinstance(each, cp.Expression) for each in value):
        return cp.hstack(value)
    return value if isinstance(value, cp.Expression) else cp.Constant(np.asarray(value, float))


def joined(parts: Iterable[Any]) -> Any:
    """One flat vector, or None for nothing at all."""
    flat = [part if part.ndim == 1 else cp.vec(part, order="C") for part in map(expression, parts)]
    return None if not flat else flat[0] if len(flat) == 1 else cp.hstack(flat)


def unpacked(layout: Layout, details: Vector) -> dict[str, Vector]:
    named, start = {}, 0
    for name, shape in layout.items():
        size = int(np.prod(shape))
        named[name] = details[start : start + size].reshape(shape)
        start += size
    return named


def is_integer(variable: Any) -> bool:
    return any(variable.attributes[kind] is not False for kind in ("integer", "boolean"))


@contextmanager
def _as_input_error() -> Iterator[None]:
    """Judging a model runs numerical code, which may raise anything."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        if "Arpack" in type(error).__name__:
            cause = (
                "it cannot tell whether a matrix is positive semidefinite; if it is, write "
                "cp.quad_form(x, cp.psd_wrap(P)), or cp.sum_squares(D @ x) for P = D.T @ D"
            )
        raise InputError(f"cvxpy cannot judge it: {cause}") from None


@_as_input_error()
def check_convex(
    constraints: Iterable[Any], parts: Mapping[str, tuple[Any, str]], switching: bool = False
) -> None:
    """Refuse what no method here can solve, naming the expression.

    Each of `parts` is an expression and the curvature that it must have.
    """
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
