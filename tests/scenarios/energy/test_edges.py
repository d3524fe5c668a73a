"""No status is false, where a stop rule is most easily fooled."""

import os

import numpy as np
import pytest
from edges import edge_scenario
from kit import car, document, simulated
from mixes import in_plain_units, random_scenario, scaled
from oracle import Oracle
from promise import assert_keeps_promise

from peerwatt.protocol.planning.finishing import Finishing
from peerwatt.protocol.planning.repair import Repair

EDGES = int(os.environ.get("PEERWATT_EDGES", 300))
ISLAND = {"import_limit": 0, "export_limit": 0}


def is_decided(seed):
    made, power, money = edge_scenario(seed)
    result = simulated(scaled(made, power, money), max_rounds=5000)
    if result["status"] == "converged":
        assert_keeps_promise(made, in_plain_units(result, power, money))
    elif result["status"] == "infeasible":
        assert Oracle(made).optimum() is None, result["reason"]
    return result["status"] != "not-converged"


@pytest.mark.parametrize("seed", range(10))
def test_an_edge_is_decided_rightly(seed):
    assert is_decided(seed)


@pytest.mark.slow
@pytest.mark.timeout(2 * EDGES)
def test_no_status_is_false_and_99_percent_are_decided():
    assert sum(map(is_decided, range(10, 10 + EDGES))) >= 0.99 * EDGES


@pytest.mark.slow
def test_an_estimate_in_place_of_the_repair_is_beaten(monkeypatch):
    def unrepaired(self, status):
        yield from ()
        return status, self._offered()._replace(violation=0.0)

    monkeypatch.setattr(Finishing, "_proven", unrepaired)
    errors = []
    for seed in range(20):
        made, result = (made := edge_scenario(seed)[0]), simulated(made)
        if result["status"] == "converged" and (optimum := Oracle(made).optimum()):
            errors.append(abs(result["objective"] / optimum - 1))
    assert max(errors) > 1e-3


def spike(sliver):
    agents = {"shop": {"model": "load", "power": [14, 0]}, "van": car(5 + sliver, 9)}
    return document(agents, 2, grid={"price": [0.04, 7], "import_limit": 19})


def starved(cost):
    cars = {
        name: car(energy, 11, shortfall_cost=cost) for name, energy in [("a", 17), ("b", 19.002)]
    }
    return document(cars, grid={"price": [0.2, 0.1, 0.3, 0.15], "import_limit": 9})


@pytest.mark.parametrize(
    ("scenario", "optimum"),
    [
        (spike(1e-3), 0.04 * 19 + 7e-3),
        (spike(3e-5), 0.04 * 19 + 21e-5),
        (starved(1e5), 6.75 + 2e2),
        (starved(1e9), 6.75 + 2e6),
    ],
)
def test_the_last_sliver_is_paid_for(scenario, optimum):
    result = simulated(scenario, max_rounds=2000)
    assert (result["status"], result["estimated"]) == ("converged", False)
    assert result["objective"] == pytest.approx(optimum, rel=1e-4)
    assert abs(result["objective"] - optimum) <= result["price_margin"] + 1e-7 * optimum


def test_an_agent_that_balances_its_island_alone_is_certified():
    own = [{"model": "generator", "max_power": 8, "cost": {"linear": 30}}]
    scenario = document(
        {"mill": {"device": [*own, {"model": "load", "power": 2.7}]}}, 1, grid=ISLAND
    )
    assert_keeps_promise(scenario, simulated(scenario, max_rounds=1000))


def test_a_run_that_ends_early_gives_a_plan_that_meets_the_limits_or_says_that_it_does_not():
    early = simulated(spike(1e-3), max_rounds=40)
    assert (early["status"], early["estimated"]) == ("not-converged", False)
    assert early["violation"] <= 1e-8 and early["gap"] > 1e-4
    assert simulated(spike(1e-3), algorithm="tracking-admm", max_rounds=10)["estimated"]


def test_without_a_repair_the_rounds_go_on_until_the_limits_are_met(monkeypatch):
    def declined(self, plan, then=None):
        yield from ()
        return plan

    monkeypatch.setattr(Repair, "run", declined)
    assert_keeps_promise(spike(1e-3), simulated(spike(1e-3)))


@pytest.mark.parametrize(
    "seeds", [range(10), pytest.param(range(10, 160), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_a_price_that_is_unique_is_right_within_a_percent(seeds):
    scenarios = [random_scenario(seed, in_units=False) for seed in seeds]
    known = [(each, Oracle(each).price()) for each in scenarios if "objective" not in each["grid"]]
    known = [(scenario, price) for scenario, price in known if price is not None]
    assert len(known) > len(seeds) / 2
    for scenario, price in known:
        # Of the mean, where a slot's own price is about 0.
        near = 0.01 * max(np.abs(price).mean(), 0.05)
        assert simulated(scenario)["price"] == pytest.approx(price, rel=0.01, abs=near)
