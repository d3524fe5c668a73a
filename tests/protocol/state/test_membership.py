"""Epochs and allowances, one situation at a time."""

import statistics

import numpy as np
import pytest
from kit import amend, bundled_document, car, document, served, simulated, simulator_of
from promise import assert_keeps_promise

from peerwatt.protocol.messaging.tree import rank
from peerwatt.protocol.state import shared
from peerwatt.scenarios.energy import changes
from peerwatt.scenarios.importers import generate

NAMES = ["a", "b", "c", "d"]
PRICE = [0.1, 0.2, 0.3, 0.4]


def depot(energy=10, **tables):
    cars = {name: car(energy, shortfall_cost=5) for name in NAMES}
    return document(cars, grid={"price": PRICE, "import_limit": 12}, **tables)


def settled(scenario):
    simulator = simulator_of(scenario)
    simulator.settle()
    return simulator


def states(simulator):
    return {agent.progress.state for agent in simulator.agents.values()}


def power(simulator, *names):
    return sum(np.array(simulator.stored[name].plan.power) for name in names)


def allowance(simulator, *names, key="grid/import"):
    return sum(np.array(simulator.stored[name].allowances[key].amount[:-1]) for name in names)


def test_allowances_are_the_draw_plus_an_equal_part_of_the_headroom():
    simulator = settled(depot())
    headroom = 12 - power(simulator, *NAMES)
    assert allowance(simulator, *NAMES) == pytest.approx([12] * 4, abs=1e-9)
    assert allowance(simulator, "a") == pytest.approx(
        power(simulator, "a") + headroom / 4, abs=2e-3
    )


def test_solar_is_not_obliged_to_supply_while_there_is_headroom():
    agents = {"car": car(8), "sun": {"model": "solar", "available": 3}}
    simulator = settled(document(agents, grid={"price": PRICE, "import_limit": 20}))
    assert power(simulator, "sun") == pytest.approx([-3] * 4, abs=1e-3)
    assert allowance(simulator, "sun").min() >= 0


def test_survivors_plan_on_without_the_root_and_keep_its_allowance():
    simulator, root = settled(depot()), min(NAMES, key=rank)
    others = [name for name in NAMES if name != root]
    simulator.crash(root)
    simulator.run(until=simulator.now + 9)
    assert states(simulator) == {"converged"}
    amend(simulator, others[0], changes.change_device, {"energy": 28})
    simulator.settle()
    assert states(simulator) == {"degraded"}
    assert simulator.agents[others[0]].waiting_for == [root]
    assert power(simulator, *others) == pytest.approx(12 - allowance(simulator, root), abs=5e-3)

    simulator.start(root)
    assert simulator.agents[root].ledger.plan is not None
    simulator.settle()
    assert states(simulator) == {"converged"}


def test_a_member_that_leaves_frees_its_allowance_and_can_come_back():
    simulator = settled(depot(energy=20))
    amend(simulator, "a", changes.change_membership, "a", True, simulator.now)
    simulator.settle()
    simulator.crash("a")
    simulator.settle()
    assert states(simulator) == {"converged"}
    assert power(simulator, "b", "c", "d") == pytest.approx([12] * 4, abs=5e-3)
    assert not power(simulator, "a").any()

    simulator.start("a")
    amend(simulator, "a", changes.change_membership, "a", False, simulator.now)
    simulator.settle()
    assert_keeps_promise(depot(energy=20), served(simulator))


def test_a_supplier_leaves_only_once_the_others_have_a_plan_without_it():
    agents = {
        "store": {"model": "battery", "capacity": 20, "max_power": 7},
        "car": car(9, 11, depart=1),
    }
    simulator = settled(document(agents, grid={"price": PRICE, "import_limit": 5}))
    assert power(simulator, "car")[0] == pytest.approx(9, abs=1e-3)
    simulator.crash("car")
    amend(simulator, "store", changes.change_membership, "store", True, simulator.now)
    simulator.settle()
    assert not shared.has_left(simulator.stored["store"].shared, "store")
    assert power(simulator, *agents).max() <= 5.001

    simulator.start("car")
    simulator.settle()
    assert shared.has_left(simulator.stored["car"].shared, "store")
    assert power(simulator, *agents) == pytest.approx([5, 0, 0, 0], abs=1e-2)


def test_the_sides_of_a_partition_plan_apart_and_merge():
    circuit = [{"name": "garage", "limit": 5, "members": ["b", "c"]}]
    simulator = settled(truth := depot(circuit=circuit))
    ours, garage = (
        allowance(simulator, "a", "b"),
        allowance(simulator, "b", key="circuit.garage/import"),
    )
    simulator.partition(frozenset("ab"))
    for name in NAMES:
        amend(simulator, name, changes.change_device, {"energy": 25})
    simulator.settle()
    assert states(simulator) == {"degraded"}
    assert power(simulator, "a", "b") == pytest.approx(ours, abs=5e-3)
    assert (power(simulator, "b") <= garage + 1e-3).all()
    assert (power(simulator, "b", "c") <= 5 + 2e-3).all()

    simulator.partition(frozenset())
    simulator.settle()
    for table in truth["agent"]:
        table["energy"] = 25
    assert_keeps_promise(truth, served(simulator))


def test_a_limit_lowered_while_a_member_is_silent_is_borne_by_the_rest():
    simulator = settled(depot(energy=20))
    simulator.crash("d")
    amend(simulator, "a", changes.change_grid, {"import_limit": 9}, "a", simulator.now)
    simulator.settle()
    assert power(simulator, *NAMES) == pytest.approx([9] * 4, abs=5e-3)


def test_without_a_member_the_first_plan_keeps_to_equal_fractions():
    simulator = simulator_of(depot(energy=20))
    simulator.crash("d")
    simulator.settle()
    assert states(simulator) == {"degraded"}
    assert power(simulator, "a", "b", "c") == pytest.approx([9] * 4, abs=5e-3)
    assert "1 of 4 members cannot be reached" in simulator.agents["a"].progress.reason


def test_a_minority_that_has_never_had_a_plan_claims_nothing():
    simulator = simulator_of(depot())
    simulator.partition(frozenset("d"))
    simulator.settle()
    assert simulator.agents["d"].progress.state == "connecting"
    assert simulator.stored["d"].plan is None


def test_a_published_method_waits_for_a_silent_member_and_keeps_its_plan():
    simulator = settled(depot(algorithm={"name": "tracking-admm"}))
    before = simulator.stored["a"].plan
    simulator.crash("d")
    simulator.settle()
    assert states(simulator) == {"degraded"}
    assert simulator.stored["a"].plan == before


def test_changes_made_at_once_at_several_nodes_settle_into_one_plan():
    simulator, truth = settled(depot()), depot()
    amend(simulator, "a", changes.change_grid, {"price": PRICE[::-1]}, "a", simulator.now)
    amend(simulator, "c", changes.change_grid, {"import_limit": 11}, "c", simulator.now)
    amend(simulator, "d", changes.change_device, {"depart": 2})
    simulator.settle()
    truth["grid"] = {"price": PRICE[::-1], "import_limit": 11}
    truth["agent"][3]["depart"] = 2
    assert_keeps_promise(truth, served(simulator))
    assert len({agent.epoch for agent in simulator.agents.values()}) == 1


def test_a_method_without_a_best_effort_keeps_its_last_plan_under_the_guard():
    cars = {name: car(10) for name in NAMES}
    grid, method = {"price": PRICE, "import_limit": 12}, {"name": "tracking-admm"}
    simulator = settled(document(cars, grid=grid, algorithm=method))
    before = simulator.stored["b"].plan
    amend(simulator, "a", changes.change_grid, {"import_limit": 6}, "a", simulator.now)
    simulator.settle()
    assert states(simulator) == {"infeasible"}
    assert simulator.stored["b"].plan == before
    total = sum(agent.served(simulator.now).power for agent in simulator.agents.values())
    assert total == pytest.approx([6, 6, 6, 4], abs=5e-3)


def test_only_agreed_plans_and_their_minimum_are_ever_served():
    simulator, seen = settled(depot()), []
    old = power(simulator, "b")
    simulator.on_store = lambda _: seen.append(simulator.agents["b"].served(simulator.now).power)
    amend(simulator, "a", changes.change_grid, {"price": PRICE[::-1]}, "a", simulator.now)
    simulator.settle()
    new = power(simulator, "b")
    assert {tuple(plan) for plan in seen} == {tuple(old), tuple(np.minimum(old, new)), tuple(new)}
    assert np.abs(old - new).max() > 1


@pytest.mark.slow
def test_fifty_cars_have_a_plan_in_90_delays_and_after_a_change_in_55():
    fleet = bundled_document("ev-fleet")
    simulator = simulator_of(fleet, exact=True)
    simulator.settle()
    assert simulator.finished_at / simulator.delay <= 90
    warm = []
    for number, table in enumerate(fleet["agent"]):
        keys = {"depart": 6} if number % 2 else {"energy": 1.2 * table["energy"]}
        began = simulator.now
        amend(simulator, table["id"], changes.change_device, keys)
        simulator.settle()
        assert states(simulator) == {"converged"}
        warm.append((simulator.finished_at - began) / simulator.delay)
    assert statistics.median(warm) <= 55


@pytest.mark.slow
def test_five_hundred_cars_have_a_plan_in_130_delays():
    result = simulated(generate.ev(500, seed=0))
    assert result["status"] == "converged"
    assert result["rounds"] < result["hops"] <= 130
