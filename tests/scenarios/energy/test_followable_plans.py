"""Small sites whose right plan can be worked out by hand: switches, fuses, tariffs and ties."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from kit import ROOM, bundled_document, car, document, simulated, simulator_of
from player import Player

import peerwatt

CELL = {"model": "battery", "capacity": 8, "max_power": 4}


def planned(agents, slots=4, **grid):
    """Every device can follow it, and its cost is what the result says."""
    scenario = document(agents, slots, grid=grid)
    result = simulated(scenario, verify=True)
    assert result["status"] in ("converged", "feasible") and result["reference"]["agrees"]
    assert Player(scenario).cost_of(result) == pytest.approx(result["objective"], abs=1e-6)
    return result


def power(result, name):
    return pytest.approx(result["agents"][name]["power"], abs=0.01)


def test_cars_take_turns_where_the_limit_has_room_for_one():
    cars = {name: car(10, 11, min_power=4) for name in "ab"}
    result = planned(cars, price=[0.1, 0.2, 0.3, 0.4], import_limit=7)
    both = np.array([result["agents"][name]["power"] for name in "ab"])
    assert ((both > 0).sum(axis=0) == 1).all()
    assert result["objective"] == pytest.approx(6 * 0.1 + 6 * 0.2 + 4 * 0.3 + 4 * 0.4, abs=0.01)
    assert result["status"] == "feasible"


def test_a_small_need_takes_one_slot_at_the_least_power():
    result = planned({"car": car(1, min_power=4)}, price=[0.3, 0.1, 0.2, 0.4])
    assert power(result, "car") == [0, 4, 0, 0]


def test_an_appliance_runs_once_in_one_block_within_its_window():
    dryer = {"model": "appliance", "profile": [3, 1], "earliest": 1, "latest": 5}
    result = planned({"dryer": dryer}, 6, price=[0.01, 0.3, 0.4, 0.1, 0.2, 0.01])
    assert power(result, "dryer") == [0, 0, 0, 3, 1, 0]


def test_a_switched_heater_with_a_changing_heat_rate_stays_in_its_band():
    room = ROOM | {"on_off": True, "heat_rate": [3, 3, 2, 2, 3, 3]}
    result = planned({"room": room}, 6, price=[0.1, 0.4, 0.1, 0.4, 0.1, 0.4])
    assert set(result["agents"]["room"]["power"]) == {0, 2}


def test_a_one_way_battery_does_not_burn_energy_at_a_negative_price():
    full = CELL | {"initial": 8, "efficiency": 0.8}
    burning = planned({"cell": full}, 1, price=-0.1)
    assert burning["objective"] < -0.05 and "one_way" in burning["warnings"][0]
    assert power(planned({"cell": full | {"one_way": True}}, 1, price=-0.1), "cell") == [0]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"max_charge": 1}, [1, -1]),
        ({"max_discharge": 2}, [2, -2]),
        ({"wear_cost": 0.31}, [0, 0]),
        ({"final_value": 0.2, "max_discharge": 1}, [4, -1]),
        ({"arrive": 0.5}, [2, -2]),
        ({"depart": 1, "final": 7}, [3, 0]),
    ],
)
def test_each_key_of_a_battery(keys, expected):
    assert power(planned({"cell": CELL | keys}, 2, price=[0.1, 0.4]), "cell") == expected


def test_a_fuse_holds_on_each_phase():
    agents = {name: car(9.2, 4.6, phases=[2]) for name in "ab"} | {"c": car(4.6, 4.6, phases=[3])}
    result = planned(agents, price=[0.1, 0.2, 0.3, 0.4], fuse=20)
    amps = np.array(result["grid"]["fuse"]["currents"])
    assert amps == pytest.approx(np.array([[0] * 4, [20] * 4, [20, 0, 0, 0]]), abs=0.02)


def test_a_circuits_fuse_binds_only_its_members():
    agents = {"in": car(13.8, 11), "out": car(11, 11)}
    garage = {"name": "garage", "fuse": 10, "members": ["in"]}
    result = simulated(document(agents, grid={"price": [0.1, 0.2, 0.3, 0.4]}, circuit=[garage]))
    assert (power(result, "in"), power(result, "out")) == ([6.9, 6.9, 0, 0], [11, 0, 0, 0])


@pytest.mark.parametrize(("paid", "expected"), [(0, [3] * 4), (5, [5, 5, 2, 0])])
def test_a_demand_charge_flattens_down_to_the_peak_that_is_paid_for(paid, expected):
    grid = {"price": [0.1, 0.11, 0.12, 0.13], "demand_charge": 2, "paid_peak": paid}
    assert power(planned({"car": car(12, 11)}, **grid), "car") == expected


def test_an_export_price_above_the_price_is_warned_of_and_billed_truly():
    agents = {"roof": {"model": "solar", "available": [4, 0]}, "car": car(1, depart=1)}
    result = simulated(document(agents, 2, grid={"price": [0.1, 0.2], "export_price": 0.15}))
    assert result["objective"] == pytest.approx(-3 * 0.15, abs=1e-3)
    assert "export_price is above" in result["warnings"][0]


def test_fair_cars_fall_short_by_equal_parts():
    cars = {f"c{need}": car(need, 11, shortfall_cost=2) for need in (30, 20, 10)}
    result = planned(cars, price=0.2, import_limit=9, fair=True)
    got = [sum(agent["power"]) for agent in result["agents"].values()]
    assert got == pytest.approx([18, 12, 6], abs=0.2)


def test_at_a_flat_price_cars_charge_early_and_batteries_rest():
    result = planned({"car": car(10), "one": CELL, "two": CELL}, price=0.2, import_limit=20)
    assert power(result, "car") == [7, 3, 0, 0]
    assert power(result, "one") == [0] * 4 and power(result, "two") == [0] * 4


def test_solar_is_stored_rather_than_curtailed():
    agents = {"roof": {"model": "solar", "available": [2, 2, 0, 0]}, "cell": CELL}
    result = planned(agents, price=0.2, export_limit=0)
    assert (power(result, "roof"), power(result, "cell")) == ([-2, -2, 0, 0], [2, 2, 0, 0])


@pytest.mark.parametrize(
    ("start", "hours", "labels"),
    [("2027-03-28", 3, [0, 1, 3, 4, 5, 6]), ("2027-10-31", 5, [0, 1, 2, 2, 3, 4])],
)
def test_times_follow_the_sites_clock_through_both_changes(start, hours, labels):
    midnight = datetime.fromisoformat(start)
    agents = {"car": car(50, 2, depart=midnight + timedelta(hours=4), shortfall_cost=1)}
    scenario = document(agents, 6, grid={"price": 0.1})
    scenario["horizon"] |= {"start": midnight, "timezone": "Europe/Madrid"}
    result = peerwatt.run(scenario, simulate=True)
    assert result.total == pytest.approx([2] * hours + [0] * (6 - hours), abs=0.01)
    assert [moment.hour for moment in result.times] == labels


def test_a_rolling_horizon_without_a_start_follows_the_clock():
    scenario = document({"car": car(3, depart=1)}, 4, 15, grid={"price": 0.1})
    scenario["horizon"] |= {"rolling": True, "timezone": "Asia/Kathmandu"}
    before = datetime.now(UTC)
    start = peerwatt.run(scenario, simulate=True).times[0]
    assert before - timedelta(minutes=15) < start <= datetime.now(UTC)
    assert start.astimezone(ZoneInfo("Asia/Kathmandu")).minute % 15 == start.second == 0


@pytest.mark.parametrize("hour", [2, 8, 13, 18])
@pytest.mark.slow
def test_the_car_park_keeps_its_fuse_at_any_time_of_day(hour):
    scenario = bundled_document("car-park")
    scenario["horizon"] |= {"start": datetime(2027, 1, 4)}
    now = datetime(2027, 1, 4, hour, 10, tzinfo=ZoneInfo("Europe/Berlin")).timestamp()
    for table in scenario["agent"][1:]:
        table |= {key: table[key] + hour for key in ("arrive", "depart") if key in table}
    simulator = simulator_of(scenario, now=now)
    simulator.settle()
    amps = np.zeros((3, 48))
    for table in scenario["agent"]:
        agent, phases = simulator.agents[table["id"]], np.array(table.get("phases", [1, 2, 3]))
        drawn = agent.served(simulator.now).power
        assert agent.progress.state in ("converged", "feasible")
        amps[phases - 1] += drawn / 0.23 / phases.size
        if "min_power" in table:
            assert ((drawn == 0) | (drawn >= table["min_power"] - 1e-6)).all()
            assert (drawn.sum() - drawn[0] / 3) / 2 >= table["energy"] - 0.05
    assert amps.max() <= 50.01


BOILER = """
import cvxpy as cp, peerwatt

def boiler(horizon, runs, squared=False):
    on = cp.Variable(horizon.slots, boolean=True)
    steps = cp.Variable(horizon.slots, integer=True)
    power = 2 * on + steps
    limits = [cp.sum(on) == runs, steps >= 0, steps <= 2, cp.sum(steps) >= 2.5]
    return peerwatt.Resource(power, cp.sum_squares(power) if squared else 0, limits)

def wired(horizon, phases):
    return peerwatt.Resource([phases] * horizon.slots)
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(BOILER)
    return lambda name, **keys: {"model": f"{tmp_path / 'own.py'}:{name}"} | keys


def test_own_models_may_have_boolean_and_integer_variables(own):
    agents = {"boiler": own("boiler", runs=2), "house": {"model": "load", "power": 1}}
    grid = {"price": [0.1, 0.2, 0.3, 0.4], "import_limit": 4.5}
    result = simulated(document(agents, grid=grid), verify=True)
    assert power(result, "boiler") == [3, 3, 1, 0] and result["reference"]["agrees"]


def test_an_own_model_that_takes_phases_still_gets_that_key(own):
    assert power(simulated(document({"a": own("wired", phases=7)})), "a") == [7] * 4


def test_a_model_that_is_integer_and_not_linear_is_refused(own):
    with pytest.raises(peerwatt.InputError, match=r"own\.py:boiler.*linear"):
        simulated(document({"boiler": own("boiler", runs=2, squared=True)}))


def test_verify_takes_switches_beside_quadratic_costs():
    plant = {"model": "generator", "max_power": 9, "cost": {"quadratic": 0.02, "linear": 0.05}}
    result = planned({"car": car(9, min_power=4), "plant": plant}, price=0.4, export_limit=0)
    assert result["objective"] == pytest.approx(2 * (0.02 * 4.5**2 + 0.05 * 4.5), rel=0.02)


@pytest.mark.parametrize(
    ("keys", "horizon", "words"),
    [
        (car(5, min_power=8), {}, "agent a: min_power: 8 is above max_power = 7"),
        (car(5, phases=[4]), {}, r"agent a: phases: .* not \[4\]"),
        (car(5, phases=[1, 1]), {}, "once each"),
        ({"model": "appliance", "profile": [1] * 3, "latest": 2}, {}, "profile: it takes 3 slots"),
        (car(5), {"timezone": "Europe/Berlim"}, "horizon.timezone.*Europe/Berlim"),
    ],
)
def test_bad_keys_are_named(keys, horizon, words):
    scenario = document({"a": keys})
    scenario["horizon"] |= horizon
    with pytest.raises(peerwatt.InputError, match=words):
        simulated(scenario)


def test_a_method_or_a_grid_that_cannot_switch_says_so():
    cars = {name: car(5, min_power=4) for name in "ab"}
    with pytest.raises(peerwatt.InputError, match="on/off"):
        simulated(document(cars), algorithm="tracking-admm")
    with pytest.raises(peerwatt.InputError, match="on/off"):
        simulated(document(cars, line=[{"from": "a", "to": "b", "reactance": 0.1}]))
