"""A local problem that is a QP or LP: compiled once and re-solved warm. cvxpy is the fallback."""

from functools import cached_property

import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import InfeasibleError
from peerwatt.protocol.problem import (
    PROOF_MARGIN,
    GeneratingUnit,
    Point,
    Scales,
    Turn,
    Vector,
    Weight,
)
from peerwatt.scenarios.solving.backends import Knapsack, Lp, Region, SparseQp
from peerwatt.scenarios.solving.compiler import compile_template
from peerwatt.scenarios.solving.general import GeneralLocal
from peerwatt.scenarios.solving.mending import mended
from peerwatt.scenarios.solving.model import Layout, ModelTemplate
from peerwatt.scenarios.solving.program import Program, Triplets
from peerwatt.scenarios.solving.prox import Prox

MAX_QUICK = 2000  # variables; a solve of more may keep the event loop waiting
SLOW_AFTER_FALLBACKS = 3  # a problem that has needed cvxpy this often no longer counts as quick


def local_solver(template: ModelTemplate) -> tuple["FastLocal | GeneralLocal", Layout]:
    program, layout = compile_template(template)
    if program is None:
        general = GeneralLocal(template)
        general.scales = general.measure()
        return general, layout
    try:
        program = program.presolved()
    except InfeasibleError:
        raise InfeasibleError(template.diagnose()) from None
    return program_solver(template, program.equilibrated().showing_x()), layout


def program_solver(template: ModelTemplate, program: Program) -> "FastLocal":
    return (CheckingLocal if template.through_cvxpy else FastLocal)(template, program)


class FastLocal:
    def __init__(self, template: ModelTemplate, program: Program) -> None:
        self._template, self.program = template, program
        self._curvature = program.curvature
        self._separable = self._curvature is not None and not program.row_low.size
        self._knapsack = Knapsack.of(program)
        self._held: tuple[Coupling, float] | None = None
        self._last: Point | None = None  # None if `_prox` holds the last solution
        self.fallbacks = 0
        self.scales = self._measure()
        self._unit = self.scales.power or 1.0

    @property
    def quick(self) -> bool:
        return self.program.q.size <= MAX_QUICK and self.fallbacks < SLOW_AFTER_FALLBACKS

    @property
    def strictly_convex(self) -> bool:
        return self._curvature is not None and bool((self._curvature > 0).all())

    @property
    def is_unit(self) -> bool:
        program = self.program
        one_each = program.U.row_counts().max() <= 1 and program.U.value.size == program.q.size
        return bool(
            self._separable
            and one_each
            and (program.U.value < 0).all()
            and (program.low >= 0).all()
        )

    def set_share(self, share: Coupling, power: float) -> None:
        self._held, self._unit = (share, power), min(self.scales.power or power, power)
        self._prox = Prox(self.program, share, self._unit)
        for stale in ("_general", "_lp", "_qp", "_minimax"):
            vars(self).pop(stale, None)

    def prox(self, shift: Vector, weight: Weight) -> Vector:
        self._asked, self._last = (shift, weight), None
        residual = self._prox.solve(shift, weight)
        if residual is None:
            residual = self._fall_back().prox(shift, weight)
            self._last = self._general.point()
        return residual

    def multipliers(self) -> dict[str, Vector]:
        self._general.prox(*self._asked)
        return self._general.multipliers()

    def minimax(self, offset: Vector) -> tuple[float, Vector]:
        self._minimax.limit_first_rows(-(offset + self.program.use0) / self._unit)
        x = self._minimax.solve(np.append(np.zeros(self.program.q.size), 1.0))
        if x is None:
            answer = self._fall_back().minimax(offset)
            self._last = self._general.point()
            return answer
        self._last = self.program.at(x[:-1] * self._unit)
        return x[-1] * self._unit, self._minimax.multipliers()[: offset.size]

    def point(self) -> Point:
        return self._last or self.program.at(self._prox.x)

    def respond(self, price: Vector) -> Point | None:
        program = self.program
        linear = program.q + program.U.transposed_times(price)
        if not program.P.value.size:
            x = self._vertex(linear)
        elif self._separable and self.strictly_convex:
            assert self._curvature is not None
            x = -linear / self._curvature
        else:
            solver, size = self._qp
            x = solver.solve(linear / size)
            x = None if x is None else x * self._unit
        return self._fall_back().respond(price) if x is None else self.program.at(x)

    def min_along(self, direction: Vector) -> float:
        if (x := self._vertex(self.program.U.transposed_times(direction))) is None:
            return self._fall_back().min_along(direction)
        use = self.program.at(x).use
        return float(direction @ use - PROOF_MARGIN * np.abs(direction) @ np.abs(use)) - self._doubt

    def mend(self, turn: Turn) -> Point | None:
        return mended(self.program, self._unit, turn)

    def extent(self) -> tuple[Vector, Vector]:
        program = self.program
        low, high = program.U.span(program.low, program.high)
        return program.use0 + low, program.use0 + high

    def unit(self) -> GeneratingUnit:
        program, output = self.program, self.program.U._replace(value=-self.program.U.value)
        assert self._curvature is not None
        # Equilibration has made each variable the output itself.
        parts = (program.low, program.high, program.q, self._curvature)
        low, high, linear, curvature = map(output.times, parts)
        return GeneratingUnit(
            program.use0,
            low,
            high,
            linear,
            curvature,
            lambda p: self.program.at(output.transposed_times(p)),
        )

    def _vertex(self, linear: Vector) -> Vector | None:
        """It also sets `_doubt`, as in `Lp.doubt`."""
        program = self.program
        x: Vector | None
        self._doubt = 0.0
        if not program.row_low.size:
            x = np.where(linear > 0, program.low, np.where(linear < 0, program.high, 0.0))
            return x if np.isfinite(x).all() else None
        if self._knapsack and (x := self._knapsack.solve(linear)) is not None:
            return x
        size = np.abs(linear).mean() or 1.0
        if (found := self._lp.solve(linear / size)) is None:
            return None
        self._doubt = self._lp.doubt(found) * float(size) * self._unit
        return found * self._unit

    def _region(self) -> Region:
        program = self.program
        bounds = (program.row_low, program.row_high, program.low, program.high)
        return Region(program.A, *(bound / self._unit for bound in bounds))

    @cached_property
    def _lp(self) -> Lp:
        return Lp(self._region())

    @cached_property
    def _qp(self) -> tuple[SparseQp, float]:
        size = self.scales.price or 1.0
        return SparseQp(self._region(), self.program.P.sparse() * self._unit / size), size

    @cached_property
    def _minimax(self) -> Lp:
        """The epigraph LP. It adds a variable `level`, and a leading row use − level per slot."""
        use, (own, row_low, row_high, low, high) = self.program.U, self._region()
        slots, columns = use.shape
        matrix = Triplets(
            np.concatenate([use.row, np.arange(slots), own.row + slots]),
            np.concatenate([use.column, np.full(slots, columns), own.column]),
            np.concatenate([use.value, -np.ones(slots), own.value]),
            (slots + own.shape[0], columns + 1),
        )
        free = np.full(slots, np.inf)
        rows = np.append(-free, row_low), np.append(free, row_high)
        return Lp(Region(matrix, *rows, np.append(low, -np.inf), np.append(high, np.inf)))

    @cached_property
    def _general(self) -> GeneralLocal:
        general = GeneralLocal(self._template)
        if self._held:
            general.set_share(*self._held)
        return general

    def _fall_back(self) -> GeneralLocal:
        self.fallbacks += 1
        return self._general

    def _measure(self) -> Scales:
        program = self.program
        largest = np.maximum(np.abs(program.low), np.abs(program.high))
        if not np.isfinite(largest[program.U.column]).all() and not self._template.power:
            return self._general.measure()  # the bounds are implicit, so finding them needs solves
        largest = np.where(np.isfinite(largest), largest, 0.0)
        by_row = np.abs(program.use0) + program.U._replace(value=np.abs(program.U.value)).times(
            largest
        )
        power = self._template.power or _mean_of_nonzero(by_row)
        bend = np.abs(program.P.times(largest))
        response = 0.0
        if self.strictly_convex:
            assert self._curvature is not None
            response = float((1 / self._curvature).sum()) / max(program.use0.size, 1)
        steepest = float((np.abs(program.q) + bend).max(initial=0))
        price = _mean_of_nonzero(np.abs(program.q) + bend / 2)
        near = np.abs(program.q) + np.abs(program.P.times(largest.clip(max=1))) / 2
        return Scales(power, price, steepest, response, _mean_of_nonzero(near))


class CheckingLocal(FastLocal):
    """For `solver = "cvxpy"`. The compiled program gives only the sizes, and cvxpy every step."""

    @property
    def quick(self) -> bool:
        return False

    def set_share(self, share: Coupling, power: float) -> None:
        self._general.set_share(share, power)

    def prox(self, shift: Vector, weight: Weight) -> Vector:
        self._asked = shift, weight
        return self._general.prox(shift, weight)

    def minimax(self, offset: Vector) -> tuple[float, Vector]:
        return self._general.minimax(offset)

    def point(self) -> Point:
        return self._general.point()

    def respond(self, price: Vector) -> Point | None:
        return self._general.respond(price)

    def min_along(self, direction: Vector) -> float:
        return self._general.min_along(direction)

    def mend(self, turn: Turn) -> Point | None:
        return self._general.mend(turn)


def _mean_of_nonzero(values: Vector) -> float:
    return float(values.sum()) / max(int(np.count_nonzero(values)), 1)
