"""The baseline of a report: every owner plans for itself, blind to the others and to the limits."""

import msgspec
import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import InfeasibleError, SolverError
from peerwatt.protocol.problem import Point, Task, Turn, Vector
from peerwatt.protocol.state import shared
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.energy.tariff import Tariff
from peerwatt.scenarios.results.result import Result
from peerwatt.scenarios.scenario import Scenario

FORMAT = 1
TIE_BREAK = 1e-4  # of the highest price: well above solver tolerances, well below a tariff's steps


class Baseline(msgspec.Struct, kw_only=True):
    """What `alone.json` holds. With no baseline, `objective` is None and `reason` says why."""

    format: int = FORMAT
    objective: float | None = None
    power: list[float] = []  # the total
    circuits: dict[str, list[float]] = {}
    reason: str | None = None


def acting_alone(scenario: Scenario, result: Result) -> Baseline:
    """One local solve per agent, at the import price. The total is billed as the plan's is."""
    sites = {name: each for name, each in scenario.owners.items() if isinstance(each, Site)}
    if not sites or result.horizon is None:
        return Baseline(reason="the problem has no tariff to act on")
    if not result.agents:
        return Baseline(reason="there is no plan to compare with")
    if result.grid is None or result.grid.island:
        return Baseline(reason="supply must match demand here, so no device can act alone")

    first, start = next(iter(sites.values())), result.horizon.start
    window = shared.counter(
        shared.WINDOW, int(first.time_at(start.timestamp() + 1e-3)) if start else 0
    )
    powers, own_costs = {}, 0.0
    for name, site in sites.items():
        ledger = site.first_ledger(len(sites))
        ledger = replace(ledger, shared=shared.merged(ledger.shared, window))
        if site is first:
            tariff = site.tariff(ledger)
        try:
            task = site.build(ledger)
            point = _alone(task, _price_seen(tariff))
        except (InfeasibleError, SolverError) as error:
            return Baseline(reason=f"agent {name} has no plan of its own: {error}")
        if point is None:
            return Baseline(reason=f"only the shared limits bound the power of agent {name}")
        powers[name], own_costs = task.describe(point, 0 * point.use).power, own_costs + point.cost

    total = np.sum(list(powers.values()), axis=0)
    bill = result.grid.bill(total.tolist(), tariff.horizon.hours)
    bill = total.max() if result.grid.objective == "peak" else bill
    circuits = {
        name: np.sum([powers[member] for member in circuit.members], axis=0).tolist()
        for name, circuit in result.circuits.items()
    }
    return Baseline(objective=float(own_costs + bill), power=total.tolist(), circuits=circuits)


def _alone(task: Task, price: Vector) -> Point | None:
    if not (task.mover and task.mover.switches):
        return task.local.respond(price)
    turn = Turn(Coupling.unbounded(price.size), 0 * price, price, np.ones(price.size), 0.0)
    return task.mover.tidy(task.mover.switch(turn), turn)


def _price_seen(tariff: Tariff) -> Vector:
    """The import price, plus a little that rises with time.

    Among plans of equal cost, a device then draws as little and as early as it can.
    """
    price, slots = tariff.coupling.buy.copy(), tariff.horizon.slots
    billed = slice(slots, 2 * slots) if tariff.demand_charge else slice(slots)
    if highest := np.abs(price).max():
        price[billed] += TIE_BREAK * highest * np.linspace(1, 2, slots)
    else:  # with no tariff, a price that doubled would make batteries buy early and sell late
        price[billed] = TIE_BREAK * tariff.horizon.hours * np.linspace(1, 1.001, slots)
    return price
