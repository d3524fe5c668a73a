"""On/off decisions, fuses and a demand charge on a live site."""

import numpy as np
import pytest
from kit import ROOM, amend, car, measure
from simulated_site import CARS, Site

from peerwatt.protocol.state import shared
from peerwatt.scenarios.energy import changes

CHARGERS = {name: car(20, 11, depart=4, min_power=4) for name in CARS}


def watch(site, seconds, step=0.01):
    """Each car's setpoints over this time. None of them is ever between 0 and its least power."""
    seen = []
    for _ in range(round(seconds / step)):
        site.wait(step)
        seen.append([site.setpoint(name) for name in CARS])
    seen = np.array(seen)
    assert ((seen == 0) | (seen > 4 - 1e-5)).all()
    return seen


@pytest.mark.parametrize("limit", [15, 11, 7, 5])
def test_the_guard_stops_cars_rather_than_starve_them(limit):
    site = Site(CHARGERS)
    site.limit("house", import_limit=limit)
    site.wait(0.021)
    drawn = watch(site, 8).sum(axis=1)
    assert drawn.max() <= limit - 2 + 0.01
    assert (drawn[0] > 0) == (drawn[-1] > 0) == (limit >= 6), "it stops no more than it must"


@pytest.mark.slow
def test_best_effort_rotates_cars_under_a_tight_limit():
    cars = {name: car(8, 11, depart=3, min_power=4) for name in CARS}
    site = Site(cars, minutes=15, slots=12, price=0.2, import_limit=7)
    seen = np.vstack([watch(site, 90, step=90), watch(site, 3 * 3600 - 180, step=180)])
    assert ((seen > 0).sum(axis=1) <= 1).all()
    assert seen.sum(axis=0) / 20 == pytest.approx([5] * 3, abs=1.3)


def test_the_guard_sheds_only_on_the_phase_that_is_overloaded():
    cars = {name: car(40, 4.6, phases=[k], shortfall_cost=1) for k, name in enumerate(CARS, 1)}
    house = {"model": "load", "power": 1, "phases": [2]}
    site = Site(cars | {"house": house}, import_limit=None, fuse=20)
    assert [site.setpoint(name) for name in CARS] == pytest.approx([4.6, 3.6, 4.6], abs=0.01)
    measure(site.simulator, "house", {"power": 3})
    site.wait(0.021)
    assert [site.setpoint(name) for name in CARS] == pytest.approx([4.6, 1.6, 4.6], abs=0.01)


def test_a_silent_members_allowance_is_reserved_on_its_own_phase():
    cars = {name: car(40, 4.6, phases=[1], shortfall_cost=1) for name in "ab"}
    cars["c"] = car(40, 4.6, phases=[2], shortfall_cost=1)
    site = Site(cars | {"house": {"model": "load", "power": 0}}, import_limit=None, fuse=20)
    theirs = site.setpoint("a")
    site.simulator.crash("a")
    site.wait(15)
    assert site.simulator.agents["b"].progress.state == "degraded"
    assert site.setpoint("b") + theirs == pytest.approx(4.6, abs=0.01)
    assert site.setpoint("c") == pytest.approx(4.6, abs=0.01)


def test_an_appliance_that_has_begun_is_never_moved():
    dryer = {"model": "appliance", "profile": [2, 1, 3]}
    site = Site({"dryer": dryer}, minutes=5, slots=6, price=[0.1] * 3 + [0.5] * 3, import_limit=60)
    site.wait(60)
    assert site.setpoint("dryer") == 2
    site.limit("a", price=[0.9] * 3 + [0.01] * 3)
    drawn = []
    for _ in range(8):
        site.wait(5)
        drawn.append(site.setpoint("dryer"))
        site.wait(295)
    assert drawn == [2, 1, 3, 0, 0, 0, 0, 0]


def test_a_replan_flips_no_switch_for_a_trifle():
    cars = {name: car(9, 11, depart=4, min_power=4) for name in CARS}
    site = Site(cars | {"room": ROOM | {"on_off": True}}, price=[0.2, 0.2, 0.3, 0.3])
    names = [*CARS, "room"]
    before = [site.setpoint(name) > 0 for name in names]
    for step in (2e-5, -2e-5, 3e-5, -3e-5):
        site.limit("a", price=[0.2 + step, 0.2, 0.3, 0.3])
        site.wait(10)
        assert [site.setpoint(name) > 0 for name in names] == before
    site.limit("a", price=[0.9, 0.2, 0.3, 0.3])
    site.wait(10)
    assert any(before[:3]) and site.setpoint(*CARS) == 0


def test_the_paid_peak_follows_the_months_highest_draw():
    cars = {name: car(0, 11) for name in CARS}
    site = Site(cars | {"house": {"model": "load", "power": [9] + [2] * 7}}, demand_charge=5)
    site.wait(3600 + 10)
    agent = site.simulator.agents["a"]
    assert agent.ledger.shared[shared.PEAK][2][1] == pytest.approx(9, abs=0.05)
    amend(site.simulator, "a", changes.change_device, {"energy": 7, "depart": 3})
    site.wait(10)
    assert site.setpoint("a") == pytest.approx(7, abs=0.05)
    february = agent.owner.tariff(agent.ledger, window=31 * 24)
    assert (agent.owner.tariff(agent.ledger).paid_peak > 8, february.paid_peak) == (True, 0)
