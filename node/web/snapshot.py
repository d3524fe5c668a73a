"""What the watcher has read, as the one JSON document that the network view draws."""

import asyncio
from collections import Counter

import msgspec
import numpy as np

from peerwatt.node.net.replies import GridReply, Json, ScheduleReply
from peerwatt.node.web import drawing, layout
from peerwatt.node.web.watcher import Watched, Watcher
from peerwatt.scenarios.results.fields import AgentResult, GridResult
from peerwatt.scenarios.results.labels import device_labels
from peerwatt.scenarios.results.stacking import COLOURS


async def snapshot(watcher: Watcher) -> Json:
    nodes = {node.name or node.url: _node(node) for node in watcher.nodes}
    links = _links(watcher.nodes)
    for name in sorted({name for pair in links for name in pair} - nodes.keys()):
        nodes[name] = {"id": name, "state": "not-watched", "note": "its URL is not known"}
        states = {link["state"] for pair, link in links.items() if name in pair}
        if "down" in states and "up" not in states:
            nodes[name] |= {"state": "unreachable", "note": "its neighbours cannot reach it"}
    whole = watcher.overview
    shown: Json = {
        "name": whole.grid.name,
        "status": whole.status,
        "nodes": list(nodes.values()),
        "links": list(links.values()),
        "trace": whole.trace,
        "grid": whole.grid,
        "limits": whole.limits.limits,
    } | _plan(watcher.nodes, whole.grid)
    groups: list[layout.Group] = []
    if len(nodes) > layout.MAX_UNGROUPED:
        places, groups = layout.clustered(list(nodes))
    else:
        places = await asyncio.to_thread(layout.spread, tuple(nodes), tuple(sorted(links)))
    for name, node in nodes.items():
        node["place"] = places[name]
    return shown | {"groups": [group._asdict() for group in groups]}


def _node(node: Watched) -> Json:
    shown: Json = {"id": node.name or node.url, "url": node.url}
    if not (status := node.live):
        return shown | {"state": "unreachable" if node.problem else "unread", "note": node.problem}
    waiting = status.waiting_for and f"waits for {', '.join(status.waiting_for)}"
    return shown | {
        "state": "left" if status.left else status.state,
        "round": status.round,
        "epoch": status.epoch,
        "note": waiting or status.reason,
        "members": status.members,
        "overload": status.overload,
        "cut": status.cut,
        "fallback": status.fallback,
        "meters": status.meters,
        "problems": status.problems,
    }


def _rows(name: str, schedule: ScheduleReply) -> list[Json]:
    """One for each device, with the power rounded, as there may be thousands."""
    labels = device_labels(msgspec.to_builtins(schedule.devices))
    several = len(labels) > 1
    return [
        {
            "agent": name,
            "device": label if several or device.name else None,
            "model": device.model,
            "power": np.round(device.power, 4).tolist(),
            "stay": None if device.depart is None else (device.arrive, device.depart),
            "shortfall": device.shortfall,
            "cut": (schedule.cut > 0 or schedule.fallback) and device.model != "load",
        }
        for label, device in zip(labels, schedule.devices, strict=True)
    ]


def _links(nodes: list[Watched]) -> dict[tuple[str, str], Json]:
    """A link is up if every end that answers says so, and unknown if neither answers."""
    links: dict[tuple[str, str], Json] = {}
    for node in nodes:
        if node.status is None:
            continue
        for other in node.status.neighbours:
            ends = (other.id, node.status.id)[:: 1 if other.direction == "in" else -1]
            link = links.setdefault(
                (min(ends), max(ends)),
                {"ends": ends, "one_way": other.direction != "both", "state": "unknown"},
            )
            if node.live and link["state"] != "down":
                link["state"] = "up" if other.connected else "down"
    return links


def _plan(nodes: list[Watched], grid: GridReply) -> Json:
    """The plans of the nodes that answer, if they cover the slots that `grid` does."""
    live = [node for node in nodes if node.live]
    hidden = Counter(node.no_schedule for node in live if node.no_schedule)
    shown: Json = {"hidden": hidden.most_common()}
    schedules = {str(node.name): node.schedule for node in live if node.schedule}
    if not grid.price:
        return shown | {
            "values": next((each.values for each in schedules.values() if each.values), None)
        }
    schedules = {name: each for name, each in schedules.items() if _fits(each, grid)}
    if not schedules:
        return shown
    agents = {
        name: AgentResult(each.power, 0.0, msgspec.to_builtins(each.devices))
        for name, each in schedules.items()
    }
    buses = {bus: price for each in schedules.values() for bus, price in each.bus_prices.items()}
    # The median gives the grid's price: agents on a circuit pay more, but most are on none.
    price = np.median([each.price for each in schedules.values()], axis=0)
    price = np.mean(list(buses.values()), axis=0) if buses else price
    tariff = GridResult(
        grid.objective, grid.price, grid.export_price, grid.import_limit, grid.export_limit
    )
    start = grid.times[0] if grid.times else None
    plan = drawing.plan(
        agents,
        grid.unit,
        grid.minutes,
        start,
        price.tolist(),
        None if buses else tariff,
        buses,
        grid.timezone,
    )
    shown["rows"] = [row for name, each in schedules.items() for row in _rows(name, each)]
    shown["short"] = [(name, each.warnings) for name, each in schedules.items() if each.short]
    if len(nodes) <= len(COLOURS):  # an agent keeps its colour when another one goes
        colours = dict(zip((node.name for node in nodes), COLOURS, strict=False))
        plan["bands"] = [layer | {"colour": colours[layer["name"]]} for layer in plan["bands"]]
    return shown | {"plan": plan, "planned": len(agents)}


def _fits(schedule: ScheduleReply, grid: GridReply) -> bool:
    series = [schedule.power, schedule.price, *schedule.bus_prices.values()]
    series += [device.power for device in schedule.devices]
    return schedule.times == grid.times and all(len(each) == len(grid.price) for each in series)
