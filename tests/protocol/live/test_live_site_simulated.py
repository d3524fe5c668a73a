"""The guard, the agenda and the commit, on a simulated clock."""

import random

import numpy as np
import pytest
from kit import amend, car, measure
from simulated_site import CARS, Site

from peerwatt.scenarios.energy import changes


def test_each_car_sheds_its_own_part_of_a_cut_within_one_flood():
    site = Site()
    before = [site.setpoint(name) for name in CARS]
    site.limit("house", import_limit=11)
    site.wait(0.021)
    assert [site.setpoint(name) for name in CARS] == pytest.approx(np.divide(before, 2), abs=0.01)


def test_the_others_shed_for_a_member_that_went_silent_before_it_heard():
    site = Site()
    theirs = site.setpoint("c")
    site.simulator.partition(frozenset("c"))
    site.limit("house", import_limit=11)
    site.wait(1.2)
    assert site.setpoint("a", "b", "house") + theirs <= 11 + 1e-6


@pytest.mark.parametrize("at", ["a", "house"])
def test_a_lowered_limit_is_shed_within_one_flood_for_a_member_known_to_be_down(at):
    site = Site()
    theirs = site.setpoint("c")
    site.simulator.crash("c")
    site.limit(at, import_limit=11)
    site.wait(0.041)
    assert site.setpoint("a", "b", "house") + theirs <= 11 + 1e-6


def test_a_limit_that_is_heard_late_is_shed_at_once_for_a_member_that_is_down():
    site = Site()
    theirs, simulator = site.setpoint("c"), site.simulator
    simulator.crash("c")
    simulator.partition(frozenset(["house"]))
    site.limit("house", import_limit=11)
    site.wait(0.5)
    simulator.partition(frozenset())
    while "grid.import_limit" not in simulator.agents["a"].ledger.shared:
        site.wait(0.01)
    site.wait(0.021)
    assert site.setpoint("a", "b", "house") + theirs <= 11 + 1e-6


def test_a_circuits_cut_is_borne_by_its_members_alone():
    site = Site(circuit=[{"name": "garage", "limit": 20, "members": ["a", "b"]}])
    outside = site.setpoint("c")
    site.limit("house", circuits={"garage": 4})
    site.wait(0.021)
    assert site.setpoint("a", "b") == pytest.approx(4)
    assert site.setpoint("c") == outside


def test_a_limit_that_is_new_is_guarded_too():
    site = Site(import_limit=None)
    assert site.setpoint(*CARS) == pytest.approx(33, abs=0.01)
    site.limit("a", import_limit=13)
    site.wait(0.021)
    assert site.setpoint(*CARS, "house") == pytest.approx(13)


def test_a_lowered_export_limit_curtails_solar_at_once():
    site = Site({"roof": {"model": "solar", "available": 50}}, export_limit=40)
    site.limit("a", export_limit=5)
    site.wait(0.041)
    assert site.setpoint(*CARS, "house", "roof") == pytest.approx(-5)


def test_a_cloud_is_made_up_for_by_the_cars():
    site = Site({"roof": {"model": "solar", "available": 8}})
    assert site.setpoint(*CARS) == pytest.approx(26, abs=0.01)
    measure(site.simulator, "roof", {"power": -1})
    site.wait(0.041)
    assert site.setpoint(*CARS, "house", "roof") == pytest.approx(20, abs=0.01)
    assert site.setpoint("roof") == -1


def test_a_curtailed_roofs_output_is_not_taken_for_all_that_it_has():
    site = Site({"roof": {"model": "solar", "available": 50}}, export_limit=0)
    held, epoch = float(site.setpoint("roof")), site.epoch()
    assert held > -45
    measure(site.simulator, "roof", {"power": held})
    site.wait(1)
    assert site.epoch() == epoch


def test_a_cut_is_lifted_when_a_small_surge_has_passed():
    site = Site()
    before, epoch = site.setpoint(*CARS), site.epoch()
    measure(site.simulator, "house", {"power": 2.3})
    site.wait(1)
    measure(site.simulator, "house", {"power": 2})
    site.wait(1)
    assert site.setpoint(*CARS) == pytest.approx(before - 0.3, abs=0.01)
    site.wait(6)
    assert (site.setpoint(*CARS), site.epoch()) == (before, epoch)


@pytest.mark.parametrize("minutes", [15, 1])
@pytest.mark.slow
def test_a_measurement_every_second_costs_at_most_300_writes_an_hour(minutes):
    site, rng, writes = Site(minutes=minutes), random.Random(0), []
    site.simulator.on_store = writes.append
    for _ in range(3600):
        measure(site.simulator, "house", {"power": rng.uniform(0.5, 8)})
        site.wait(1)
        assert site.setpoint(*CARS, "house") <= 20.01
    assert 100 < writes.count("house") <= 300
    assert writes.count("a") <= 300


def test_a_measurement_that_opens_no_epoch_is_stored_in_time():
    site = Site()
    measure(site.simulator, "house", {"power": 1.9})
    site.wait(302)
    assert site.simulator.stored["house"].own["readings"][0]["power"] == 1.9


def test_a_node_that_keeps_failing_is_left_out_until_it_is_steady():
    site = Site()
    for _ in range(4):
        site.simulator.crash("c")
        site.wait(5)
        site.simulator.start("c")
        site.wait(0.3)
    epoch = amend(site.simulator, "a", changes.change_device, {"energy": 5})
    site.wait(2)
    ours = site.simulator.agents["a"]
    assert (ours.ledger.plan.epoch, ours.progress.members, ours.waiting_for) == (epoch, 3, ["c"])
    site.wait(32)
    assert (ours.progress.state, ours.progress.members) == ("converged", 4)


def test_slots_that_no_plan_has_covered_keep_a_silent_members_share_of_the_old_limit():
    site = Site({name: car(500, 11, depart=24, shortfall_cost=5) for name in CARS}, minutes=1)
    site.simulator.partition(frozenset("c"))
    site.limit("a", import_limit=12)
    site.wait(6 * 60 + 30)
    assert site.setpoint("c") == pytest.approx(5, abs=0.01)
    assert site.setpoint(*CARS, "house") == pytest.approx(12, abs=0.01)


def use_up_the_ration(site):
    for power in [2, 3] * 8:
        measure(site.simulator, "house", {"power": power})
        site.wait(2)
    measure(site.simulator, "house", {"power": 2})


def test_a_surge_that_opens_no_epoch_is_shed_for_a_dead_member_too():
    site = Site()
    use_up_the_ration(site)
    theirs, epoch = site.setpoint("c"), site.epoch()
    site.simulator.crash("c")
    measure(site.simulator, "house", {"power": 10})
    site.wait(1)
    assert site.epoch() == epoch
    assert site.setpoint("a", "b", "house") + theirs <= 20.01


def test_a_noisy_meter_does_not_keep_a_plug_waiting():
    site = Site()
    use_up_the_ration(site)
    epoch = measure(site.simulator, "a", {"plugged": False})
    site.wait(5)
    plan = site.simulator.stored["a"].plan
    assert plan.epoch >= epoch and not any(plan.power)


def test_the_cars_stop_counting_on_a_battery_that_reports_itself_empty():
    store = {"model": "battery", "capacity": 60, "max_power": 6, "final": 0}
    site = Site({"store": store}, import_limit=15)
    assert site.setpoint("store") < -1
    measure(site.simulator, "store", {"charge": 0})
    site.wait(0.041)
    assert site.setpoint("store") == 0
    assert site.setpoint(*CARS, "house") <= 15.01


def test_solar_that_keeps_to_its_setpoint_is_let_up_in_the_next_slot():
    site = Site({"roof": {"model": "solar", "available": [0, 5, 8, 8]}}, minutes=5)
    for _ in range(15):
        measure(site.simulator, "roof", {"power": float(site.setpoint("roof"))})
        site.wait(29)
    assert site.setpoint("roof") == pytest.approx(-5, abs=0.01)


def test_a_generator_ramps_by_the_slot_however_often_the_site_plans():
    plant = {"model": "generator", "max_power": 80, "ramp": 10, "initial": 0}
    site = Site({"plant": plant})
    for limit in 21, 22, 23:
        site.limit("a", import_limit=limit)
        site.wait(10)
    assert site.setpoint("plant") == pytest.approx(-10, abs=0.01)
    site.wait(3600)
    assert site.setpoint("plant") == pytest.approx(-20, abs=0.01)


def test_a_new_forecast_replaces_an_older_reading():
    site = Site()
    measure(site.simulator, "house", {"power": 1})
    amend(site.simulator, "house", changes.change_device, {"power": 12})
    site.wait(0.041)
    assert (site.setpoint("house"), site.setpoint(*CARS)) == pytest.approx((12, 8), abs=0.01)


def test_the_fallback_charges_no_car_that_has_yet_to_arrive():
    site = Site({"late": car(10, arrive=8, depart=12, safe_power=4)})
    site.simulator.crash("late")
    site.simulator.now += 7 * 3600
    site.simulator.start("late")
    assert site.simulator.agents["late"].ledger.own["devices"][0]["energy"] == 10


def test_an_agent_that_sits_out_keeps_its_allowance_and_still_reports_its_load(tmp_path):
    model = tmp_path / "pump.py"
    model.write_text(
        "import peerwatt\n\ndef pump(horizon):\n    return peerwatt.Resource([0] * 4)\n"
    )
    shed = {"device": [{"model": "load", "power": 1}, {"model": f"{model}:pump"}]}
    cars = {name: car(500, 11, depart=24, shortfall_cost=5) for name in CARS}
    site = Site(cars | {"shed": shed}, minutes=1)
    model.write_text("def pump(horizon):\n    return 1 / 0\n")
    site.wait(5 * 60 + 30)
    site.simulator.crash("shed")
    site.simulator.start("shed")
    site.wait(5)
    assert site.simulator.stored["shed"].allowances
    assert "ZeroDivisionError" in site.simulator.agents["shed"].progress.own_reason
    measure(site.simulator, "shed", {"device": 1, "power": 15})
    site.wait(0.1)
    assert site.setpoint(*CARS, "house") == pytest.approx(5, abs=0.01)


def test_a_surge_that_a_commit_has_taken_up_does_not_outlive_its_node():
    site = Site()
    measure(site.simulator, "house", {"power": 9})
    site.wait(4)
    assert site.simulator.stored["house"].plan.power[0] == pytest.approx(9)
    site.simulator.crash("house")
    site.wait(30)
    assert site.setpoint(*CARS) == pytest.approx(11, abs=0.05)


def test_a_limit_that_is_out_of_reach_by_a_hair_gives_a_plan_soon():
    for hair in (1e-6, 1e-7, 3e-8):
        site = Site(import_limit=17 * (1 - hair))
        assert site.simulator.agents["a"].progress.round < 1000
        assert site.setpoint(*CARS) == pytest.approx(15, abs=0.01)
