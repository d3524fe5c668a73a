"""What a node shows of itself, as JSON."""

import time
from contextlib import suppress

import numpy as np

from peerwatt.node.http.health import health, present_in, standing
from peerwatt.node.net.replies import Json
from peerwatt.node.runtime import Node
from peerwatt.node.web.outlook import Outlook
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.live.served import Served
from peerwatt.protocol.messaging.link import Link
from peerwatt.protocol.problem import DevicePower
from peerwatt.protocol.state import shared
from peerwatt.scenarios.energy.estimate import bill_ahead
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.results.labels import device_labels


def status(node: Node) -> Json:
    """Public, so it holds no device data."""
    agent, progress = node.agent, node.agent.progress
    ledger, latest = agent.current(time.time()), progress.latest
    node.review_meters()
    state, reason = progress.state, progress.reason
    if node.storage_problem:
        state, reason = "degraded", node.storage_problem
    elif state == "running" and ledger.plan and ledger.plan.best_effort:
        state, reason = "infeasible", ledger.plan.reason
    return {
        "id": node.id,
        "state": state,
        "algorithm": agent.settings.algorithm.name,
        "scenario": node.links.scenario,
        "epoch": agent.epoch,
        "round": progress.round,
        "members": progress.members,
        "expected_members": shared.head_count(ledger.shared),
        "gap": latest and latest.gap,
        "violation": latest and latest.violation,
        "tolerance": agent.settings.algorithm.tolerance,
        "reason": reason,
        "plan_epoch": ledger.plan and ledger.plan.epoch,
        "left": shared.has_left(ledger.shared, node.id),
        "waiting_for": agent.waiting_for,
        "problems": list(node.problems),
        "neighbours": [
            {
                "id": link.id,
                "direction": link.neighbour.direction,
                "connected": link.connected,
                "round_trip": link.round_trip if link.connected else None,
                "problem": _problem(node, link),
            }
            for link in agent.links.values()
        ],
    } | health(node)


def _problem(node: Node, link: Link) -> str | None:
    if not link.connected:
        return node.links.problems.get(link.id, "not dialled yet")
    if link.left_out:
        return "it keeps failing, so it is left out until it has been steady"
    return "it leaves this node out until it has been steady" if link.leaves_us_out else None


def trace(node: Node) -> Json:
    checks = node.agent.progress.trace
    columns = {
        key: [getattr(check, key) for check in checks] for key in ("round", "gap", "violation")
    }
    return {"epoch": node.agent.epoch} | columns


def schedule(node: Node) -> Json | None:
    """None before there is a plan; a rolling node has its safe power even then."""
    agent, now = node.agent, time.time()
    site, served = agent.owner, agent.served(now)
    shown: Json = {}
    if served and agent.ledger.plan:
        plan = served.plan
        shown = {
            "epoch": agent.ledger.plan.epoch,
            "power": served.power.tolist(),
            "price": plan.price,
            "interim": served.interim,
            "best_effort": plan.best_effort,
            "overload": float(served.overload.max(initial=0)),
            "cut": float(served.cut.max(initial=0)),
        }
        keys = ("cost", "devices", "warnings", "short", "values", "flows", "bus_prices")
        shown |= {key: plan.details[key] for key in keys if key in plan.details}
        if reports := shown.get("devices"):
            every = zip(reports, device_labels(reports), served.devices, strict=False)
            shown["devices"] = [
                report | {"label": label, "power": power.tolist()} for report, label, power in every
            ]
        if isinstance(site, Site):
            shown |= _slots(site, plan.window)
            for report, device in zip(shown.get("devices", ()), plan.devices, strict=False):
                report |= _stay(site, plan.window, device)
            with suppress(InputError):  # the plan is served even if the tariff's file has gone
                shown["bill"] = float(
                    bill_ahead(site, agent.ledger, served, site.time_at(now)).sum()
                )
    if isinstance(site, Site) and site.public.horizon.rolling:
        shown |= _present(site, served, shown.get("devices", []), site.time_at(now))
    return shown or None


def _stay(site: Site, window: int, device: DevicePower) -> Json:
    hours = site.public.horizon.minutes / 60
    ends = {"arrive": device.arrive, "depart": device.depart}
    return {key: (time - window) * hours for key, time in ends.items() if time is not None}


def outlook(node: Node) -> Json:
    """The words of the owner's page."""
    agent, now = node.agent, time.time()
    if not isinstance(site := agent.owner, Site):
        return {"devices": [], "now": None}
    ledger = agent.current(now)
    shown = Outlook(site, ledger, agent.served(now), standing(node), now).shown()
    outdated = bool(ledger.plan and agent.planner.agenda.promised > ledger.plan.epoch)
    waiting = outdated and not (agent.progress.finished and not agent.planner.due())
    return shown | {"replanning": waiting, "leaving": ledger.leaving, "can_leave": site.can_relax}


def _present(site: Site, served: Served | None, reports: list[Json], time: float) -> Json:
    """What a rolling node serves at this instant."""
    setpoints, slot = (served.setpoints(time), served.slot(time)) if served else (None, None)
    shown: Json = {
        "setpoint": site.config.safe_power,
        "fallback": True,
        "overload": 0.0,
        "cut": 0.0,
    }
    each = [site.config.safe_power if len(reports) == 1 else 0.0] * len(reports)
    if served and setpoints is not None and slot is not None:
        shown = {"setpoint": float(setpoints.sum()), "fallback": served.stale}
        shown |= {"overload": float(served.overload[slot]), "cut": float(served.cut[slot])}
        each = setpoints.tolist()
    if served:
        shown["devices"] = [
            report | {"setpoint": setpoint} for report, setpoint in zip(reports, each, strict=False)
        ]
    return shown


def grid(node: Node) -> Json:
    """The tariff and limits in force, for the window of the plan being served."""
    site, ledger = node.agent.owner, node.agent.ledger
    if not isinstance(site, Site):
        return {}
    tariff = site.tariff(ledger)
    shown: Json = {"name": site.public.name, "objective": site.public.grid.objective} | _slots(
        site, tariff.horizon.first
    )
    shown |= {"price": tariff.price.tolist(), "export_price": tariff.export_price.tolist()}
    shown |= {"import_limit": None, "export_limit": None, "circuits": {}}
    for circuit in site.public.circuit:
        shown["circuits"][circuit.name] = tariff.circuit_limit(circuit.name).tolist()
    shown |= {"fuse": site.public.grid.fuse, "voltage": site.public.grid.voltage}
    shown["circuit_fuses"] = {each.name: each.fuse for each in site.public.circuit if each.fuse}
    shown |= {"demand_charge": tariff.demand_charge, "paid_peak": tariff.paid_peak}
    shown["now"] = present_in(site, tariff.horizon.first)
    shown["rolling"], shown["meters"] = site.rolls, site.public.meters if site.rolls else {}
    shown["warnings"] = tariff.warnings + [
        f"{key}: its feed has given no prices yet, so it is taken to be flat"
        for key in tariff.unfed
    ]
    for block in tariff.blocks:
        if block.name == "grid":
            sides = {"import_limit": block.upper, "export_limit": 0.0 - block.lower}
            shown |= {key: side.tolist() for key, side in sides.items() if np.isfinite(side[0])}
    return shown


def _slots(site: Site, window: int) -> Json:
    horizon = site.horizon(window)
    shown: Json = {"unit": horizon.unit, "minutes": site.public.horizon.minutes}
    if times := [moment.isoformat() for k in range(horizon.slots) if (moment := horizon.moment(k))]:
        shown["times"] = times
    return shown | ({"timezone": horizon.timezone} if horizon.timezone else {})
