"""The baseline of a plan: every owner plans for itself, blind to the others and to the limits."""

import dataclasses

import msgspec
import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import PeerwattError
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
    """Each agent plans at the import price, and their total is billed as the plan's is.

    It also notes in `result` what each would pay on a connection of its own.
    """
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
    own_grid = replace(result.grid, paid_peak=result.grid.paid_peak / len(sites))
    for name, site in sites.items():
        ledger = site.first_ledger(len(sites))
        ledger = replace(ledger, shared=shared.merged(ledger.shared, window))
        if site is first:
            tariff = site.tariff(ledger)
        try:
            task = site.build(ledger)
            point = _alone(task, _price_seen(tariff))
            if metered := _with_own_meter(task, tariff, own_grid.paid_peak, point):
                power = task.describe(metered, 0 * metered.use).power
                result.agents[name].bill_alone = own_grid.bill(power.tolist(), tariff.horizon.hours)
                result.agents[name].cost_alone = float(metered.cost)
        except PeerwattError as error:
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


def _with_own_meter(
    task: Task, tariff: Tariff, paid: float, imported: Point | None
) -> Point | None:
    """Its cheapest plan under the whole tariff. `imported` is the one at the import price alone."""
    coupling, size = tariff.coupling, tariff.coupling.size
    sells = imported is None or ((coupling.buy - coupling.sell) * imported.use < 0).any()
    if coupling.is_min_max or not (sells or tariff.demand_charge):
        return imported
    if np.array_equal(*task.local.extent()):  # it has no choice
        return imported
    free = np.full(size, np.inf)
    coupling = dataclasses.replace(coupling, lower=-free, upper=free, paid_peak=paid)
    turn = Turn(coupling, np.zeros(size), np.zeros(size), np.ones(size), 0.0)
    return task.mover.switch(turn) if task.mover and task.mover.switches else task.local.mend(turn)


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
