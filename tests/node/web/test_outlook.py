"""What the owner's page says of a device, for simulated sites."""

from datetime import UTC, datetime

import pytest
from kit import ROOM, amend, car, document, load, measure, simulator_of

from peerwatt.node.web.outlook import Outlook
from peerwatt.protocol.live.standing import standings
from peerwatt.scenarios.energy import changes

START = datetime(2026, 6, 1, 13, tzinfo=UTC)  # 15:00 in Berlin
PRICES = [0.3, 0.1, 0.2, 0.4]


def site(agents, **grid):
    horizon = {"slots": 4, "minutes": 60, "start": START, "rolling": True}
    horizon["timezone"] = "Europe/Berlin"
    made = document(agents, horizon=horizon, grid={"price": PRICES} | grid)
    return simulator_of(made, now=START.timestamp())


def said(simulator, name="own", settle=True):
    if settle:
        simulator.run(simulator.now + 1)
    agent, now = simulator.agents[name], simulator.now
    outlook = Outlook(
        agent.owner, agent.current(now), agent.served(now), standings(agent.state), now
    )
    (device,) = outlook.shown()["devices"]
    return {key: device[key]["value"] for key in ("now", "next", "goal", "cost") if device.get(key)}


def test_a_car_that_will_be_ready():
    assert said(site({"own": car(10, depart=3), "house": load(1)})) == {
        "now": "Wait",
        "next": "Charge at 7 kW from 16:00",
        "goal": "10 kWh by 18:00",
        "cost": "1.30",
    }


@pytest.mark.parametrize(
    ("keys", "house", "goal"),
    [
        ({}, [0, 0, 8, 8], "4 kWh short, because the limit binds from 17:00"),
        ({}, [8, 8, 0, 0], "4 kWh short, because the limit binds now"),
        ({"depart": 2.5}, 0, "2.5 kWh short, because it cannot charge faster than 7 kW"),
        ({"arrive": 9, "depart": 10}, 0, "13 kWh short, because it cannot charge faster than 7 kW"),
        ({"shortfall_cost": 0.25}, 0, "6 kWh short, because more would cost over 0.25 a kWh"),
    ],
)
def test_a_car_that_goes_short_is_told_why(keys, house, goal):
    simulator = site({"own": car(20, **keys), "house": load(house)}, import_limit=9)
    assert said(simulator)["goal"] == goal


def test_a_goal_is_not_called_met_by_a_plan_that_is_older_than_it():
    simulator = site({"own": car(7), "house": load(0)})
    simulator.run(simulator.now + 1)
    amend(simulator, "own", changes.change_device, {"depart": 1, "energy": 5})
    assert said(simulator, settle=False)["goal"] == "5 kWh short, until there is a new plan"
    assert said(simulator)["goal"] == "5 kWh by 16:00"


def test_a_cut_shows_in_the_goal_before_any_new_plan():
    simulator = site({"own": car(14), "house": load(0)})
    simulator.run(simulator.now + 1)
    amend(simulator, "own", changes.change_grid, {"import_limit": 5}, "own", simulator.now)
    assert said(simulator, settle=False)["goal"] == "4 kWh short, if the cut lasts"


@pytest.mark.parametrize(
    ("device", "now", "goal"),
    [
        (car(5, arrive=1.5, depart=16), "Arrives at 16:30", "5 kWh by 07:00 tomorrow"),
        (
            {"model": "battery", "capacity": 8, "max_power": 2},
            "Discharge at 2 kW",
            "4 kWh at 19:00",
        ),
        ({"model": "appliance", "profile": [2, 1]}, "Stay off", "Done by 18:00"),
        (ROOM, "Stay off", "Within its band"),
    ],
)
def test_each_model_has_its_own_goal(device, now, goal):
    shown = said(site({"own": device, "house": load(5)}))
    assert shown["now"] == now and shown["goal"].startswith(goal)


def test_a_car_that_is_unplugged_during_the_first_epoch_gives_up_its_share():
    simulator = site({"own": car(14), "other": car(14)}, import_limit=7)
    measure(simulator, "own", {"plugged": False})
    assert said(simulator) == {"now": "Not plugged in", "next": "No change is planned"}
    assert said(simulator, "other")["cost"] == "2.10"


@pytest.mark.parametrize("depart", [1e9, "9999-12-31T23:59:59-23:00"])
def test_a_departure_beyond_any_date_is_still_shown(depart):
    assert said(site({"own": car(5, depart=depart), "house": load(1)}))["goal"].startswith("5 kWh")
