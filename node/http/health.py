"""How the site stands against its limits, and how fresh a node's plan and readings are."""

import math
import time
from contextlib import suppress

import numpy as np

from peerwatt.node.net.replies import Json
from peerwatt.node.runtime import Node
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.live.standing import Standing, place_of, site_cut, standings
from peerwatt.protocol.state import shared
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.energy.tariff import power_per_amp


def standing(node: Node) -> list[Standing]:
    """Empty if the limits cannot be read. The node's state then says why."""
    with suppress(InputError):
        node.agent.current(time.time())
        return standings(node.agent.state)
    return []


def health(node: Node) -> Json:
    """Public. Its cut and overload are the whole site's, so they say nothing of our devices."""
    agent, now, found = node.agent, time.time(), standing(node)
    owner, plan, served = agent.owner, agent.ledger.plan, agent.served(now)
    matter = slice(1 if owner.rolls else None)
    ages = {meter: agent.state.meters.age(meter, now) for meter in owner.meters}
    unplanned = not served or served.slot(owner.time_at(now)) is None
    return {
        "unit": owner.public.unit if isinstance(owner, Site) else None,
        "plan_age": plan and plan.agreed_at and max(now - plan.agreed_at, 0.0),
        "replan_seconds": agent.planner.replan_seconds,
        "overload": max((float(each.overload[matter].max()) for each in found), default=0.0),
        "cut": float(site_cut(found)[matter].max()) if found else 0.0,
        "best_effort": bool(served and served.plan.best_effort),
        "fallback": owner.rolls and (unplanned or bool(agent.state.stale_meters)),
        "meters": [
            {
                "meter": meter,
                "age": age if age < math.inf else None,
                "stale": meter in agent.state.stale_meters,
            }
            for meter, age in ages.items()
        ],
    }


def limits(node: Node) -> Json:
    """Each limit with the site's total against it. A connection is listed even with no limit."""
    site, shown = node.agent.owner, list[Json]()
    if not isinstance(site, Site):
        return {"limits": shown}
    window = shared.count(node.agent.current(time.time()).shared, shared.WINDOW)
    for each in standing(node):
        side, limited = each.side, bool(np.isfinite(each.limit[0]))
        if not (limited or side.key == "grid/import"):
            continue
        scale = 1 / power_per_amp(site.public) if side.phase else 1.0
        shown.append(
            {
                "place": place_of(side),
                "direction": "import" if side.sign > 0 else "export",
                "phase": side.phase or None,
                "unit": "A" if side.phase else site.public.unit,
                "limit": (scale * each.limit).tolist() if limited else None,
                "planned": (scale * each.planned).tolist() if node.agent.ledger.plan else None,
                "overload": (scale * each.overload).tolist(),
                "unmodelled": scale * each.unmodelled,
                "measured": None if each.measured is None else scale * each.measured,
                "meter": site.public.meters.get(side.meter) if site.rolls else None,
            }
        )
    return {"now": present_in(site, window), "limits": shown}


def present_in(site: Site, window: int) -> float | None:
    """In slots from that window's start."""
    present = site.present(time.time())
    return None if present is None else max(present - window, 0.0)
