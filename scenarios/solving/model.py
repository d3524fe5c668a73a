"""A local problem as stated in cvxpy, before any solver sees it."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import InputError, PeerwattError
from peerwatt.protocol.problem import Vector

# cvxpy keeps global state, and the agents of a process share compiled problems.
CVXPY_LOCK = threading.RLock()

Layout = dict[str, tuple[int, ...]]
SWITCH = "_switch"  # an output whose name ends so must be whole numbers; see `mover.py`


@contextmanager
def in_cvxpy(verb: str) -> Iterator[None]:
    """Hold cvxpy's lock. A user's model can make cvxpy raise anything, which is then bad input."""
    with CVXPY_LOCK:
        try:
            yield
        except PeerwattError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}".rstrip(": ")
            if "Arpack" in type(error).__name__:
                cause = (
                    "it cannot tell whether a matrix is positive semidefinite; if it is, write "
                    "cp.quad_form(x, cp.psd_wrap(P)), or cp.sum_squares(D @ x) for P = D.T @ D"
                )
            raise InputError(f"cvxpy cannot {verb} the model: {cause}") from error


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
    if isinstance(value, cp.Expression):
        return value
    if np.iscomplexobj(value):
        raise InputError("its model has a complex number where a real one is needed")
    return cp.Constant(np.asarray(value, float))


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
