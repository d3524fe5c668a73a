"""What a plan will cost one agent, by the totals and prices that its commit told everyone."""

from typing import NamedTuple

import numpy as np

from peerwatt.protocol.live import rates
from peerwatt.protocol.live.served import Served
from peerwatt.protocol.problem import Vector
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.allowances import shifted
from peerwatt.protocol.state.ledger import Ledger, Plan
from peerwatt.scenarios.energy.billing import BALANCED, SlotPrices, demand_parts
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.energy.tariff import Tariff


class Expectation(NamedTuple):
    """By slot of the tariff's window."""

    tariff: Tariff
    prices: SlotPrices
    total: Vector  # of the site; 0 where no plan says
    near: float


def expectation(site: Site, ledger: Ledger, plan: Plan | None, window: int) -> Expectation:
    tariff, slots = site.tariff(ledger, window), site.public.horizon.slots
    network, total, moved = tariff.price, np.zeros(slots), 0.0
    if plan and window >= plan.window:
        by = window - plan.window
        if site.public.grid.objective == "cost":
            agreed = shifted(plan.details.get("prices", {}).get("grid", []), by, slots, np.nan)
            network = np.where(np.isnan(agreed), network, agreed)
        if drawn := plan.totals.get("grid/import"):
            unmodelled = shared.unmodelled(shared.values(ledger.shared), "grid", "grid/import")
            total = shifted(drawn.planned, by, slots) + unmodelled
            moved = float(np.abs([total, shifted(drawn.flexible, by, slots)]).max())
        moved = max(moved, *np.abs(plan.power))
    prices = SlotPrices(tariff.price, tariff.export_price, network)
    return Expectation(tariff, prices, total, BALANCED * moved)


def bill_ahead(site: Site, ledger: Ledger, served: Served, time: float) -> Vector:
    """By device, its part of the grid bill from this time to the plan's end."""
    if site.config.area:
        return np.zeros(len(served.devices))
    tariff, prices, total, near = expectation(site, ledger, served.plan, served.plan.window)
    power = served.devices * left_of_slots(served.plan, time)
    demand = demand_parts(power, total, tariff.demand_charge, tariff.paid_peak, near)
    bills: Vector = (power * prices.settled(total, near) * tariff.horizon.hours + demand).sum(
        axis=1
    )
    return bills


def left_of_slots(plan: Plan, time: float) -> Vector:
    """The part of each slot that is planned, and still to come."""
    return np.diff(rates.slot_edges(plan.window, plan.elapsed, len(plan.power)).clip(time))
