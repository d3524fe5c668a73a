"""An agent's solves in its turns: for its switches, and for the tidiest of its cheapest plans.

Switches are the variables that a model reports under names ending in `SWITCH`. They are continuous
in cvxpy, so one compiled program serves both as the MILP and with the switches fixed. Every plan is
the solution of an LP with the switches fixed, so it keeps the device's limits as exactly as a
convex plan does.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from peerwatt.protocol.errors import InfeasibleError, InputError, SolverError
from peerwatt.protocol.problem import Point, Turn, Vector
from peerwatt.scenarios.solving.backends import Lp, Milp, Region, Search
from peerwatt.scenarios.solving.checking_backends import CheckingLp, CheckingMilp
from peerwatt.scenarios.solving.compiler import compile_template
from peerwatt.scenarios.solving.fast import FastLocal, program_solver
from peerwatt.scenarios.solving.model import SWITCH, Layout, LocalModel, ModelTemplate, unpacked
from peerwatt.scenarios.solving.piecewise import COST, ROUNDING, UNTIDINESS, Piecewise, typical
from peerwatt.scenarios.solving.program import Program

# A search ends after this many nodes, or within this part of what a typical use costs in a slot.
NODES, CLOSE_ENOUGH = 1, 1e-3
MOST_NODES = 100_000  # for a first solution, which there has to be
WHOLE = 1e-7  # a switch this near a whole number is on it

# The untidiness of a unit of power in a slot. Each outweighs the next.
WASTE = 1000.0  # curtailed, lost in a battery, or planned for a car that is full
CYCLING = 10.0  # through a battery
LATENESS = 1.0  # drawn in the last slot rather than the first


class Dislike(NamedTuple):
    """An output's untidiness is (weight + its lateness, if `late`) × |output − target|."""

    weight: float = 0.0
    late: bool = False
    target: Vector | float = 0.0


@dataclass
class Preferences:
    """Each is by the name of an output."""

    dislikes: dict[str, Dislike] = field(default_factory=dict)
    # A switch's state in the present slot under the last plan, and the power that it switches.
    last: dict[str, tuple[bool, float]] = field(default_factory=dict)
    rigid: bool = False
    curtails: bool = False


def switching_mover(template: ModelTemplate, preferences: Preferences, unit: float) -> "LocalMover":
    """Raises InfeasibleError if no on/off decisions keep the agent's own limits."""
    program, layout = compile_template(template)
    if program is None or program.curvature is None:
        raise InputError(
            "a device with on/off decisions needs the agent's other models to be linear, or sums "
            "of squares; give the others an agent of their own"
        )
    try:
        mover = LocalMover(
            program.presolved().equilibrated(), layout, preferences, unit, template, True
        )
        mover.find_first()
    except InfeasibleError:
        raise InfeasibleError("no on/off decisions keep its own limits") from None
    return mover


class LocalMover:
    """Implements the protocol's `Mover`."""

    def __init__(
        self,
        program: Program,
        layout: Layout,
        preferences: Preferences,
        unit: float,
        template: ModelTemplate,
        switches: bool = False,
    ) -> None:
        """Without `switches`, `program` must show its variables."""
        self._template, self._unit, self.switches = template, unit, switches
        self._lp = CheckingLp if template.through_cvxpy else Lp
        self._milp = CheckingMilp if template.through_cvxpy else Milp
        self.rigid, self.curtails = preferences.rigid, preferences.curtails
        self._program = program = program.showing_x() if switches else program
        rows = unpacked(layout, np.arange(float(program.details0.size)))
        self._rows = {name: each.astype(int).ravel() for name, each in rows.items()}
        self._weights, self._lateness, self._targets, self._kept = np.zeros((4, program.D.shape[0]))
        for name, (weight, late, target) in preferences.dislikes.items():
            at = self._rows[name]
            self._weights[at], self._targets[at] = weight, target
            self._lateness[at] = late * LATENESS * np.arange(1, at.size + 1) / at.size
        for name, (on, power) in preferences.last.items():
            self._kept[self._rows[name][0]] = -power if on else power
        is_switch = np.zeros(program.D.shape[0], bool)
        for name, at in self._rows.items():
            is_switch[at] = name.endswith(SWITCH)
        shown = program.D.select(is_switch)
        settled = program.details0[is_switch]  # by the presolve, where a row has no variable
        if (np.abs(settled - settled.round()) > WHOLE).any():
            raise InfeasibleError
        self._is_integer = np.isin(np.arange(program.q.size), shown.column)
        self._integer = np.flatnonzero(self._is_integer)
        # In these variables a switch counts whole numbers, and all else is about 1.
        self._scale = np.full(program.q.size, unit)
        self._scale[shown.column] = 1 / shown.value
        self._start: Vector | None = None  # the last solution

    @property
    def _scaled(self) -> Program:
        program = self._program
        return program.rescaled(np.full(program.row_low.size, 1 / self._unit), self._scale)

    def find_first(self) -> None:
        problem, nodes = Piecewise(self._scaled, self._unit), NODES
        while self._start is None:
            found = self._search(problem.region, 0 * problem.costs[COST], nodes)
            if found.bound == math.inf:
                raise InfeasibleError
            if found.x is None and nodes >= MOST_NODES:
                raise SolverError(f"no on/off decisions were found in {nodes:,} tries")
            self._start, nodes = found.x, 10 * nodes

    def switch(self, turn: Turn) -> Point:
        problem = self._in_turn(self._scaled, turn, None)
        problem.add_squares()
        x = self._search(problem.region, problem.costs[COST], NODES).x
        self._start = self._start if x is None else x
        assert self._start is not None
        return self._point(self._start)

    def fixed(self, point: Point) -> FastLocal:
        template, program, x = self._template, self._program, self._variables(point)
        if x is None:  # cvxpy found this plan, with the switches of our last one
            assert self._start is not None
            x = self._start[: program.q.size]

        def build(parameters: Mapping[str, Any]) -> LocalModel:
            model = template.build(parameters)
            for name in [name for name in self._rows if name.endswith(SWITCH)]:
                state = point.details[self._rows[name]].round()
                model.constraints.append(model.outputs[name] == state)
            return model

        held = ModelTemplate(build, template.parameters, power=self._unit)
        held.through_cvxpy = template.through_cvxpy
        return program_solver(held, self._holding(x).equilibrated())

    def bound(self, price: Vector) -> float:
        program = self._scaled
        problem = Piecewise(program, self._unit)
        problem.add_linear(COST, program.U.transposed_times(price))
        problem.add_squares()
        bound = self._search(problem.region, problem.costs[COST], NODES).bound
        return bound + program.constant + float(price @ program.use0)

    def tidy(self, point: Point, turn: Turn, leeway: float = 0.0) -> Point:
        program, x = self._scaled, self._variables(point)
        if not program.q.size or (x is None and (x := self._recovered(point)) is None):
            return point
        # A strictly convex cost has no ties.
        program = program.fixing(np.isin(np.arange(x.size), program.P.column), x)
        problem = self._in_turn(program, turn, program.U.times(x) + program.use0)
        for sign in (1, -1):
            matrix = program.D._replace(value=sign * program.D.value)
            offset, price = (
                sign * (program.details0 - self._targets),
                self._weights + self._lateness,
            )
            problem.add_hinges(UNTIDINESS, matrix, offset, price)
        region, (cost, untidiness) = problem.region, problem.costs
        size = typical(cost)
        cost, untidiness, leeway = cost / size, untidiness / self._unit, leeway / size

        def with_switches_of(x: Vector) -> Vector | None:
            lp, switches = self._lp(region), x[self._integer].round()
            lp.set_bounds(self._integer, switches, switches)
            return _in_order(lp, cost, untidiness, leeway)

        if (tidied := with_switches_of(x)) is None:
            return point
        if self._integer.size and untidiness.any():
            self._start, capped = tidied, region.capped(cost, cost @ tidied + leeway)
            found = self._search(capped, untidiness, NODES, unit=LATENESS).x
            self._start = tidied = tidied if found is None else found
        return self._point(tidied)

    def untidiness(self, point: Point) -> tuple[float, float]:
        size = point.details.size
        off = np.abs(point.details - self._targets[:size]) if size <= self._targets.size else None
        if off is None or (self.switches and self._variables(point) is None):
            return 0.0, 0.0
        waste = float(self._weights[:size] @ off)
        return waste + float(self._lateness[:size] @ off), waste

    def flipped(self, point: Point) -> float:
        if self._variables(point) is None:
            return 0.0
        return float(self._kept @ point.details - self._kept.clip(max=0).sum())

    def _variables(self, point: Point) -> Vector | None:
        """None for a plan that came from cvxpy, or from the relaxed model."""
        if point.details.size != self._program.details0.size:
            return None
        x: Vector = point.details[point.details.size - self._scale.size :] / self._scale
        return x

    def _recovered(self, point: Point) -> Vector | None:
        """The variables nearest to a plan that came from cvxpy, and then the cheapest such."""
        program, size = self._scaled, point.details.size
        if size != program.details0.size - program.q.size:
            return None
        problem = Piecewise(program, self._unit)
        shown = program.D.select(np.arange(program.details0.size) < size).above(program.U)
        off = np.append(program.details0[:size] - point.details, program.use0 - point.use)
        for sign in (1, -1):
            matrix = shown._replace(value=sign * shown.value)
            problem.add_hinges(UNTIDINESS, matrix, sign * off, np.ones(off.size))
        cost, apart = problem.costs
        x = _in_order(self._lp(problem.region), apart / self._unit, cost / typical(cost))
        return None if x is None else x[: program.q.size]

    def _in_turn(self, program: Program, turn: Turn, use_now: Vector | None) -> Piecewise:
        problem = Piecewise(program, self._unit)
        problem.add_turn(turn, use_now, WASTE)
        problem.add_linear(COST, program.D.transposed_times(turn.reluctance * self._kept))
        return problem

    def _search(self, region: Region, cost: Vector, nodes: int, unit: float = 0.0) -> Search:
        """Rounding the relaxation's switches up is often as good as a search, and far quicker."""
        if not cost.size:  # the presolve has decided everything
            return Search(cost, 0.0)
        unit = unit or typical(cost)
        cost, integer, lp = cost / unit, self._integer, self._lp(region)

        def held(switches: Vector) -> Vector | None:
            if (
                (switches < region.low[integer] - WHOLE) | (switches > region.high[integer] + WHOLE)
            ).any():
                return None
            lp.set_bounds(integer, switches, switches)
            return lp.solve(cost)

        tried = []
        if (relaxed := lp.solve(cost)) is not None:
            tried.append(held(np.ceil(relaxed[integer] - WHOLE)))
        if self._start is not None:
            tried.insert(0, held(self._start[integer].round()))
        best = min((x for x in tried if x is not None), key=cost.dot, default=None)
        if best is not None and relaxed is not None and cost @ (best - relaxed) <= CLOSE_ENOUGH:
            return Search(best, float(cost @ relaxed) * unit)
        start = None if best is None else best[integer].round()
        x, bound = self._milp(region, integer).search(cost, start, nodes, CLOSE_ENOUGH)
        x = None if x is None else held(x[integer].round())
        if x is not None and (best is None or cost @ x < cost @ best):
            best = x
        return Search(best, bound * unit if best is None or bound < math.inf else -math.inf)

    def _holding(self, x: Vector) -> Program:
        """The program that is left with the switches as in x."""
        x = np.where(self._is_integer, x.round(), x) * self._scale
        try:
            return self._program.fixing(self._is_integer, x).presolved()
        except InfeasibleError:  # by the solver's tolerance, so we hold all else too
            free = np.full(self._program.row_low.size, np.inf)
            unchecked = replace(self._program, row_low=-free, row_high=free)
            return unchecked.fixing(np.ones(x.size, bool), x).presolved()

    def _point(self, x: Vector) -> Point:
        """Clipped to the bounds that its switches imply, so that off is exactly 0."""
        x = x[: self._scale.size]
        x = np.where(np.abs(x) < ROUNDING, 0.0, x)
        if not self._integer.size:
            return self._program.at(x * self._scale)
        left = self._holding(x)
        variables = left.D.select(np.arange(left.D.shape[0]) >= left.D.shape[0] - x.size)
        return left.at(variables.transposed_times(x * self._scale))


def _in_order(
    lp: Lp | CheckingLp, first: Vector, then: Vector, leeway: float = 0.0
) -> Vector | None:
    """The best by `then` among those within `leeway` of the best by `first`."""
    if (best := lp.solve(first)) is None:
        return None
    lp.cap(first, float(first @ best) + leeway)
    found = lp.solve(then)
    return best if found is None else found
