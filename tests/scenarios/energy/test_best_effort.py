"""What is given up when no plan meets everything, and limits that hold at every instant."""

import random

import numpy as np
import pytest
from kit import ROOM, car, command, document, simulated
from oracle import Oracle

from peerwatt.scenarios.files.writer import write_scenario

PRICE = [0.2, 0.1, 0.3, 0.25]
STORE = {"model": "battery", "capacity": 10, "max_power": 5, "initial": 6}


def best_effort(agents, **grid):
    result = simulated(document(agents, grid={"price": PRICE} | grid))
    assert (result["status"], result["best_effort"]) == ("infeasible", True)
    return result


def energy(result, *names):
    return [sum(result["agents"][name]["power"]) for name in names]


def total(result):
    return np.sum([agent["power"] for agent in result["agents"].values()], axis=0)


def test_one_target_out_of_reach_leaves_the_others_their_cheapest_plan(tmp_path):
    agents = {"greedy": car(40, 5, depart=2), "other": car(9)}
    write_scenario(document(agents, grid={"price": PRICE}), tmp_path / "s.toml")
    done = command("run", tmp_path / "s.toml", "--verify")
    assert done.returncode == 3 and "agent greedy: cannot receive" in done.stdout
    assert "the best effort" in done.stdout
    result = best_effort(agents)
    assert result["agents"]["greedy"]["power"] == pytest.approx([5, 5, 0, 0], abs=1e-2)
    assert result["agents"]["other"]["power"] == pytest.approx([2, 7, 0, 0], abs=1e-2)
    assert result["objective"] == pytest.approx(7 * 0.2 + 12 * 0.1, abs=1e-2)


def test_cars_fall_short_by_equal_parts_of_their_needs():
    result = best_effort({"a": car(24), "b": car(12), "c": car(4)}, import_limit=5)
    assert energy(result, "a", "b", "c") == pytest.approx([12, 6, 2], abs=0.1)
    assert total(result).max() <= 5 + 1e-9
    assert result["reason"].startswith("grid.import_limit is too low")


def test_a_car_with_a_price_on_its_shortfall_gives_way_and_the_cheapest_first():
    cars = {"must": car(10), "dear": car(8, shortfall_cost=5), "cheap": car(8, shortfall_cost=1)}
    house = {"model": "load", "power": [9, 0, 0, 0]}
    result = best_effort(cars | {"house": house}, import_limit=5)
    assert energy(result, *cars) == pytest.approx([10, 5, 0], abs=0.1)


def test_a_batterys_final_charge_is_given_up_before_a_car():
    result = best_effort({"car": car(20), "store": STORE}, import_limit=4)
    assert energy(result, "car", "store") == pytest.approx([20, -4], abs=0.05)
    assert "agent store: ends 4 kWh below its 6" in result["warnings"]


def test_a_car_is_given_up_before_comfort_and_comfort_before_the_limit():
    room = ROOM | {"initial": 18}
    keeps_warm = 2 * (18 - 5) * 0.1 / 3  # kW, from the room's equation at rest
    result = best_effort({"car": car(10), "room": room}, import_limit=2)
    assert min(result["agents"]["room"]["devices"][0]["temperature"]) >= 18 - 0.01
    assert energy(result, "car") == pytest.approx([8 - 4 * keeps_warm], abs=0.05)

    result = best_effort({"car": car(10), "room": room}, import_limit=0.5)
    assert result["agents"]["room"]["power"] == pytest.approx([0.5] * 4, abs=1e-2)
    assert total(result).max() <= 0.5 + 1e-9


def test_the_limit_is_passed_by_no_more_than_fixed_loads_force():
    house = {"model": "load", "power": [2, 14, 14, 2]}
    result = best_effort({"car": car(30), "house": house}, import_limit=10)
    assert total(result) == pytest.approx([9, 14, 14, 9], abs=1e-2)
    assert result["violation"] == pytest.approx(4 / 14, rel=1e-3)

    store = STORE | {"capacity": 6}
    result = best_effort({"car": car(30), "house": house, "store": store}, import_limit=10)
    assert np.maximum(total(result) - 10, 0).sum() == pytest.approx(8 - 6, abs=0.02)


def test_a_published_method_has_no_best_effort():
    scenario = document({"a": car(24), "b": car(12)}, grid={"price": PRICE, "import_limit": 5})
    result = simulated(scenario, algorithm="tracking-admm")
    assert (result["status"], result["best_effort"]) == ("infeasible", False)


@pytest.mark.parametrize("seed", range(12))
def test_a_best_effort_plan_keeps_the_limits_and_wastes_no_room(seed):
    rng = random.Random(seed)
    cars = {f"c{k}": car(rng.uniform(8, 14), depart=rng.randint(2, 4)) for k in range(4)}
    limit, load = rng.uniform(3, 7), [rng.uniform(0, 8) for _ in range(4)]
    agents = cars | {"house": {"model": "load", "power": load}}
    result = best_effort(agents, import_limit=limit)
    assert (total(result) <= np.maximum(limit, load) + 1e-9).all()
    # The most energy that can be delivered, from a central solve in which every kWh is dear.
    room = {"price": 0, "import_limit": np.maximum(limit - np.array(load), 0).tolist()}
    priced = {name: keys | {"shortfall_cost": 1} for name, keys in cars.items()}
    missing = Oracle(document(priced, grid=room)).optimum()
    asked = sum(keys["energy"] for keys in cars.values())
    assert sum(energy(result, *cars)) == pytest.approx(asked - missing, abs=0.02)


def leaving_early(**grid):
    cars = {name: car(6, 12, depart=1.25) for name in "ab"}
    return document(cars, 2, grid={"price": [0.4, 0.1], "import_limit": 12} | grid)


def test_with_instant_a_car_counts_at_the_rate_that_it_draws_while_there():
    result = simulated(leaving_early(instant=True), verify=True)
    assert total(result) == pytest.approx([9, 12 / 4], abs=1e-2)
    assert result["reference"]["agrees"] and not result["warnings"]


def test_without_instant_a_plan_that_needs_more_at_some_instant_says_so():
    result = simulated(leaving_early())
    assert total(result) == pytest.approx([6, 6], abs=1e-2)
    (warning,) = result["warnings"]
    assert "part of slot 1 can pass it by up to 12 kW" in warning


def test_with_instant_a_car_that_is_there_for_part_of_a_slot_absorbs_no_surplus():
    agents = {"car": car(3, depart=0.5), "roof": {"model": "solar", "available": 10}}
    grid = {"price": 0.2, "export_limit": 4, "instant": True}
    result = simulated(document(agents, 1, grid=grid))
    assert result["agents"]["roof"]["power"] == pytest.approx([-4], abs=1e-2)
