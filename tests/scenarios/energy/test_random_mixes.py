"""`converged` is a promise, whatever the models, graph, units and prices."""

import pytest
from kit import bundled_document, car, document, simulated
from mixes import in_plain_units, random_scenario, units
from oracle import Oracle
from promise import assert_keeps_promise

from peerwatt.scenarios.importers import generate


def check(seed, **options):
    result = simulated(random_scenario(seed), **options)
    oracle = Oracle(random_scenario(seed, in_units=False))
    if result["status"] == "infeasible":
        assert oracle.optimum() is None, result["reason"]
    elif options and result["status"] == "not-converged":
        assert oracle.optimum() is not None
        assert max(result["gap"], result["violation"]) > 1e-4
    else:
        assert_keeps_promise(oracle.document, in_plain_units(result, *units(seed)))


@pytest.mark.parametrize(
    "seed", [*range(40), *(pytest.param(s, marks=pytest.mark.slow) for s in range(40, 600))]
)
def test_auto_converges_to_the_optimum_or_proves_that_there_is_none(seed):
    check(seed)


@pytest.mark.parametrize("seed", [s for s in range(12) if "shape" in random_scenario(s)["network"]])
def test_tracking_admm_never_claims_more_than_it_has(seed):
    check(seed, algorithm="tracking-admm", max_rounds=500)


@pytest.mark.parametrize("factor", [1, 1000])
def test_the_fleet_is_certified_within_200_rounds_in_any_currency(factor):
    fleet = bundled_document("ev-fleet")
    fleet["grid"]["price"] = [price * factor for price in fleet["grid"]["price"]]
    result = simulated(fleet)
    assert_keeps_promise(fleet, result)
    assert result["rounds"] <= 200


@pytest.mark.parametrize("kind", generate.GENERATORS)
@pytest.mark.parametrize("agents", [1, 2, 11])
def test_generated_scenarios_are_feasible_and_their_limit_binds(kind, agents):
    scenario = generate.GENERATORS[kind](agents, seed=agents)
    assert_keeps_promise(scenario, simulated(scenario))
    if limit := scenario["grid"].get("import_limit"):
        wider = scenario | {"grid": scenario["grid"] | {"import_limit": 1.1 * limit}}
        assert Oracle(wider).optimum() < Oracle(scenario).optimum() - 1e-6


def test_many_all_but_full_cars_do_not_hold_the_others_back():
    cars = {f"full-{k}": car(1e-9, shortfall_cost=4) for k in range(6)}
    cars |= {"a": car(10, shortfall_cost=4), "b": car(12, shortfall_cost=4)}
    scenario = document(cars, grid={"price": [0.3, 0.1, 0.2, 0.4], "import_limit": 8})
    assert_keeps_promise(scenario, simulated(scenario, max_rounds=1000))


@pytest.mark.parametrize(
    "odd_one",
    [
        {"model": "generator", "max_power": 1e9, "cost": {"linear": 5}},
        {"model": "generator", "max_power": 50, "cost": {"linear": 1e5}},
        car(3, 1e6),
        car(30, shortfall_cost=1e6),
        car(1e-4, 1e-3),
        car(0),
        {"model": "battery", "capacity": 1e6, "max_power": 2},
        {"model": "battery", "capacity": 0, "max_power": 0},
    ],
)
def test_one_device_of_a_wildly_different_size_spoils_nothing(odd_one):
    scenario = document(
        {"a": car(10), "b": car(12), "odd": odd_one},
        grid={"price": [0.3, 0.1, 0.2, 0.4], "import_limit": 8},
    )
    result = simulated(scenario)
    total = [sum(agent["power"][slot] for agent in result["agents"].values()) for slot in range(4)]
    assert result["status"] == "converged"
    assert result["objective"] == pytest.approx(Oracle(scenario).optimum(), rel=1e-4)
    assert max(total) <= 8.002
