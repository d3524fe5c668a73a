"""What a node shows of itself, as JSON."""

import time
from datetime import timedelta

import numpy as np

from peerwatt.node.net.replies import Json
from peerwatt.node.runtime import Node
from peerwatt.protocol.state import shared
from peerwatt.scenarios.energy.site import Site


def status(node: Node) -> Json:
    """Public, so it holds no device data."""
    agent, progress = node.agent, node.agent.progress
    ledger, latest = agent.ledger, progress.latest
    state = "degraded" if node.storage_problem else progress.state
    return {
        "id": node.id,
        "state": state,
        "algorithm": agent.settings.algorithm.name,
        "scenario": node.links.scenario,
        "epoch": agent.epoch[0],
        "round": progress.round,
        "members": progress.members,
        "expected_members": shared.head_count(ledger.shared),
        "gap": latest and latest.gap,
        "violation": latest and latest.violation,
        "tolerance": agent.settings.algorithm.tolerance,
        "reason": node.storage_problem or progress.reason,
        "plan_epoch": ledger.plan and ledger.plan.epoch,
        "left": shared.has_left(ledger.shared, node.id),
        "waiting_for": agent.waiting_for,
        "neighbours": [
            {
                "id": link.id,
                "direction": link.neighbour.direction,
                "connected": link.connected,
                "round_trip": link.round_trip if link.connected else None,
                "problem": None
                if link.connected
                else node.links.problems.get(link.id, "not dialled yet"),
            }
            for link in agent.links.values()
        ],
    }


def trace(node: Node) -> Json:
    checks = node.agent.progress.trace
    columns = {
        key: [getattr(check, key) for check in checks] for key in ("round", "gap", "violation")
    }
    return {"epoch": node.agent.epoch[0]} | columns


def schedule(node: Node) -> Json | None:
    """None before there is a plan; a rolling node has its safe power even then."""
    site, plan = node.agent.owner, node.agent.ledger.plan
    shown: Json = {}
    if plan:
        shown = {
            "epoch": plan.epoch,
            "power": plan.power,
            "price": plan.price,
            "interim": plan.interim,
        }
        if not plan.interim:
            shown |= {
                key: plan.details[key]
                for key in ("cost", "devices", "warnings", "values", "flows", "bus_prices")
                if key in plan.details
            }
    if isinstance(site, Site) and plan:
        shown |= _slots(site, plan.window)
    if isinstance(site, Site) and site.public.horizon.rolling:
        slot = max(site.window_at(time.time()) - plan.window, 0) if plan else 0
        fallback = plan is None or slot >= len(plan.power)
        shown |= {
            "setpoint": plan.power[slot] if plan and not fallback else site.config.safe_power,
            "fallback": fallback,
        }
    return shown or None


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
    for block in tariff.blocks:
        if block.circuit:
            shown["circuits"][block.circuit] = block.upper.tolist()
        elif block.name == "grid":
            sides = {"import_limit": block.upper, "export_limit": 0.0 - block.lower}
            shown |= {key: side.tolist() for key, side in sides.items() if np.isfinite(side[0])}
    return shown


def _slots(site: Site, window: int) -> Json:
    horizon = site.horizon(window)
    shown: Json = {"unit": horizon.unit, "minutes": site.public.horizon.minutes}
    if start := horizon.start:
        shown["times"] = [
            (start + timedelta(hours=k * horizon.hours)).isoformat() for k in range(horizon.slots)
        ]
    return shown
