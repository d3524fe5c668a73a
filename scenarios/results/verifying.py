"""`--verify`: whether a central solve bears a result out."""

import numpy as np

from peerwatt.protocol.errors import PeerwattError
from peerwatt.protocol.stop.certificate import GROSS_COST_FLOOR, PRICED_ENERGY_FLOOR
from peerwatt.scenarios.results import central
from peerwatt.scenarios.results.central_solvers import Central
from peerwatt.scenarios.results.collect import export_premium
from peerwatt.scenarios.results.fields import Reference
from peerwatt.scenarios.results.result import Result
from peerwatt.scenarios.scenario import Scenario

LEAST_SIZE = 1e-6  # of the costs, for a problem in which nothing moves or costs anything


def size_of_costs(result: Result, optimum: float) -> float:
    """What errors are relative to: the optimum, or more where costs cancel or are all but 0."""
    moved = float(np.abs([agent.power for agent in result.agents.values()]).sum())
    gross = sum(abs(agent.cost) for agent in result.agents.values())
    price = float(np.abs(result.price).mean()) if result.price else 0.0
    if result.grid and result.horizon:
        hours, tariff = result.horizon.minutes / 60, np.abs(result.grid.price)
        gross += float(tariff @ np.abs(result.total)) * hours
        price = max(price, float(tariff.max())) * hours
    floors = [GROSS_COST_FLOOR * gross, PRICED_ENERGY_FLOOR * price * moved, LEAST_SIZE]
    if abs(optimum) < LEAST_SIZE and result.gap and result.price_margin:
        # The prices may be 0 too. Only the agents' models then give a size, which the run used.
        floors.append(result.price_margin / result.gap)
    return max(abs(optimum), *floors)


def verify(result: Result, scenario: Scenario) -> None:
    """Solve centrally too, and record whether that agrees with the result."""
    try:
        found, error, agrees = central.search(scenario), None, True
    except PeerwattError as failure:
        if result.status != "not-converged":
            raise
        # The result claims nothing, and its reason may name the model that is at fault.
        result.warnings.append(f"not verified: {failure}")
        found, error, agrees = Central(None, -np.inf, True), None, True
    if result.status == "infeasible":
        agrees = found.objective is None
    elif result.agreed:
        agrees = found.bound < np.inf
    # The central problem has the export prices as they were planned.
    premium = export_premium(result) if result.agents else 0.0
    if found.objective is not None and result.objective is not None:
        ours, size = result.objective + premium, size_of_costs(result, found.objective)
        error = abs(ours - found.objective) / size
        if result.agreed:
            promised = np.inf if result.gap is None else max(result.tolerance, result.gap)
            agrees = ours - found.objective <= promised * size
            agrees &= found.bound - ours <= result.tolerance * size
    objective = None if found.objective is None else found.objective - premium
    result.reference = Reference(objective, error, bool(agrees), found.unfinished)
