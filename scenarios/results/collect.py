"""Putting the agents' own reports together, after they have decided. It decides nothing."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.errors import first_few
from peerwatt.protocol.live import rates
from peerwatt.protocol.problem import Vector
from peerwatt.protocol.progress import Progress
from peerwatt.protocol.state.ledger import Plan
from peerwatt.protocol.stop.certificate import GROSS_COST_FLOOR, PRICED_ENERGY_FLOOR
from peerwatt.scenarios.energy.dc_flow import flow_range
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.energy.tariff import Tariff, circuit_key
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.results import central
from peerwatt.scenarios.results.fields import (
    EXIT_CODES,
    AgentResult,
    CircuitResult,
    GridResult,
    HorizonResult,
    LineResult,
    Reference,
)
from peerwatt.scenarios.results.result import Result
from peerwatt.scenarios.scenario import Scenario

FULL = 1e-4  # a line within this part of its limit is named as full
NOTICEABLE = 2  # tolerances; a smaller excess over a limit is the method's, and not the cars'
LEAST_SIZE = 1e-6  # of the costs, for a problem in which nothing moves or costs anything


def collect(
    scenario: Scenario, reports: Mapping[str, Progress], seconds: float, bytes_sent: int
) -> Result:
    reports = {name: reports[name] for name in scenario.owners}
    first = max(reports.values(), key=lambda report: len(report.trace))
    own_reasons = [report.own_reason for report in reports.values() if report.own_reason]
    plans = {name: report.proposal for name, report in reports.items() if report.proposal}
    planned = len(plans) == len(reports) and not first.sitting_out
    status = first.state if first.state in EXIT_CODES else "not-converged"
    if any(report.own_infeasible for report in reports.values()):
        status = "infeasible"
    best_effort = planned and all(plan.best_effort for plan in plans.values())
    details = {name: plan.details for name, plan in plans.items()} if planned else {}
    latest = first.latest if planned else None
    result = Result(
        status=status,
        algorithm=scenario.settings.name,
        rounds=first.round,
        seconds=seconds,
        objective=latest.objective if latest else None,
        gap=latest.gap if latest and status != "infeasible" else None,
        violation=latest.violation if latest else None,
        price=next(iter(plans.values())).price if planned else [],
        agents={
            name: AgentResult(
                plans[name].power, own["cost"], own.get("devices", []), own.get("values", {})
            )
            for name, own in details.items()
        },
        warnings=scenario.warnings
        + [
            f"agent {name}: {words}"
            for name, own in details.items()
            for words in own.get("warnings", ())
        ],
        reason=first_few(own_reasons, separator="; ")
        if own_reasons
        else first.proof or first.reason,
        name=scenario.public.name,
        unit=scenario.public.unit,
        tolerance=scenario.settings.tolerance,
        bytes_sent=bytes_sent,
        trace=list(first.trace),
        best_effort=best_effort,
    )
    site = next(iter(scenario.owners.values()))
    if isinstance(site, Site):
        horizon = site.horizon(next(iter(plans.values())).window if plans else 0)
        result.horizon = HorizonResult(
            horizon.slots, scenario.public.horizon.minutes, horizon.start
        )
        if site.config.area and details:
            _add_lines(result, scenario, site, details)
        elif details:
            _add_grid(result, scenario, site, horizon.first, next(iter(details.values()))["prices"])
            if best_effort:
                _judge_best_effort(result)
            _warn_of_rates(result, horizon, plans)
    return result


def _add_grid(
    result: Result, scenario: Scenario, site: Site, window: int, prices: dict[str, Any]
) -> None:
    tariff = Tariff(scenario.public, site.horizon(window), {})
    blocks = {block.name: block for block in tariff.blocks}
    result.price = np.sum(
        [prices[name] for name in ("peak", "grid") if name in prices], axis=0
    ).tolist()
    sides = (blocks["grid"].upper, -blocks["grid"].lower) if "grid" in blocks else ()
    imports, exports = [
        (side + 0.0).tolist() if np.isfinite(side[0]) else None for side in sides
    ] or (None, None)
    tariffs = tariff.price.tolist(), tariff.export_price.tolist()
    result.grid = GridResult(scenario.public.grid.objective, *tariffs, imports, exports)
    for circuit in scenario.public.circuit:
        members, name = list(dict.fromkeys(circuit.members)), f"circuit.{circuit.name}"
        power = np.sum([result.agents[member].power for member in members], axis=0)
        result.circuits[circuit.name] = CircuitResult(
            members, blocks[name].upper.tolist(), power.tolist(), prices[name]
        )


def _judge_best_effort(result: Result) -> None:
    """The agents minimised penalties too, and traded against the limits. Report the plan itself."""
    assert result.grid is not None and result.horizon is not None
    grid, total = result.grid, np.array(result.total)
    price = np.where(total > 0, grid.price, grid.export_price)
    bill = float(price @ total) * result.horizon.minutes / 60
    cost = sum(agent.cost for agent in result.agents.values()) + bill
    result.objective = float(total.max()) if grid.objective == "peak" else cost
    powers = {name: np.array(agent.power) for name, agent in result.agents.items()}
    over = max((excess.max() for _, excess in _excesses(result, powers, powers)), default=0.0)
    moved = float(np.abs(list(powers.values())).sum(axis=0).max())
    result.violation = max(float(over), 0.0) / (moved or 1.0)


def _warn_of_rates(result: Result, horizon: Horizon, plans: Mapping[str, Plan]) -> None:
    """Without `grid.instant` the limits hold only for the slots' means."""
    if result.status != "converged" or next(iter(plans.values())).instant:
        return
    most, least = (
        {
            name: sign
            * rates.draws(replace(plan, instant=True), rates.planned(plan), sign).sum(axis=0)
            for name, plan in plans.items()
        }
        for sign in (1, -1)
    )
    noise = NOTICEABLE * result.tolerance * float(np.abs(list(most.values())).sum(axis=0).max())
    for key, excess in _excesses(result, most, least):
        if slots := np.flatnonzero(excess > noise).tolist():
            result.warnings.append(
                f"{key} holds for each slot's mean, but cars that are there for part of "
                f"{horizon.name(slots)} can pass it by up to {excess.max():.3g} {horizon.unit}; "
                "grid.instant = true holds it at every instant"
            )


def _excesses(
    result: Result, most: Mapping[str, Vector], least: Mapping[str, Vector]
) -> Iterator[tuple[str, Vector]]:
    """By how much each limit is passed, when each agent draws between `least` and `most`."""
    assert result.grid is not None
    limits: list[tuple[str, list[str], list[float] | None, list[float] | None]]
    limits = [("grid.import_limit", list(most), result.grid.import_limit, None)]
    limits.append(("grid.export_limit", list(most), None, result.grid.export_limit))
    limits += [(circuit_key(k), c.members, c.limit, c.limit) for k, c in result.circuits.items()]
    for key, members, drawing, supplying in limits:
        if drawing:
            yield key, np.sum([most[name] for name in members], axis=0) - drawing
        if supplying:
            yield key, -np.sum([least[name] for name in members], axis=0) - supplying


def _add_lines(result: Result, scenario: Scenario, site: Site, details: dict[str, Any]) -> None:
    flows: dict[str, list[list[float]]] = {}
    for own in details.values():
        result.bus_prices |= own["bus_prices"]
        for name, flow in own["flows"].items():
            flows.setdefault(name, []).append(flow)
    result.price = np.mean(list(result.bus_prices.values()), axis=0).tolist()
    full = []
    for line in scenario.lines:
        name, (low, high) = str(line.name), flow_range(line)
        ends = np.array(flows[name])
        limit = max(-low, high) if np.isfinite([low, high]).all() else None
        result.lines[name] = LineResult(line.start, line.end, limit, ends.mean(axis=0).tolist())
        room = np.minimum(ends - low, high - ends).min(axis=0)
        if limit and (slots := np.flatnonzero(room <= FULL * limit).tolist()):
            full.append(f"line {name} (limit {limit:g}) in {site.horizon(0).name(slots)}")
    if result.status == "infeasible":
        apart = (
            sum(np.abs(np.diff(ends, axis=0)).sum() for ends in flows.values())
            * site.horizon(0).hours
        )
        result.reason = f"{result.reason}: the closest plan is {apart:.4g} {result.unit}h off"
        result.reason += f"; full are {first_few(full)}" if full else "; no line is full"


def size_of_costs(result: Result, optimum: float) -> float:
    """What errors are relative to: the optimum, or more where costs cancel or are all but 0."""
    moved = float(np.abs([agent.power for agent in result.agents.values()]).sum())
    gross = sum(abs(agent.cost) for agent in result.agents.values())
    price = float(np.abs(result.price).mean()) if result.price else 0.0
    if result.grid and result.horizon:
        hours, tariff = result.horizon.minutes / 60, np.abs(result.grid.price)
        gross += float(tariff @ np.abs(result.total)) * hours
        price = max(price, float(tariff.max())) * hours
    return max(
        abs(optimum), GROSS_COST_FLOOR * gross, PRICED_ENERGY_FLOOR * price * moved, LEAST_SIZE
    )


def verify(result: Result, scenario: Scenario) -> None:
    """Solve centrally too, and record whether that agrees with the result."""
    optimum, error = central.optimum(scenario), None
    if optimum is not None and result.objective is not None:
        error = abs(result.objective - optimum) / size_of_costs(result, optimum)
    agrees = {
        "converged": error is not None and error <= result.tolerance,
        "infeasible": optimum is None,
    }.get(result.status, True)
    result.reference = Reference(optimum, error, agrees)
