"""`POST /measurements` says what is true now, and changes no forecast and no target."""

import json
import math
import time

import pytest
from fleet import until
from kit import ROOM, car
from live_site import CARS, HOUSE, PATIENCE, kw, planned, served, site, total

BATTERY = {"model": "battery", "capacity": 10, "initial": 5, "max_power": 2}


def start(fleet, **agents):
    fleet.deploy(site(**agents))
    fleet.start()
    return planned(fleet)


def measure(fleet, name, **keys):
    code, answer = fleet.ask(name, "POST", "/measurements", keys)
    assert code == 200, answer
    return answer["epoch"]


def test_a_power_replaces_the_forecast_of_the_present_slot_only(fleet):
    before = start(fleet)["house"]["epoch"]
    epoch = measure(fleet, "house", power=9)
    assert epoch > before
    plans = planned(fleet, epoch=epoch)
    assert plans["house"]["power"] == kw([9, 4, 4, 4])
    assert (plans["house"]["setpoint"], total(plans, CARS), plans["ann"]["cut"]) == kw((9, 11, 0))
    shown = fleet.get("house", "/agent")
    assert (shown["devices"], shown["measured"]) == ([HOUSE], [{"power": 9}])


def test_a_charge_counts_as_of_now_and_leaves_the_final_target(fleet):
    start(fleet, store=BATTERY)
    plan = planned(fleet, epoch=measure(fleet, "store", charge=2))["store"]
    charge = plan["devices"][0]["charge"]
    assert charge[0] == kw(2 + 0.75 * plan["setpoint"])  # a quarter of the slot has passed
    assert plan["setpoint"] > 0.5 and charge[-1] == kw(5)
    (device,) = fleet.get("store", "/agent")["devices"]
    assert (device["initial"], device["final"]) == kw((2, 5))


def test_a_temperature_counts_as_of_now_and_leaves_the_band(fleet):
    start(fleet, room=ROOM)
    plan = planned(fleet, epoch=measure(fleet, "room", temperature=18.5))["room"]
    toward = 5 + 3 / 0.1 * plan["setpoint"] / 2
    kept = math.exp(-0.1 * 0.75)  # a quarter of the slot has passed
    assert plan["devices"][0]["temperature"][0] == kw(kept * 18.5 + (1 - kept) * toward)
    assert fleet.get("room", "/agent")["devices"] == [ROOM | {"initial": kw(18.5)}]


def test_an_unplugged_car_frees_its_share_and_gets_it_back(fleet):
    start(fleet, ann=car(8, 11, depart=1))
    epoch = measure(fleet, "ann", plugged=False)
    assert fleet.get("ann", "/schedule")["setpoint"] == 0
    plans = planned(fleet, epoch=epoch)
    assert plans["ann"]["power"] == kw([0] * 4) and total(plans, ["bob", "cy"]) == kw(16)
    (device,) = fleet.get("ann", "/agent")["devices"]
    assert (device["energy"], device["max_power"]) == kw((8, 11))

    plans = planned(fleet, epoch=measure(fleet, "ann", plugged=True))
    assert plans["ann"]["setpoint"] == pytest.approx(8 / 0.75, abs=0.1) and total(plans) == kw(20)


def test_a_small_difference_opens_no_epoch_but_the_limit_holds(fleet):
    before = start(fleet, store=BATTERY, room=ROOM)
    epoch = before["ann"]["epoch"]
    assert measure(fleet, "house", power=4.2) == epoch
    assert measure(fleet, "store", charge=5.05) == epoch
    assert measure(fleet, "room", temperature=20.1) == epoch
    assert measure(fleet, "ann", plugged=True, power=before["ann"]["setpoint"] - 0.05) == epoch
    until(lambda: total(served(fleet)) == kw(20), patience=PATIENCE)
    time.sleep(0.2)
    assert {fleet.status(name)["epoch"] for name in fleet.members} == {epoch}
    assert fleet.get("house", "/schedule")["setpoint"] == kw(4.2)


def test_a_measurement_goes_to_the_device_that_is_named_or_that_alone_takes_it(fleet):
    start(fleet, house={"device": [HOUSE, BATTERY]})
    code, answer = fleet.ask("house", "POST", "/measurements", {"power": 6})
    assert code == 422 and "device" in answer["error"]
    measure(fleet, "house", device="load", power=6)
    plan = planned(fleet, epoch=measure(fleet, "house", charge=2))["house"]
    load, battery = plan["devices"]
    assert (load["setpoint"], battery["setpoint"]) == kw((6, plan["setpoint"] - 6))
    assert fleet.get("house", "/agent")["devices"][1]["initial"] == kw(2)


def test_only_the_owner_may_measure(fleet):
    fleet.deploy(site())
    fleet.start("house")
    for token in (None, "wrong", fleet.token("ann"), fleet.token("_operator")):
        assert fleet.ask("house", "POST", "/measurements", {"power": 9}, token)[0] == 401
    assert fleet.get("house", "/agent")["measured"] == [{}]


@pytest.mark.parametrize(
    ("name", "body", "named"),
    [
        ("house", {}, "JSON object"),
        ("house", [9], "JSON object"),
        ("house", {"power": None}, "power"),
        ("house", {"power": "9"}, "power"),
        ("house", {"power": [9, 9, 9, 9]}, "power"),
        ("house", {"power": math.nan}, "power"),
        ("house", {"power": 9, "charge": 3}, "charge"),
        ("house", {"power": 9, "device": 2}, "device"),
        ("house", {"plugged": False}, "plugged"),
        ("ann", {"energy": 3}, "energy"),
        ("ann", {"plugged": "no"}, "plugged"),
        ("store", {"charge": -1}, "charge"),
    ],
)
def test_a_bad_measurement_is_refused_whole(name, body, named, fleet):
    fleet.deploy(site(store=BATTERY))
    fleet.start(name)
    code, text = fleet.fetch(name, "POST", "/measurements", json.dumps(body), fleet.token(name))
    assert code == 422 and named in json.loads(text)["error"]
    assert fleet.get(name, "/agent")["measured"] == [{}]
