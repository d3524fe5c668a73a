"""A plan in the form that static/plan.js draws, whether it is live or saved."""

from collections.abc import Mapping

import numpy as np

from peerwatt.node.net.replies import Json
from peerwatt.scenarios.results.fields import AgentResult, GridResult
from peerwatt.scenarios.results.stacking import layers


def plan(
    agents: Mapping[str, AgentResult],
    unit: str,
    minutes: float,
    start: str | None,
    price: list[float],
    grid: GridResult | None,
    bus_prices: Mapping[str, list[float]],
    timezone: str | None = None,
) -> Json:
    total = np.sum([agent.power for agent in agents.values()], axis=0).tolist()
    shown: Json = {
        "unit": unit,
        "time": {"start": start, "minutes": minutes, "slots": len(total), "timezone": timezone},
        "bands": [layer._asdict() for layer in layers(agents)],
        "total": total,
        "price": price,
        "grid": grid,
        "balanced": grid is None or grid.island,
    }
    if len(total) == 1:  # one slot has no time axis, so chart by agent and by bus
        shown["by_agent"] = [(name, agent.power[0]) for name, agent in agents.items()]
        shown["by_bus"] = [(bus, prices[0]) for bus, prices in bus_prices.items()]
    elif bus_prices:
        prices = np.array(list(bus_prices.values()))
        shown["price_range"] = prices.min(axis=0).tolist(), prices.max(axis=0).tolist()
    return shown
