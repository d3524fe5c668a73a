"""`peerwatt report`: a saved run as one HTML file."""

from peerwatt.node.net.replies import Json
from peerwatt.node.web import drawing, findings, layout, pages
from peerwatt.node.web.answers import answers
from peerwatt.node.web.listings import listings
from peerwatt.node.web.wording import counted, figure
from peerwatt.scenarios.results.baseline import Baseline
from peerwatt.scenarios.results.bills import add_bills
from peerwatt.scenarios.results.result import Result

MAX_MAPPED = 400  # buses; a larger map is slow to lay out and unreadable


def render(result: Result, baseline: Baseline) -> str:
    return pages.page("report", result.name or "report", content(result, baseline), standalone=True)


def content(result: Result, baseline: Baseline) -> Json:
    if any(agent.bill is None for agent in result.agents.values()):  # a saved result may have none
        add_bills(result)
    limits, trace = findings.limits(result, baseline), result.trace
    shown: Json = {
        "name": result.name or "Unnamed scenario",
        "state": result.status,
        "best_effort": result.best_effort,
        "reason": result.reason,
        "facts": _facts(result),
        "answers": [answer._asdict() for answer in answers(result, baseline, limits)],
        "listings": [listing._asdict() for listing in listings(result, limits)],
        "warnings": result.warnings,
        "tolerance": result.tolerance,
        "trace": {
            key: [getattr(check, key) for check in trace] for key in ("round", "gap", "violation")
        },
    }
    if not (horizon := result.horizon):
        return shown | {"values": [(name, agent.values) for name, agent in result.agents.items()]}
    if not result.agents:
        return shown
    start = horizon.start.isoformat() if horizon.start else None
    plan = drawing.plan(
        result.agents,
        result.unit,
        horizon.minutes,
        start,
        result.price,
        result.grid,
        result.bus_prices,
        horizon.timezone,
    )
    fuses = {"connection": result.grid and result.grid.fuse}
    fuses |= {f"circuit {name}": each.fuse for name, each in result.circuits.items()}
    return shown | {
        "plan": plan | {"alone": baseline.power or None},
        "powers": [(name, agent.power) for name, agent in result.agents.items()],
        "devices": findings.devices(result),
        "circuits": list(result.circuits.items()),
        "fuses": [(place, fuse) for place, fuse in fuses.items() if fuse],
        "map": _map(result) if result.lines and len(result.bus_prices) <= MAX_MAPPED else None,
    }


def _facts(result: Result) -> list[str]:
    facts = [counted(len(result.agents), "agent")] * bool(result.agents)
    if horizon := result.horizon:
        facts.append(f"{counted(horizon.slots, 'slot')} of {horizon.minutes:g} min")
        facts[-1] += f" from {horizon.start:%d %b %Y, %H:%M}" if horizon.start else ""
    rounds = counted(result.rounds, "round")
    return [*facts, f"{rounds} of {result.algorithm} in {figure(round(result.seconds, 2))} s"]


def _map(result: Result) -> Json:
    ends = tuple((line.start, line.end) for line in result.lines.values())
    places, full = layout.spread(tuple(result.bus_prices), ends), findings.congested(result)
    return {
        "buses": [
            {"id": bus, "place": places[bus], "price": sum(prices) / len(prices)}
            for bus, prices in result.bus_prices.items()
        ],
        "lines": [
            {"ends": pair, "full": name in full}
            for name, pair in zip(result.lines, ends, strict=True)
        ],
    }
