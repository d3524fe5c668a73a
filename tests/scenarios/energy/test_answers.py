"""Hard cases get a plan where there is one, and a useful answer where there is none."""

import re

import numpy as np
import pytest
from kit import ROOM, bundled_document, car, document, simulated
from oracle import Oracle
from promise import assert_keeps_promise

from peerwatt.scenarios.importers import generate

PRICE = [0.3, 0.1, 0.2, 0.4]
BATTERY = {"model": "battery", "capacity": 100, "max_power": 2}


def device(result, name):
    return result["agents"][name]["devices"][0]


def two_cars(energy, **keys):
    cars = {"first": car(22, 11, depart=3, **keys), "second": car(energy, 11, arrive=1, **keys)}
    return document(
        cars,
        grid={"price": PRICE},
        circuit=[{"name": "garage", "limit": 11, "members": list(cars)}],
    )


def test_two_cars_on_one_circuit_both_leave_full_if_they_can():
    result = simulated(two_cars(22, shortfall_cost=5))
    assert_keeps_promise(two_cars(22, shortfall_cost=5), result)
    assert [device(result, name)["shortfall"] for name in ("first", "second")] == [0, 0]
    assert_keeps_promise(two_cars(22), simulated(two_cars(22)))


def test_otherwise_the_shortfall_is_stated_beforehand():
    result = simulated(two_cars(25, shortfall_cost=5))
    assert sum(device(result, name)["shortfall"] for name in ("first", "second")) == pytest.approx(
        3, abs=0.03
    )
    assert any("kWh short of its" in warning for warning in result["warnings"])

    result = simulated(two_cars(25))
    assert result["status"] == "infeasible"
    assert result["reason"].startswith(
        "circuit.garage.limit is too low for what the agents must draw in slots 1-2"
    )
    assert float(result["reason"].split()[-2]) == pytest.approx(3, rel=0.02)


def test_a_charger_larger_than_the_connection_gets_what_is_left():
    house = [
        {"model": "load", "power": [1, 3, 2, 1]},
        {"model": "solar", "available": [4, 0, 0, 1]},
        car(17, 8),
    ]
    scenario = document({"house": {"device": house}}, grid={"price": PRICE, "import_limit": 5})
    result = simulated(scenario)
    assert_keeps_promise(scenario, result)
    assert result["agents"]["house"]["devices"][2]["power"] == pytest.approx([8, 2, 3, 4], abs=0.02)


def test_nested_and_overlapping_circuits_count_every_device():
    agents = {
        "a": {"device": [car(8), {"model": "load", "power": 1}]},
        "b": car(9),
        "c": car(12),
        "d": car(5),
    }
    circuits = [
        {"name": "wing", "limit": 9, "members": ["a", "b", "c"]},
        {"name": "bay", "limit": [4, 6, 6, 6], "members": ["a", "b"]},
        {"name": "phase", "limit": 5, "members": ["c", "d"]},
    ]
    scenario = document(agents, grid={"price": PRICE, "import_limit": 11}, circuit=circuits)
    result = simulated(scenario)
    assert_keeps_promise(scenario, result)
    assert max(result["circuits"]["bay"]["power"]) == pytest.approx(6, abs=2e-3)


@pytest.mark.parametrize(
    ("keys", "state", "expected", "words"),
    [
        (
            BATTERY | {"initial": 14, "min_energy": 15},
            "charge",
            [15],
            "starts at 14 kWh, below min_energy = 15",
        ),
        (BATTERY | {"initial": 10, "min_energy": 15}, "charge", [12, 14, 15], "below min_energy"),
        (BATTERY | {"initial": 105}, "charge", [103, 101], "above capacity = 100"),
        (ROOM | {"initial": 14}, "power", [2, 2], "temperature starts at 14 °, below min = 18"),
        (ROOM | {"initial": 27}, "power", [0, 0], "above max = 22"),
        (
            {
                "model": "generator",
                "max_power": 5,
                "ramp": 2,
                "initial": 10,
                "cost": {"linear": 0.01},
            },
            "power",
            [-8, -6, -5],
            "above max_power",
        ),
    ],
)
def test_a_state_out_of_bounds_returns_as_fast_as_it_can(keys, state, expected, words):
    result = simulated(document({"odd": keys, "car": car(5)}, grid={"price": [0.5, 0.4, 0.3, 0.2]}))
    assert result["status"] == "converged"
    assert device(result, "odd")[state][: len(expected)] == pytest.approx(expected, abs=1e-2)
    assert [w for w in result["warnings"] if w.startswith("agent odd: ") and words in w]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (BATTERY | {"initial": 10, "final": 50}, "cannot reach final = 50 kWh in time: 18 at most"),
        (car(30, depart=2), "cannot receive energy = 30 kWh: its stay allows 14"),
        (ROOM | {"initial": 19, "outside": -30}, "cannot keep min = 18 in slot 0"),
        (
            {"model": "generator", "max_power": [9, 9, 9, 1], "min_power": [0, 0, 8, 0], "ramp": 2},
            "with ramp = 2 it cannot keep max_power = 1 in slot 3",
        ),
        ({"device": [car(1), car(99, name="van")]}, "device 2 (van): cannot receive"),
    ],
)
def test_a_target_out_of_reach_names_the_agent_and_the_target(keys, words):
    result = simulated(document({"car": car(5), "odd": keys, "other": car(5)}), verify=True)
    assert result["status"] == "infeasible"
    assert result["reason"].startswith(f"agent odd: {words}")
    assert result["reference"]["agrees"]


@pytest.mark.parametrize("algorithm", ["edge-admm", "tree-admm", "tracking-admm"])
@pytest.mark.parametrize(
    ("power", "grid", "words", "short"),
    [
        (
            [2, 9, 10, 2],
            {"import_limit": 6},
            "grid.import_limit is too low for what the agents must draw in slots 1-2 (18:30-19:30)",
            3.5,
        ),
        (
            [-5, 0, 0, 0],
            {"export_limit": 0},
            "grid.export_limit is too low for what the agents must supply in slot 0 (18:00-18:30)",
            1.5,
        ),
    ],
)
def test_a_limit_that_cannot_be_met_is_named_with_its_slots_and_amount(
    algorithm, power, grid, words, short
):
    scenario = document({"house": {"model": "load", "power": power}, "car": car(1, 2)}, grid=grid)
    scenario["horizon"] |= {"minutes": 30, "start": "2026-01-05T18:00:00+01:00"}
    result = simulated(scenario, algorithm=algorithm)
    assert result["status"] == "infeasible"
    assert result["reason"].startswith(words)
    assert float(result["reason"].split()[-2]) == pytest.approx(short, rel=0.02)


def test_a_lossy_battery_that_wastes_energy_at_negative_prices_says_so():
    battery = {"model": "battery", "capacity": 2, "max_power": 5, "efficiency": 0.8}
    wasteful = simulated(document({"store": battery}, grid={"price": [-0.5, -0.5, 0.1, 0.1]}))
    assert "agent store: charges and discharges at once in slots 0-1" in wasteful["warnings"][0]
    assert max(device(wasteful, "store")["cycling"]) > 1
    assert simulated(document({"store": battery}, grid={"price": PRICE}))["warnings"] == []


def test_the_price_is_what_one_more_unit_of_energy_costs():
    def scenario(extra):
        agents = {
            "town": {"model": "load", "power": [4, 9 + extra]},
            "unit": {
                "model": "generator",
                "max_power": 9,
                "cost": {"quadratic": 0.1, "linear": 0.1},
            },
        }
        return document(agents, 2, 30, grid={"price": 0.3, "import_limit": 5})

    marginal = (Oracle(scenario(0.01)).optimum() - Oracle(scenario(-0.01)).optimum()) / (0.02 * 0.5)
    assert simulated(scenario(0), tolerance=1e-7)["price"] == pytest.approx(
        [0.3, marginal], rel=1e-2
    )


def test_under_a_peak_objective_a_car_is_not_left_short_to_lower_the_peak():
    result = simulated(document({"car": car(8, shortfall_cost=1)}, grid={"objective": "peak"}))
    assert result["objective"] == pytest.approx(2, rel=1e-4)
    assert "costs play no part" in result["warnings"][0]


def test_five_buses_obey_kirchhoff_and_congestion_splits_the_prices():
    scenario = bundled_document("five-bus")
    result = simulated(scenario, tolerance=1e-6)
    buses = [table["id"] for table in scenario["agent"]]
    incidence = np.array(
        [[(line["from"] == b) - (line["to"] == b) for b in buses] for line in scenario["line"]]
    )
    susceptance = np.diag([1 / line["reactance"] for line in scenario["line"]])
    injected = -np.array([result["agents"][bus]["power"] for bus in buses])
    angles = np.linalg.pinv(incidence.T @ susceptance @ incidence) @ injected
    flows = np.array([line["flow"] for line in result["lines"].values()])
    assert flows == pytest.approx(susceptance @ incidence @ angles, abs=0.01)
    assert flows[0, 2] == pytest.approx(120, abs=0.01)
    gas = -result["agents"]["harbour"]["devices"][0]["power"][2]
    assert result["bus_prices"]["coast"][2] == pytest.approx(8, abs=0.05)
    assert result["bus_prices"]["harbour"][2] == pytest.approx(55 + 0.1 * gas, abs=0.05)


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        (
            (40, 99),
            r"closest plan is [\d.]+ kWh off; full are line plant-hub \(limit 40\) in slot 1",
        ),
        (
            (99, 40),
            r"agent town: bus town is 20 kWh out of balance in slot 1.* hub-town \(limit 40\)",
        ),
    ],
)
def test_a_grid_that_cannot_deliver_names_its_full_lines(limits, words):
    agents = {
        "plant": {"model": "generator", "max_power": 100},
        "hub": {"buses": ["hub"]},
        "town": {"model": "load", "power": [30, 60]},
    }
    ends = [{"from": "plant", "to": "hub"}, {"from": "hub", "to": "town"}]
    lines = [
        end | {"reactance": 0.001, "limit": limit} for end, limit in zip(ends, limits, strict=True)
    ]
    result = simulated(document(agents, 2, line=lines), verify=True)
    assert result["status"] == "infeasible"
    assert re.search(words, result["reason"]), result["reason"]
    assert result["reference"]["agrees"]


@pytest.mark.parametrize(
    ("agents", "grid", "state", "expected"),
    [
        (
            {"odd": BATTERY | {"initial": 10, "min_energy": 15}},
            {"import_limit": 1.5},
            "charge",
            [11.5, 13, 14.5],
        ),
        (
            {
                "odd": BATTERY | {"initial": 14, "min_energy": 15},
                "sun": {"model": "solar", "available": [0, 1, 0, 0]},
            },
            {"import_limit": 0, "export_limit": 0, "price": 0},
            "charge",
            [14, 15, 15, 15],
        ),
        (
            {"odd": BATTERY | {"initial": 102}, "house": {"model": "load", "power": 1}},
            {"export_limit": 0},
            "charge",
            [101, 100],
        ),
        ({"odd": ROOM | {"initial": 15}}, {"import_limit": 1.5}, "power", [1.5, 1.5, 1.5]),
    ],
)
def test_a_shared_limit_slows_the_return_but_does_not_forbid_it(agents, grid, state, expected):
    result = simulated(document(agents, grid={"price": PRICE} | grid))
    assert result["status"] == "converged"
    assert device(result, "odd")[state][: len(expected)] == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize("cost", [10, 10_000])
def test_a_sliver_of_very_dear_energy_is_not_passed_off_as_tolerance(cost):
    agents = {
        "works": {"model": "load", "power": [900, 1000.05, 900, 900]},
        "backup": {"model": "generator", "max_power": 50, "cost": {"linear": cost}},
    }
    result = simulated(document(agents, grid={"price": 0.2, "import_limit": 1000}))
    assert result["status"] == "converged"
    assert result["objective"] == pytest.approx(0.2 * 3700 + 0.05 * cost, rel=1e-4)


def test_a_small_circuit_beside_a_large_load_is_held_to_its_own_size():
    scenario = two_cars(22.2)
    scenario["agent"].append({"id": "works", "model": "load", "power": 5000})
    assert "circuit.garage.limit is too low" in simulated(scenario)["reason"]


def test_an_optimum_of_nothing_is_certified_beside_a_large_idle_plant():
    plant = {
        "model": "generator",
        "max_power": 5000,
        "ramp": 700,
        "cost": {"linear": 1000, "quadratic": 1e-4},
    }
    agents = {"sun": {"model": "solar", "available": [20, 30, 5, 50]}, "plant": plant}
    result = simulated(
        document(agents, grid={"import_limit": 0, "export_limit": 0, "price": PRICE})
    )
    assert (result["status"], result["objective"]) == ("converged", pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize("cars", range(7, 13))
def test_a_check_may_set_out_in_the_round_of_a_restart(cars):
    """On a ring these give trees of height 3 to 6, and at 5 the two coincide."""
    fleet = generate.ev(cars, seed=0) | {"network": {"shape": "ring"}}
    assert_keeps_promise(fleet, simulated(fleet))


def test_a_generator_may_fall_faster_than_it_rises():
    engine = {"model": "generator", "max_power": 9, "cost": {"linear": 1}, "initial": 0}
    agents = {"engine": engine | {"ramp": 3, "ramp_down": 5}, "car": car(0)}
    result = simulated(document(agents, grid={"price": [9, 9, 9, 0]}))
    assert result["agents"]["engine"]["power"] == pytest.approx([-3, -6, -9, -4], abs=0.01)
