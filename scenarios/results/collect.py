"""Putting the agents' own reports together, after they have decided. It decides nothing."""

import dataclasses
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.errors import first_few
from peerwatt.protocol.live import rates
from peerwatt.protocol.problem import PHASES, Vector
from peerwatt.protocol.progress import Check, Progress
from peerwatt.protocol.state.ledger import Plan
from peerwatt.protocol.stop.certificate import EXACT
from peerwatt.scenarios.energy.dc_flow import flow_range
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.energy.tariff import Tariff, circuit_key, power_per_amp
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.results.bills import add_bills
from peerwatt.scenarios.results.fields import (
    EXIT_CODES,
    AgentResult,
    CircuitResult,
    FuseResult,
    GridResult,
    HorizonResult,
    LineResult,
)
from peerwatt.scenarios.results.result import Result
from peerwatt.scenarios.scenario import Scenario

SEVERITY = {"converged": 0, "infeasible": 2}  # any other state is between them
FULL = 1e-4  # a line within this part of its limit is named as full
NOTICEABLE = 2  # tolerances; a smaller excess over a limit is the method's, and not the cars'


def collect(
    scenario: Scenario, reports: Mapping[str, Progress], seconds: float, bytes_sent: int
) -> Result:
    reports = {name: reports[name] for name in scenario.owners}
    first = _joined(
        [
            max((reports[name] for name in sorted(island)), key=lambda report: len(report.trace))
            for island in sorted(scenario.graph.islands, key=min)
        ]
    )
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
    result.price_margin = result.gap and result.gap * first.size
    result.estimated = bool(latest and result.gap is not None and latest.violation > EXACT)
    site = next(iter(scenario.owners.values()))
    if isinstance(site, Site):
        horizon = site.horizon(next(iter(plans.values())).window if plans else site.first_window)
        minutes = scenario.public.horizon.minutes
        result.horizon = HorizonResult(horizon.slots, minutes, horizon.start, horizon.timezone)
        if site.config.area and details:
            _add_lines(result, scenario, site, details)
        elif details:
            _add_grid(result, scenario, Tariff(scenario.public, horizon, {}), plans)
            if best_effort:
                _judge_best_effort(result, plans)
            elif result.objective is not None:
                result.objective -= export_premium(result)
            _warn_of_rates(result, horizon, plans)
    add_bills(result)
    return result


def _joined(islands: list[Progress]) -> Progress:
    """The worst state and figures of any island, and the sum of their objectives."""
    worst = max(islands, key=lambda each: (SEVERITY.get(each.state, 1), each.round))
    others = [each.latest for each in islands if each is not worst and each.latest]
    if not others:
        return worst

    def whole(check: Check) -> Check:
        parts = [check, *others]
        gaps = [each.gap for each in parts if each.gap is not None]
        return Check(
            check.round,
            sum(each.objective for each in parts),
            max(gaps) if len(gaps) == len(parts) else None,
            max(each.violation for each in parts),
        )

    return dataclasses.replace(
        worst,
        round=max(each.round for each in islands),
        size=sum(each.size for each in islands),
        latest=worst.latest and whole(worst.latest),
        trace=deque(map(whole, worst.trace)),
    )


def _add_grid(
    result: Result, scenario: Scenario, tariff: Tariff, plans: Mapping[str, Plan]
) -> None:
    public, prices = scenario.public, next(iter(plans.values())).details["prices"]
    blocks, nothing = {block.name: block for block in tariff.blocks}, np.zeros(tariff.horizon.slots)

    def fuse_of(name: str, amps: float | None, members: list[str]) -> FuseResult | None:
        if amps is None:
            return None
        per_amp = power_per_amp(public)
        currents = [(_drawn(plans, members, 1, k) / per_amp).tolist() for k in PHASES]
        return FuseResult(amps, per_amp, currents, [prices[f"{name}/{k}"] for k in PHASES])

    def price_of(name: str, fuse: FuseResult | None) -> Vector:
        """For a device on all three phases."""
        on_fuse = np.mean(fuse.prices, axis=0) if fuse else nothing
        return np.array(prices.get(name, nothing) + on_fuse)

    fuse = fuse_of("grid", public.grid.fuse, list(plans))
    result.price = (price_of("grid", fuse) + prices.get("peak", nothing)).tolist()
    sides = (blocks["grid"].upper, -blocks["grid"].lower) if "grid" in blocks else ()
    imports, exports = [
        (side + 0.0).tolist() if np.isfinite(side[0]) else None for side in sides
    ] or (None, None)
    tariffs = tariff.price.tolist(), tariff.export_price.tolist()
    result.grid = grid = GridResult(public.grid.objective, *tariffs, imports, exports, fuse)
    if tariff.demand_charge:
        grid.demand_charge, grid.paid_peak = tariff.demand_charge, tariff.paid_peak
    if fuse or tariff.demand_charge:
        grid.limit_price = prices.get("grid", nothing.tolist())
    for circuit in public.circuit:
        members, name = list(dict.fromkeys(circuit.members)), f"circuit.{circuit.name}"
        power = np.sum([result.agents[member].power for member in members], axis=0).tolist()
        fuse, limit = fuse_of(name, circuit.fuse, members), tariff.circuit_limit(circuit.name)
        result.circuits[circuit.name] = CircuitResult(
            members, limit.tolist(), power, price_of(name, fuse).tolist(), fuse
        )


def export_premium(result: Result) -> float:
    """What export prices above the price earn beyond what was planned."""
    grid, horizon = result.grid, result.horizon
    if not (grid and horizon and grid.objective == "cost"):
        return 0.0
    total, hours = result.total, horizon.minutes / 60
    return grid.bill(total, hours, as_planned=True) - grid.bill(total, hours)


def _judge_best_effort(result: Result, plans: Mapping[str, Plan]) -> None:
    """The agents minimised penalties too, and traded against the limits. Report the plan itself."""
    assert result.grid is not None and result.horizon is not None
    bill = result.grid.bill(result.total, result.horizon.minutes / 60)
    cost = sum(agent.cost for agent in result.agents.values()) + bill
    result.objective = max(result.total) if result.grid.objective == "peak" else cost
    over = max((excess.max() for _, excess in _excesses(result, plans)), default=0.0)
    moved = float(np.abs([plan.power for plan in plans.values()]).sum(axis=0).max())
    result.violation = max(float(over), 0.0) / (moved or 1.0)


def _warn_of_rates(result: Result, horizon: Horizon, plans: Mapping[str, Plan]) -> None:
    """Without `grid.instant` the limits hold only for the slots' means."""
    if not result.agreed or next(iter(plans.values())).instant:
        return
    plans = {name: replace(plan, instant=True) for name, plan in plans.items()}
    moved = np.abs([_drawn(plans, [name], 1) for name in plans]).sum(axis=0)
    for key, excess in _excesses(result, plans):
        if slots := np.flatnonzero(excess > NOTICEABLE * result.tolerance * moved.max()).tolist():
            result.warnings.append(
                f"{key} holds for each slot's mean, but cars that are there for part of "
                f"{horizon.name(slots)} can pass it by up to {excess.max():.3g} {horizon.unit}; "
                "grid.instant = true holds it at every instant"
            )


def _excesses(result: Result, plans: Mapping[str, Plan]) -> Iterator[tuple[str, Vector]]:
    """By how much each limit is passed."""
    assert result.grid is not None
    grid, everyone = result.grid, list(plans)
    limits = [("grid.import_limit", everyone, 1, grid.import_limit)]
    limits.append(("grid.export_limit", everyone, -1, grid.export_limit))
    fuses = [("grid", everyone, grid.fuse)]
    for name, circuit in result.circuits.items():
        limits += [(circuit_key(name), circuit.members, sign, circuit.limit) for sign in (1, -1)]
        fuses.append((f"circuit.{name}", circuit.members, circuit.fuse))
    for key, members, sign, limit in limits:
        if limit:
            yield key, _drawn(plans, members, sign) - limit
    for name, members, fuse in fuses:
        if fuse:
            drawn = [_drawn(plans, members, sign, phase) for sign in (1, -1) for phase in PHASES]
            yield f"{name}.fuse", np.max(drawn, axis=0) - fuse.amps * fuse.power_per_amp


def _drawn(plans: Mapping[str, Plan], members: list[str], sign: int, phase: int = 0) -> Vector:
    """What these agents put against a limit."""
    draws = [rates.draws(plans[each], rates.planned(plans[each]), sign, phase) for each in members]
    total: Vector = np.concatenate(draws).sum(axis=0)
    return total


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
