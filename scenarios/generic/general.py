"""An agent of a general problem: coupled, min-max or consensus."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import InputError, SolverError
from peerwatt.protocol.problem import Description, Point, Task, Vector
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.files.checking import within
from peerwatt.scenarios.generic.forms import Agent, Consensus, MinMax, Problem
from peerwatt.scenarios.owner import Formulation, ProblemOwner, Solver
from peerwatt.scenarios.schema import check_id
from peerwatt.scenarios.solving import fitting
from peerwatt.scenarios.solving.compiler import compile_template
from peerwatt.scenarios.solving.convexity import check_convex
from peerwatt.scenarios.solving.model import (
    Layout,
    LocalModel,
    ModelTemplate,
    expression,
    in_cvxpy,
    joined,
    unpacked,
)
from peerwatt.scenarios.solving.rescaling import Rescaling
from peerwatt.scenarios.solving.smooth import SmoothPart

AT_FAULT_WEIGHT = 0.01  # a row with more weight in the proof of infeasibility is named as a cause
FAR_OFF = 10.0  # times the typical row, or as many times smaller
ROWS_NAMED = 10  # keeps that explanation short


class Rows(NamedTuple):
    """How many coupled rows there are of each kind, in their order."""

    terms: int
    inequality: int
    equality: int

    def coupling(self) -> Coupling:
        lower = np.repeat([-np.inf, -np.inf, 0.0], self)
        return Coupling.between(lower, np.repeat([np.inf, 0.0, 0.0], self), self.terms)


@dataclass
class GeneralOwner(ProblemOwner):
    agent: Agent
    rows: Rows
    x: Any = None  # the variable of a consensus problem
    common: tuple[Any, ...] = ()
    solver: str = "auto"
    factors: Vector | None = None  # by which each coupled row is multiplied; see `_row_factors`

    @in_cvxpy("take")
    def __post_init__(self) -> None:
        agent = self.agent
        if not isinstance(agent, Agent):
            raise InputError(f"expected a peerwatt.Agent, not {type(agent).__name__}")
        if not isinstance(agent.constraints, list | tuple):
            raise InputError("its constraints must be a list")
        self._cost = expression(agent.cost)
        if not self._cost.is_scalar():
            raise InputError(f"its cost has shape {self._cost.shape}; it must be a scalar")
        self._blocks, parts = [], {"cost": (self._cost, "convex")}
        for name, size in self.rows._asdict().items():
            given = getattr(agent, name)
            block = (
                joined([np.zeros(size) if given is None else given])
                if size or given is not None
                else None
            )
            if block is not None:
                if block.size != size:
                    raise InputError(f"its {name} has {block.size} entries, not {size}")
                self._blocks.append(block)
                parts[name] = (block, "affine" if name == "equality" else "convex")
        check_convex([*agent.constraints, *self.common], parts)
        stated = [self._cost, *self._blocks, *agent.constraints, *self.common]
        self.variables = list({v.id: v for each in stated for v in each.variables()}.values())
        if self.x is not None and (other := [v for v in self.variables if v is not self.x]):
            raise InputError(f"it uses {other[0].name()}; a consensus problem has the one variable")

    def check(self) -> None:
        """Raise InputError for a model that does not compile."""
        compile_template(ModelTemplate(lambda _: self._build()))

    @property
    def through_cvxpy(self) -> bool:
        return self.solver == "cvxpy"

    def kinds(self, thorough: bool) -> set[str]:
        if self.x is None:
            return {"coupled", "min-max"} if self.rows.terms == sum(self.rows) else {"coupled"}
        kinds = {"consensus"} if self.agent.constraints else {"consensus", "consensus-coupled"}
        return kinds if sum(self.rows) else kinds | {"consensus-private"}

    def formulate(
        self, ledger: Ledger, worth: float | None = None, fairness: float = 0.0
    ) -> Formulation:
        coupling, template = self.rows.coupling(), ModelTemplate(lambda _: self._build())
        form: Any = "coupled" if self.x is None else "consensus"

        def task(local: Solver, layout: Layout) -> Task:
            smooth = None
            if self.x is not None:
                agent = self.agent
                smooth = SmoothPart(
                    self.x,
                    self._cost,
                    agent.gradient,
                    self.common,
                    agent.constraints,
                    joined(self._blocks),
                    self.through_cvxpy,
                )
                alone = local.respond(np.zeros(self.x.size + coupling.size))
                with in_cvxpy("differentiate"):
                    scales = smooth.scales(alone and alone.use[: self.x.size])
                local.scales = scales._replace(modest=local.scales.modest)

            def describe(point: Point, price: Vector) -> Description:
                values = [point.use] if smooth else unpacked(layout, point.details).values()
                names = [each.name() for each in ([self.x] if smooth else self.variables)]
                named = {name: value.tolist() for name, value in zip(names, values, strict=True)}
                details = {"cost": point.cost, "values": named}
                prices = price[price.size - coupling.size :] * self._factors
                return Description(point.use / self._factors, prices, details)

            return Task(
                form,
                local,
                coupling,
                np.ones(coupling.size),
                describe,
                self._explain,
                smooth=smooth,
            )

        return Formulation(form, template, coupling, task, {})

    def row_sizes(self) -> Vector:
        """How large its coupled rows are: near its own cheapest choice, and near its bounds."""
        rows, limits = joined(self._blocks), self.agent.constraints
        with in_cvxpy("solve"), suppress(SolverError):
            if known := fitting.reach(self._cost, limits, self.variables):
                near = fitting.minimum(self._cost, limits, known)[1]
                far = Rescaling(known.far) if known.far else near
                return np.array([near.sizes(rows), far.sizes(rows)])
        return np.zeros((2, rows.size))

    @property
    def _factors(self) -> Vector | float:
        return 1.0 if self.factors is None else self.factors

    def _build(self) -> LocalModel:
        epigraphs, use, start = [], [], 0
        for block in self._blocks:
            if self.factors is not None:
                block = cp.multiply(self.factors[start : (start := start + block.size)], block)
            # `use` must be affine, so a convex row is replaced by its epigraph variable.
            use.append(block if block.is_affine() else cp.Variable(block.size))
            epigraphs += [] if block.is_affine() else [block <= use[-1]]
        constraints = [*self.agent.constraints, *self.common, *epigraphs]
        if self.x is not None:
            return LocalModel(self._cost, constraints, joined([self.x, *use]), epigraphs=epigraphs)
        outputs = {str(variable.id): variable for variable in self.variables}
        return LocalModel(self._cost, constraints, joined(use), outputs, epigraphs=epigraphs)

    def _explain(self, direction: Vector, shortfall: float) -> str:
        names = [
            f"{name}[{row}]" for name, size in self.rows._asdict().items() for row in range(size)
        ]
        coupled = direction[direction.size - len(names) :]
        at_fault = [
            name
            for name, weight in zip(names, coupled, strict=True)
            if abs(weight) > AT_FAULT_WEIGHT
        ]
        if not at_fault:
            return "the agents' constraints have no point in common"
        listed = ", ".join(at_fault[:ROWS_NAMED])
        if self.factors is not None:
            shortfall /= np.abs(coupled * self.factors).max()
        return f"the coupled constraints {listed} are missed by at least {shortfall:.4g}"


def general_owners(problem: Problem) -> dict[str, GeneralOwner]:
    if not problem.agents:
        raise InputError("the problem has no agent")
    rows = Rows(0, 0, 0)
    for name, agent in problem.agents.items():
        given = [getattr(agent, kind, None) for kind in Rows._fields]
        with within(f"agent {name}"), in_cvxpy("take"):
            sizes = [0 if each is None else expression(each).size for each in given]
        rows = Rows(*map(max, rows, sizes))
    if isinstance(problem, MinMax) != bool(rows.terms):
        raise InputError(
            "a MinMax problem needs agents with terms, and no other problem takes them"
        )
    x, common = (problem.x, tuple(problem.common)) if isinstance(problem, Consensus) else (None, ())
    if isinstance(problem, Consensus) and not (isinstance(x, cp.Variable) and x.ndim == 1):
        raise InputError("x must be a cvxpy Variable of one dimension")
    if x is None and not sum(rows):
        raise InputError("nothing couples the agents: give them an equality or an inequality")
    owners, owner_of = {}, dict[int, str]()
    for name, agent in problem.agents.items():
        check_id(name)
        with within(f"agent {name}"):
            owners[name] = owner = GeneralOwner(agent, rows, x, common)
            if rows.terms and expression(agent.cost).variables():
                raise InputError("a MinMax problem has terms, and no cost")
            for variable in owner.variables if x is None else ():
                if owner_of.setdefault(variable.id, name) != name:
                    raise InputError(
                        f"{variable.name()} is {owner_of[variable.id]}'s too; use Consensus"
                    )
            if len({variable.name() for variable in owner.variables}) < len(owner.variables):
                raise InputError("two of its variables have the same name")
            owner.check()
    if x is None and sum(rows) > max(rows.terms, 1):
        summed = np.zeros((2, sum(rows)))
        for name, owner in owners.items():
            with within(f"agent {name}"):
                summed += owner.row_sizes()
        factors = _row_factors(summed, rows.terms)
        for owner in owners.values():
            owner.factors = factors
    return owners


def _row_factors(sizes: Vector, terms: int) -> Vector | None:
    """Rows may be in any units, but the methods weigh them alike. So those far off are scaled.

    A loose bound or a row without a constant can mislead one of the two `sizes`, so a row is scaled
    only as far as both say. The terms of a maximum keep their size, since it is the objective's.
    """
    logs = np.zeros(sizes.shape)
    for log, size in zip(logs, sizes, strict=True):
        if (known := size > 0).any():
            typical = size[:terms].max(initial=0) or np.exp(np.log(size[known]).mean())
            log[known] = np.log(typical / size[known])
    agreed = np.clip(0, logs.min(axis=0), logs.max(axis=0))
    agreed[:terms] = 0
    return np.exp(agreed) if np.abs(agreed).max() > np.log(FAR_OFF) else None
