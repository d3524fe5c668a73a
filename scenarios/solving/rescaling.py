"""The same cvxpy model, restated so that the solver sees numbers of about 1.

A solver scales rows and columns by itself, but it cannot scale inside a cone. The cube of 500 kW
would put 1e8 beside 1 there. So each variable x becomes s·y, and each function that allows it is
given an argument of about 1: x³ becomes s³·y³.

What always holds: every expression keeps its value, and every constraint its meaning.
"""

import math
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.expressions.leaf import Leaf

from peerwatt.protocol.problem import Vector

# f(m·x) = m·f(x), with all arguments scaled alike.
_PROPORTIONAL = (cp.abs, cp.maximum, cp.minimum, cp.max, cp.min, cp.norm1, cp.norm_inf, cp.Pnorm)
_ODD_VARIABLES = ("complex", "imag", "hermitian", "diag", "sparsity")
_ENTROPIES = (cp.kl_div, cp.rel_entr)
_POWER, _MEAN = type(cp.square(0)), type(cp.geo_mean(np.ones(2)))


def can_rescale(parts: Iterable[Any]) -> bool:
    """Whether they are built of cvxpy's atoms, on real and dense variables."""
    return all(
        not any(each.attributes[key] for key in _ODD_VARIABLES)
        if isinstance(each, cp.Variable)
        else isinstance(each, Atom | Leaf | cp.Constraint)
        and not isinstance(each, cp.perspective)  # it hides a function of its own
        and not (isinstance(each, cp.Expression) and each.is_complex())
        and can_rescale(each.args)
        for each in parts
    )


class Rescaling:
    def __init__(self, variables: dict[int, float] | None) -> None:
        self.variables = variables  # the size of each, by its id; None to change nothing
        self._done: dict[int, tuple[Any, Any]] = {}
        self._trials: dict[int, tuple[Any, Any]] = {}

    def expression(self, old: Any) -> Any:
        if self.variables is None:
            return old
        if id(old) not in self._done:  # it keeps `old`, so that the id is not reused
            self._done[id(old)] = old, self._restated(old)
        return self._done[id(old)][1]

    def constraint(self, old: Any) -> tuple[Any, float]:
        """And what it was divided by."""
        if self.variables is None:
            return old, 1.0
        sides = [self.expression(each) for each in old.args]
        if isinstance(old, cp.constraints.Inequality | cp.constraints.Equality):
            size = self.size(*(each for each in old.args if each.variables()))
            return type(old)(*(each / size for each in sides)), size
        return old.copy(sides), 1.0

    def size(self, *expressions: Any) -> float:
        """The largest that these are at a point of typical size. 1 if that says nothing."""
        return max((float(self.sizes(each).max()) for each in expressions), default=0) or 1.0

    def sizes(self, old: Any) -> Vector:
        """Of each entry there, or 0."""
        if self.variables is None:
            return np.zeros(old.size)
        values = np.abs(_dense(self._trial(old))).ravel()
        return np.where(np.isfinite(values), values, 0.0)

    def found(self) -> dict[int, float]:
        """The size of each variable in the last solution, if there was one."""
        values = {old.id: new.value for old, new in self._done.values() if type(old) is cp.Variable}
        sizes = {key: float(np.abs(each).max()) for key, each in values.items() if each is not None}
        return {key: size for key, size in sizes.items() if math.isfinite(size)}

    def _trial(self, node: Any) -> Any:
        if id(node) not in self._trials:
            if isinstance(node, cp.Variable):  # its entries differ, so that no sum cancels
                spread = 0.75 + np.cos(len(self._trials) + np.arange(node.size) ** 2) / 4
                value = (self.variables or {})[node.id] * spread.reshape(node.shape)
            elif not node.variables():
                value = node.value
            else:
                try:
                    with np.errstate(all="ignore"):
                        value = node.numeric([self._trial(each) for each in node.args])
                except (ValueError, np.linalg.LinAlgError):  # the point is outside its domain
                    value = np.full(node.shape, np.nan)
            self._trials[id(node)] = node, value
        return self._trials[id(node)][1]

    def _restated(self, old: Any) -> Any:
        if isinstance(old, cp.Variable):
            if old.attributes["bounds"] is not None:
                return old
            return (self.variables or {})[old.id] * cp.Variable(old.shape, **old.attributes)
        if not old.variables():
            return old
        args = [self.expression(each) for each in old.args]
        if old.is_atom_affine():
            return old.copy(args)
        first, m = args[0], self.size(*(each for each in old.args if each.variables()))
        if isinstance(old, (*_PROPORTIONAL, *_ENTROPIES, _MEAN)):
            return m * old.copy([each / m for each in args])
        if isinstance(old, _POWER) and not old.parameters():
            return m ** float(old.p.value) * old.copy([first / m])
        if isinstance(old, cp.QuadForm):
            return m**2 * old.copy([first / m, args[1]])
        if isinstance(old, cp.quad_over_lin):
            top, bottom = map(self.size, old.args)
            return top**2 / bottom * old.copy([first / top, args[1] / bottom])
        if type(old) is cp.huber:
            return m**2 * cp.huber(first / m, old.M / m if old.parameters() else old.M.value / m)
        if type(old) is cp.log:
            return cp.log(first / m) + math.log(m)
        if type(old) is cp.entr:
            return m * cp.entr(first / m) - math.log(m) * first
        return old.copy(args)


def _dense(value: Any) -> Any:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)
