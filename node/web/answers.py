"""The cards at the top of a report: what an engineer asks first, in words."""

from typing import NamedTuple

import numpy as np

from peerwatt.node.web import findings
from peerwatt.node.web.findings import LimitUse
from peerwatt.node.web.wording import (
    at_most,
    counted,
    figure,
    listed,
    money,
    percent,
    unit_price,
    when,
)
from peerwatt.scenarios.results.baseline import Baseline
from peerwatt.scenarios.results.result import Result

NEGLIGIBLE_VIOLATION = 1e-6  # relative; up to this, the report says that the shared limits hold
_SWITCHED = "with on/off decisions, the optimum itself may lie well above that bound"


class Answer(NamedTuple):
    question: str
    value: str
    note: str
    alarming: bool = False


def answers(result: Result, baseline: Baseline, limits: list[LimitUse]) -> list[Answer]:
    found = [_cost(result, baseline, limits)]
    if result.horizon and result.agents:
        found += [
            _peak(result, baseline),
            _limits(result, limits) if limits else None,
            _congestion(result),
            _prices(result),
            _shortfall(result),
        ]
    return [answer for answer in (*found, _certainty(result)) if answer]


def _cost(result: Result, baseline: Baseline, limits: list[LimitUse]) -> Answer | None:
    cost, grid = result.objective, result.grid
    if cost is None or result.status == "infeasible" or (grid and grid.objective == "peak"):
        return None
    provisional = "" if result.agreed else ", best so far"
    if result.horizon is None:
        return Answer(f"Objective{provisional}", figure(cost), "The sum of the agents' costs.")
    if baseline.objective is None:
        note = f"No comparison with acting alone: {baseline.reason}."
        return Answer(f"Cost{provisional}", money(cost, 0), note)
    more = baseline.objective - cost
    note = "The same as with every device acting alone"
    if abs(more) > result.closeness * max(abs(cost), abs(baseline.objective)):
        share = f" ({percent(abs(more) / cost)})" if min(cost, baseline.objective) > 0 else ""
        note = f"Every device acting alone would cost {money(baseline.objective, cost)}, which is "
        note += f"{money(abs(more), cost)}{share} {'more' if more > 0 else 'less'}"
    broken = [
        f"{_the(limit)} by up to {figure(over.max())} {result.unit}"
        for limit in limits
        if (over := limit.excess(limit.baseline)).any()
    ]
    if broken:
        note += f", {'and' if more > 0 else 'but'} would break {listed(broken)}"
    return Answer(f"Cost{provisional}", money(cost, 0), f"{note}.")


def _peak(result: Result, baseline: Baseline) -> Answer:
    assert result.horizon
    grid, unit, several = result.grid, result.unit, result.horizon.slots > 1
    if grid is None or grid.island:
        demand = findings.demand(result)
        note = f"At {when([int(demand.argmax())], result.horizon)}. " * several
        note += "There is no outside supply: the agents must meet it themselves."
        return Answer(
            "Peak demand" if several else "Demand", f"{figure(demand.max())} {unit}", note
        )
    total = result.total
    slot, note = int(np.argmax(total)), "There is no import limit."
    if fuse := grid.fuse:
        note = (
            f"The busiest phase carries {figure(np.max(fuse.currents))} of {figure(fuse.amps)} A."
        )
    if grid.import_limit:
        note = f"The limit {'then ' * (len(set(grid.import_limit)) > 1)}is "
        note += f"{figure(grid.import_limit[slot])} {unit}."
    if grid.demand_charge:
        charge = grid.demand_charge * max(total[slot] - grid.paid_peak, 0)
        note += f" Its demand charge is {money(charge)}."
    if baseline.power:
        note += f" With every device acting alone the peak is {figure(max(baseline.power))} {unit}."
    question = "Peak draw, minimised" if grid.objective == "peak" else "Peak draw"
    if not result.agreed:
        question = "Peak draw, best effort" if result.best_effort else "Peak draw, not agreed"
    return Answer(question, f"{figure(total[slot], findings.demand(result).max())} {unit}", note)


def _limits(result: Result, limits: list[LimitUse]) -> Answer:
    assert result.horizon
    horizon, unit = result.horizon, result.unit
    broken = [(limit, over) for limit in limits if (over := limit.excess(limit.power)).any()]
    if broken and not result.agreed:
        places = [
            f"{_the(limit)} at {when(np.flatnonzero(over).tolist(), horizon)}"
            for limit, over in broken
        ]
        worst = figure(max(over.max() for _, over in broken))
        return Answer("Over a limit by", f"{worst} {unit}", f"It breaks {listed(places)}.", True)
    question = "The limit binds in" if len(limits) == 1 else "A limit binds in"
    slots = {slot for limit in limits for slot in limit.binding}
    if not slots:
        return Answer(question, "no slot", f"One more {unit} would be worth nothing.")
    first = max(limits, key=lambda limit: (limit.worth, len(limit.binding)))
    note = f"{_the(first)} at " if len(limits) > 1 else "at "
    note = f"{note[0].upper()}{note[1:]}{when(first.binding, horizon)}."
    if result.converged:  # until then the prices have not settled, and switches have none
        note += f" One more {unit} throughout would {_gain(result, first.worth)}."
    return Answer(question, f"{len(slots)} of {counted(horizon.slots, 'slot')}", note)


def _gain(result: Result, worth: float) -> str:
    if not worth:
        return "be worth nothing"
    if result.grid and result.grid.objective == "peak":
        return f"lower the peak by about {figure(worth)} {result.unit}"
    return f"save about {money(worth, 0)}"


def _congestion(result: Result) -> Answer | None:
    if not result.lines:
        return None
    full = findings.congested(result)
    note = f"At the limit: {listed(full)}." if full else "No line is at its limit."
    return Answer("Congested lines", f"{len(full)} of {len(result.lines)}", note)


def _prices(result: Result) -> Answer | None:
    """Only for an island or a grid with lines. Otherwise the price is mostly just the tariff."""
    grid = result.grid
    if not result.agreed or (grid and (not grid.island or grid.objective == "peak")):
        return None
    prices = result.bus_prices or {"": result.price}
    every = np.array(list(prices.values()))
    ends = dict.fromkeys([unit_price(every.min()), unit_price(every.max())])
    ranked = sorted(prices, key=lambda bus: sum(prices[bus]))
    note = f"The cost of one more {result.unit}h."
    if np.ptp(every.mean(axis=1)) > result.closeness * np.abs(every).max():
        note += f" Lowest at bus {ranked[0]}, highest at bus {ranked[-1]}."
    return Answer(f"Price per {result.unit}h", " to ".join(ends), note)


def _shortfall(result: Result) -> Answer | None:
    cars = sum("shortfall" in device for _, device in findings.cars(result))
    if not cars or not (result.agreed or result.best_effort):
        return None
    if not (short := findings.shortfalls(result)):
        return Answer("Falls short", "nobody", "Every car gets the energy that it asked for.")
    missing = figure(sum(amount for _, amount in short))
    note = f"{missing} {result.unit}h is not delivered: {listed([label for label, _ in short])}."
    return Answer("Falls short", f"{len(short)} of {counted(cars, 'car')}", note, True)


def _certainty(result: Result) -> Answer:
    value, note = "no plan exists", "This is proven, not a failure to find one."
    if result.status != "infeasible":
        value, note = "no bound", "Nothing is proven about the distance to the optimum."
        if result.gap is not None and result.violation is not None:
            value = f"within {at_most(result.gap)}" if result.agreed else "not proven"
            note = "Of the optimum, proven by a lower bound"
            if result.estimated:
                note = "Of the optimum, by a lower bound and an estimate"
            note = note if result.agreed else f"The gap is still {percent(result.gap)}"
            asked = f"{percent(result.tolerance)} was asked"
            note += f"; {_SWITCHED if result.status == 'feasible' else asked}. "
            missed = f"Shared limits are missed by {at_most(result.violation)} at most."
            note += missed if result.violation > NEGLIGIBLE_VIOLATION else "Shared limits hold."
    if reference := result.reference:
        costed = result.horizon and not (result.grid and result.grid.objective == "peak")
        found = "no plan"
        if reference.objective is not None:
            found = money(reference.objective, 0) if costed else figure(reference.objective)
        note += f" A central solve finds {found}{'' if reference.agrees else ', and disagrees'}."
    doubtful = result.status == "not-converged" or bool(reference and not reference.agrees)
    return Answer("Certainty", value, note, doubtful)


def _the(limit: LimitUse) -> str:
    return limit.name if limit.name.startswith("circuit") else f"the {limit.name}"
