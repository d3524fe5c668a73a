"""The tables of a report, with their numbers already worded."""

from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import numpy as np

from peerwatt.node.web import findings
from peerwatt.node.web.findings import LimitUse
from peerwatt.node.web.wording import NOISE, figure, money, unit_price, when
from peerwatt.scenarios.results.fields import AgentResult
from peerwatt.scenarios.results.result import Result

NOISE_SCALE = 10  # a limit's highest power is shown as 0 if negligible beside this many margins


class Listing(NamedTuple):
    title: str
    note: str
    header: list[str]  # a column of numbers has "#" in front
    rows: list[list[str]]


def listings(result: Result, limits: list[LimitUse]) -> list[Listing]:
    if not result.agents:
        return []
    if result.horizon is None:
        rows = [[name, figure(agent.cost)] for name, agent in result.agents.items()]
        return [Listing("Agents", "", ["agent", "#own cost"], rows)]
    tables = [_limits(result, limits), _lines(result), _buses(result)]
    tables += [_shortfalls(result), _bills(result), _agents(result)]
    return [table for table in tables if table.rows]


def _limits(result: Result, limits: list[LimitUse]) -> Listing:
    assert result.horizon
    unit = result.unit
    worded = figure if result.grid and result.grid.objective == "peak" else money
    header = ["limit", f"#size ({unit})", f"#highest ({unit})", f"#acting alone ({unit})"]
    rows = [
        [
            limit.name,
            " to ".join(dict.fromkeys(map(figure, (limit.bound.min(), limit.bound.max())))),
            figure(max(limit.power.max(), 0), NOISE_SCALE * limit.margin),
            "–" if limit.baseline is None else figure(max(limit.baseline.max(), 0)),
            worded(limit.worth) if result.converged else "–",
            when(limit.binding, result.horizon) if limit.binding else "never",
        ]
        for limit in limits
    ]
    note = f"The worth of one more {unit} in every slot comes from the prices. It holds for a "
    note += "small rise, and each further one is worth the same or less."
    header += [f"#one more {unit} saves", "binds"]
    # A single limit needs no table, as its card says the same.
    return Listing("Limits", note, header, rows if len(rows) > 1 else [])


def _lines(result: Result) -> Listing:
    unit, rows = result.unit, []
    for name, line in sorted(result.lines.items(), key=lambda pair: -findings.loading(pair[1])):
        slot = int(np.abs(line.flow).argmax())
        ends = (line.start, line.end)[:: 1 if line.flow[slot] >= 0 else -1]
        prices = " → ".join(unit_price(result.bus_prices[bus][slot]) for bus in ends)
        rows.append(
            [
                name,
                " → ".join(ends),
                f"{findings.loading(line):.1%}" if line.limit else "–",
                figure(abs(line.flow[slot]), line.limit or 0),
                figure(line.limit) if line.limit else "none",
                "–" if result.status == "infeasible" else prices,
            ]
        )
    header = ["line", "buses", "#loading", f"#flow ({unit})", f"#limit ({unit})"]
    note = "The fullest first, each at its largest flow and in that direction."
    return Listing("Lines", note, [*header, f"#price per {unit}h"], rows)


def _buses(result: Result) -> Listing:
    prices = {} if result.status == "infeasible" else result.bus_prices
    columns: dict[str, Callable[[list[float]], float]] = {"price": max}
    if len(result.price) > 1:
        columns = {"highest price": max, "mean price": fmean, "lowest price": min}
    rows = [
        [bus, *(unit_price(measure(prices[bus])) for measure in columns.values())]
        for bus in sorted(prices, key=lambda bus: -max(prices[bus]))
    ]
    header = ["bus", *(f"#{name} per {result.unit}h" for name in columns)]
    return Listing("Nodal prices", "The dearest first.", header, rows)


def _shortfalls(result: Result) -> Listing:
    rows = [[label, figure(amount)] for label, amount in findings.shortfalls(result)]
    return Listing("Who falls short", "", ["car", f"#not delivered ({result.unit}h)"], rows)


def _bills(result: Result) -> Listing:
    agents = result.agents
    columns = {"bill": [each.bill for each in agents.values()]}
    if result.grid and result.grid.demand_charge:
        columns["of which demand charge"] = [each.demand_charge for each in agents.values()]
    columns["bill alone"] = [each.bill_alone for each in agents.values()]
    size = max(abs(bill or 0) for bill in columns["bill"])
    if any(max(abs(x.cost), abs(x.cost_alone or 0)) > NOISE * size for x in agents.values()):
        columns["own cost"] = [each.cost for each in agents.values()]
        columns["own cost alone"] = [each.cost_alone for each in agents.values()]
    rows = [
        [name, *("–" if value is None else money(value, size) for value in values)]
        for name, *values in zip(agents, *columns.values(), strict=True)
    ]
    total = money(sum(bill or 0 for bill in columns["bill"]), size)
    note = f"Each owner's part of the grid bill of {total}; below zero it is paid. “Alone” is its "
    note += "cheapest plan on a connection of its own, with no shared limit."
    followed = size and (result.agreed or result.best_effort)
    return Listing("Bills", note, ["agent", *(f"#{x}" for x in columns)], rows if followed else [])


def _agents(result: Result) -> Listing:
    assert result.horizon
    unit, hours = result.unit, result.horizon.minutes / 60
    dearest = max(abs(agent.cost) for agent in result.agents.values())
    costed = dearest > NOISE * abs(result.objective or 0)
    rows = []
    for name, agent in sorted(result.agents.items(), key=lambda pair: -_moved(pair[1])):
        powers = np.array([device["power"] for device in agent.devices] or [agent.power])
        drawn, supplied = (np.maximum(sign * powers, 0).sum() * hours for sign in (1, -1))
        cells = [figure(amount, drawn + supplied) for amount in (drawn, supplied)]
        cells += [figure(np.abs(agent.power).max())] + [money(agent.cost, dearest)] * costed
        rows.append([name, *cells])
    header = ["agent", f"#drawn ({unit}h)", f"#supplied ({unit}h)", f"#largest net power ({unit})"]
    note = "The largest first."
    note += " An own cost is fuel, a shortfall and the like, without any grid bill." * costed
    return Listing("Agents", note, header + ["#own cost"] * costed, rows)


def _moved(agent: AgentResult) -> float:
    return sum(map(abs, agent.power))
