"""Each agent's part of a result's grid bill."""

import numpy as np

from peerwatt.scenarios.energy.billing import SlotPrices, demand_parts
from peerwatt.scenarios.results.fields import ResultFields


def add_bills(result: ResultFields) -> None:
    grid, horizon, agents = result.grid, result.horizon, list(result.agents.values())
    if not (grid and horizon and agents):  # no connection, so nothing to pay
        for agent in agents:
            agent.bill = 0.0
        return
    own = np.array([agent.power for agent in agents])
    if not np.isfinite(own).all():  # a method has diverged
        return
    total, moved = own.sum(axis=0), np.abs(own).sum(axis=0)
    near = result.closeness * moved.max()
    # Under a peak objective the network's price is not money.
    network = np.nan_to_num(result.price if grid.objective == "cost" else grid.price)
    prices = SlotPrices(np.array(grid.price), np.array(grid.export_price), network)
    energy = prices.parts(own, total, moved, near).sum(axis=1) * horizon.minutes / 60
    demand = demand_parts(own, total, grid.demand_charge, grid.paid_peak, near).sum(axis=1)
    for agent, for_energy, for_demand in zip(agents, energy.tolist(), demand.tolist(), strict=True):
        agent.bill = for_energy + for_demand
        agent.demand_charge = for_demand if grid.demand_charge else None
