"""The reference for `--verify`: everyone's models in one cvxpy problem, and none of our solvers."""

from typing import Any

import cvxpy as cp

from peerwatt.protocol.errors import InfeasibleError, SolverError
from peerwatt.scenarios.files.checking import within
from peerwatt.scenarios.results.central_solvers import (
    NO_MINIMUM,
    Central,
    solve_convex,
    solve_mixed,
)
from peerwatt.scenarios.scenario import Scenario
from peerwatt.scenarios.solving import fitting
from peerwatt.scenarios.solving.model import SWITCH, expression, in_cvxpy
from peerwatt.scenarios.solving.statements import billed

TIME_LIMIT = 20.0  # seconds, for the search of on/off decisions


def central_problem(scenario: Scenario, ledgers: dict[str, Any] | None = None) -> Any:
    costs, constraints, uses = [], [], []
    ends: dict[tuple[str, str], Any] = {}
    for name, owner in scenario.owners.items():
        formulation = owner.formulate(
            ledgers[name] if ledgers else owner.first_ledger(len(scenario.owners))
        )
        model, start = (formulation.exact or formulation.template).model(), 0
        for switch in [each for key, each in model.outputs.items() if key.endswith(SWITCH)]:
            constraints.append(switch == cp.Variable(switch.shape, integer=True))
        costs.append(cp.sum(expression(model.cost)))
        constraints += model.constraints
        uses.append(model.use)
        for peer, size in formulation.link_sizes.items():
            ends[name, peer], start = model.use[start : start + size], start + size
    constraints += [
        rows + ends[peer, name] == 0 for (name, peer), rows in ends.items() if name < peer
    ]
    coupling = formulation.coupling
    if formulation.form == "consensus":
        agreed = uses[0].size - coupling.size
        constraints += [use[:agreed] == uses[0][:agreed] for use in uses[1:]]
    if coupling.size:
        total = cp.sum(cp.vstack([use[use.size - coupling.size :] for use in uses]), axis=0)
        bill, bounds = billed(coupling, total)
        costs, constraints = [*costs, cp.sum(bill)], constraints + bounds
    return cp.Problem(cp.Minimize(cp.sum(cp.hstack(costs))), constraints)


def search(
    scenario: Scenario, ledgers: dict[str, Any] | None = None, seconds: float = TIME_LIMIT
) -> Central:
    with within("the central solve"), in_cvxpy("solve"):
        try:
            problem = central_problem(scenario, ledgers)
        except InfeasibleError:
            return Central.exactly(None)
        if problem.is_mixed_integer():
            return solve_mixed(problem, seconds)
        try:
            return Central.exactly(solve_convex(problem))
        except SolverError:
            return Central.exactly(_rescaled_optimum(problem))


def _rescaled_optimum(problem: Any) -> float | None:
    cost = problem.objective.expr
    if (known := fitting.reach(cost, problem.constraints, problem.variables())) is None:
        return None
    if (least := fitting.minimum(cost, problem.constraints, known)[0]) is None:
        raise SolverError(NO_MINIMUM)
    return least


def optimum(scenario: Scenario, ledgers: dict[str, Any] | None = None) -> float | None:
    """None if no plan was found. With on/off decisions, the best within the time limit."""
    return search(scenario, ledgers).objective
