"""From a cvxpy model to a `Program` of plain arrays, through cvxpy's `get_problem_data` alone.

`Problem.solve` takes milliseconds, nearly all of it in cvxpy, and a round should take microseconds.
So each model is compiled once, and the solvers then work on its matrices directly.

cvxpy does not say which column of those matrices holds which variable. We add a variable `out`, and
constrain it to equal the use and the details. Compiling once with the costs 1, 2, 3, … on `out` and
once with none shows which columns are its own. The rows that constrain those columns are then the
affine maps from the solver's variables to the use and the details.

Models with the same key differ only in their parameters, and share one compiled problem. Once a key
has been used often, `family.py` makes its programs without cvxpy.

What always holds: a program is the same to the last bit by either route, so iterates do not depend
on which agents share a process. The tests compare every operation with `Problem.solve`.
"""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.solving.family import AffineFamily
from peerwatt.scenarios.solving.model import (
    Layout,
    LocalModel,
    ModelTemplate,
    expression,
    in_cvxpy,
    joined,
    unpacked,
)
from peerwatt.scenarios.solving.program import Program, Triplets

MAX_CACHED = 256  # compiled problems; it bounds the memory of a node whose model keeps changing
NONNEGATIVE = ("quadratic", "penalty")


class _Compiled:
    def __init__(self, model: LocalModel, symbols: dict[str, Any]) -> None:
        self.layout, self._symbols = model.layout, symbols
        self._uses = 0 if model.use is None else expression(model.use).size
        if self._uses and expression(model.use).is_complex():
            raise InputError("its power, or its part of a shared constraint, is complex")
        wanted = joined(part for part in (model.use, model.details) if part is not None)
        out, marks = cp.Variable(wanted.size), cp.Parameter(wanted.size)
        objective = cp.Minimize(model.cost + marks @ out)
        self._problem = cp.Problem(objective, [*model.constraints, out == wanted])
        if _divides_by_zero(self._problem):  # cvxpy would silently take the quotient for 0
            raise InputError("its model divides by 0")
        self._times_used = 0
        self._affine: AffineFamily | None = None
        self._ignore_dpp = not self._problem.is_dpp()
        marks.value = np.arange(1.0, wanted.size + 1)
        with np.errstate(all="ignore"):
            marked, constant = self._data()
        _check_finite(marked, constant)
        marks.value = np.zeros(wanted.size)
        self._marks = np.rint(marked["c"] - self._data()[0]["c"]).astype(int)
        self._is_qp = marked["dims"].zero + marked["dims"].nonneg == marked["b"].size

    def _data(self) -> tuple[Any, float]:
        data, _, inverse = self._problem.get_problem_data(cp.CLARABEL, ignore_dpp=self._ignore_dpp)
        return data, float(inverse[-1][cp.settings.OFFSET])

    def program(self, parameters: dict[str, Any]) -> Program | None:
        """None if the problem has cones that a QP solver cannot take."""
        if not self._is_qp:
            return None
        values = np.concatenate([[], *map(np.ravel, parameters.values())])
        self._times_used += 1
        # Probing costs one compile per parameter. It pays once we have compiled that many times.
        if self._times_used == values.size + 1 and self._symbols and not self._ignore_dpp:
            self._affine = AffineFamily.probe(self._at, values.size)
        return self._affine.at(values) if self._affine else self._compile(parameters)

    def _at(self, values: Vector) -> Program:
        return self._compile(unpacked({k: p.shape for k, p in self._symbols.items()}, values))

    def _compile(self, parameters: dict[str, Any]) -> Program:
        for name, parameter in self._symbols.items():
            parameter.value = parameters[name]
        data, constant = self._data()
        matrix, right, own = Triplets.of(data["A"]), data["b"], self._marks == 0
        tying = ~own[matrix.column]
        rows, place = matrix.row[tying], self._marks[matrix.column[tying]] - 1
        is_map = np.zeros(right.size, bool)
        is_map[rows] = True
        order = np.argsort(rows)
        sign, place = 1 / matrix.value[tying][order], place[order]
        maps = matrix.select(is_map, own)
        maps = maps._replace(row=place[maps.row], value=-maps.value * sign[maps.row])
        offsets = np.empty(place.size)
        offsets[place] = right[is_map] * sign
        is_use, free = np.arange(place.size) < self._uses, np.full(maps.shape[1], np.inf)
        none = np.zeros(0, np.intp)
        square = (
            Triplets.of(data["P"])
            if "P" in data
            else Triplets(none, none, np.zeros(0), (own.size,) * 2)
        )
        return Program(
            P=square.select(own, own),
            q=data["c"][own],
            constant=constant,
            A=matrix.select(~is_map, own),
            row_low=np.where(np.arange(right.size) < data["dims"].zero, right, -np.inf)[~is_map],
            row_high=right[~is_map],
            low=-free,
            high=free,
            U=maps.select(is_use),
            use0=offsets[is_use],
            D=maps.select(~is_use),
            details0=offsets[~is_use],
        )


def _divides_by_zero(node: Any) -> bool:
    if isinstance(node, DivExpression) and node.args[1].is_constant():
        return not np.all(node.args[1].value) or _divides_by_zero(node.args[0])
    return any(map(_divides_by_zero, getattr(node, "args", ())))


def _check_finite(data: Any, constant: float) -> None:
    """Only a bound that never binds may be infinite."""
    right, dims = data["b"], data["dims"]
    is_bound = np.isin(np.arange(right.size), dims.zero + np.arange(dims.nonneg))
    parts = {
        "cost": [constant, data["c"], data["P"].data if "P" in data else 0.0],
        "constraints or its power": [data["A"].data, right[~(is_bound & (right == np.inf))]],
    }
    for name, numbers in parts.items():
        if not all(np.isfinite(each).all() for each in numbers):
            raise InputError(f"there is an infinite or undefined number in its {name}")


_cache: OrderedDict[Hashable, _Compiled] = OrderedDict()


def compile_template(template: ModelTemplate) -> tuple[Program | None, Layout]:
    with in_cvxpy("compile"):
        compiled = _compiled(template)
        return compiled.program(template.parameters), compiled.layout


def _compiled(template: ModelTemplate) -> _Compiled:
    if template.key is None:
        return _Compiled(template.model(), {})
    key = (template.key, *((name, np.shape(value)) for name, value in template.parameters.items()))
    if key not in _cache:
        symbols = {
            name: cp.Parameter(np.shape(value), value=value, nonneg=name.endswith(NONNEGATIVE))
            for name, value in template.parameters.items()
        }
        _cache[key] = _Compiled(template.build(symbols), symbols)
        if len(_cache) > MAX_CACHED:
            _cache.popitem(last=False)
    _cache.move_to_end(key)
    return _cache[key]
