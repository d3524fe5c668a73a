"""The reference for `--verify`: everyone's models in one cvxpy problem, and none of our solvers."""

from typing import Any

import cvxpy as cp

from peerwatt.protocol.errors import InfeasibleError, SolverError
from peerwatt.scenarios.scenario import Scenario
from peerwatt.scenarios.solving.general import billed, solve
from peerwatt.scenarios.solving.model import CVXPY_LOCK, expression


def central_problem(scenario: Scenario, ledgers: dict[str, Any] | None = None) -> Any:
    costs, constraints, uses = [], [], []
    ends: dict[tuple[str, str], Any] = {}
    for name, owner in scenario.owners.items():
        formulation = owner.formulate(
            ledgers[name] if ledgers else owner.first_ledger(len(scenario.owners))
        )
        model, start = formulation.template.model(), 0
        costs.append(cp.sum(expression(model.cost)))
        constraints += model.constraints
        uses.append(model.use)
        for peer, size in formulation.link_sizes.items():
            ends[name, peer], start = model.use[start : start + size], start + size
    constraints += [
        rows + ends[peer, name] == 0 for (name, peer), rows in ends.items() if name < peer
    ]
    objective, coupling = cp.sum(cp.hstack(costs)), formulation.coupling
    if formulation.form == "consensus":
        agreed = uses[0].size - coupling.size
        constraints += [use[:agreed] == uses[0][:agreed] for use in uses[1:]]
    if coupling.size:
        total = cp.sum(cp.vstack([use[use.size - coupling.size :] for use in uses]), axis=0)
        bill, bounds = billed(coupling, total)
        objective, constraints = objective + bill, constraints + bounds
    return cp.Problem(cp.Minimize(objective), constraints)


def optimum(scenario: Scenario, ledgers: dict[str, Any] | None = None) -> float | None:
    """None if there is no plan."""
    with CVXPY_LOCK:
        try:
            problem = central_problem(scenario, ledgers)
        except InfeasibleError:
            return None
        status = solve(problem, prefer_simplex=problem.is_qp() and problem.objective.expr.is_pwl())
    if status == cp.UNBOUNDED:
        raise SolverError("the central problem has no minimum; give every variable bounds")
    return float(problem.value) if status == cp.OPTIMAL else None
