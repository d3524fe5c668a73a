"""Three cars and a house under 20 kW on a rolling horizon, as an operator sees them."""

import time
from datetime import UTC, datetime, timedelta

import pytest
from fleet import until
from kit import car, document

CARS = ("ann", "bob", "cy")
HOUSE = {"model": "load", "power": 4}
SLACK = 0.02  # kW; a plan may miss a limit by the tolerance
PATIENCE = 30  # seconds


def site(passed=0.25, timeout=10, grid=None, **agents):
    """The present slot is the cheapest, so the cars take the 16 kW that the house leaves.

    It began `passed` hours ago, so no slot ends during a test.
    """
    start = datetime.now(UTC).replace(microsecond=0) - timedelta(hours=passed)
    return document(
        {name: car(12, 11) for name in CARS} | {"house": HOUSE} | agents,
        horizon={"slots": 4, "minutes": 60, "start": start, "rolling": True},
        grid={"price": [0.1, 0.2, 0.3, 0.4], "import_limit": 20} | (grid or {}),
        network={"shape": "complete", "timeout": timeout},
    )


def kw(power):
    return pytest.approx(power, abs=SLACK)


def total(plans, names=None):
    return sum(plans[name]["setpoint"] for name in names or plans)


def shortfall(plan):
    return plan["devices"][0]["shortfall"]


def change_grid(fleet, **keys):
    return fleet.change("house", "/grid", keys, fleet.token("_operator"))


def served(fleet, names=None):
    """The schedules at one instant.

    Nodes are asked in turn, so one pass may see both sides of a commit. Two equal passes cannot.
    """

    def read():
        return {name: fleet.ask(name, "GET", "/schedule")[1] for name in names or fleet.running}

    def stamps(plans):
        return [(p.get("epoch"), p.get("interim"), p["setpoint"]) for p in plans.values()]

    def steady():
        first, second = read(), read()
        return stamps(first) == stamps(second) and second

    return until(steady, patience=PATIENCE)


def planned(fleet, state="converged", epoch=1, names=None):
    """Wait until these nodes are in this state, and serve one plan of `epoch` or later."""
    seen = {}

    def agree():
        plans = served(fleet, names)
        seen.update({name: fleet.status(name) for name in plans})
        stamps = {(s["state"], s["epoch"], plans[name].get("epoch")) for name, s in seen.items()}
        last = max(epoch, *(status["epoch"] for status in seen.values()))
        return stamps == {(state, last, last)} and plans

    return until(agree, lambda: seen, PATIENCE)


def seconds_until(condition):
    """For how long it was seen to be false. A slow poll or a stall of the test adds nothing."""
    began, seconds = time.monotonic(), 0.0

    def poll():
        nonlocal seconds
        asked = time.monotonic()
        if not (met := condition()):
            seconds = asked - began
        return met

    until(poll, patience=PATIENCE)
    return seconds
