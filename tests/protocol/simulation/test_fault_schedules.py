"""Seeded schedules of faults and changes, with the shared limits watched at every instant."""

import copy
import random

import numpy as np
import pytest
from kit import amend, car, document, served, simulated, simulator_of
from msgspec.structs import replace
from oracle import Oracle

from peerwatt.protocol import epoch
from peerwatt.protocol.simulation import faults
from peerwatt.protocol.state import shared
from peerwatt.scenarios import loading, simulation
from peerwatt.scenarios.energy import changes

SLOTS = 6


class LimitBrokenError(AssertionError):
    pass


def depot(rng):
    names = [f"car-{k}" for k in range(rng.randint(3, 6))]
    cars = {name: car(rng.uniform(4, 16), shortfall_cost=rng.uniform(1, 3)) for name in names}
    ring = [list(pair) for pair in zip(names, names[1:] + names[:1], strict=True)]
    shapes = [{"shape": shape} for shape in ("regular", "ring", "line", "star")]
    one_way = {"links": [*ring, [names[2], names[0]], [names[1], names[0]]], "directed": True}
    grid = {"price": prices(rng), "import_limit": 2.5 * len(names)} | rng.choice(
        [{}, {"export_limit": 0}]
    )
    circuits = [{"name": "garage", "limit": 6, "members": names[:2]}] * rng.randint(0, 1)
    return document(
        cars, SLOTS, grid=grid, circuit=circuits, network=rng.choice([*shapes, one_way])
    )


def prices(rng):
    return [rng.uniform(0.1, 0.4) for _ in range(SLOTS)]


class Schedule:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.truth = depot(self.rng)  # with every acknowledged change
        self.simulator = simulator_of(copy.deepcopy(self.truth), seed)
        self.simulator.on_store = self.stored
        self.names = list(self.simulator.agents)
        self.commits_struck = 0
        self.stormy = True

    def stored(self, name):
        """A crashed node's device goes on with its last plan, so stored plans are what counts."""
        simulator = self.simulator
        powers = {
            k: np.array(v.plan.power if v.plan else [0] * SLOTS)
            for k, v in simulator.stored.items()
        }
        allowed = 1e-4 * sum(power.max() for power in powers.values()) + 1e-9
        for over in Oracle(self.truth).overs(powers, sum(powers.values())):
            if over.max() > allowed:
                raise LimitBrokenError(f"by {over.max()} at {simulator.now}")
        plan = simulator.stored[name].plan
        committing = plan and (
            plan.interim or not simulator.stored[name].plan.epoch < simulator.agents[name].epoch[0]
        )
        if self.stormy and committing and self.commits_struck < 3 and self.rng.random() < 0.08:
            self.commits_struck += 1
            if self.rng.random() < 0.3:
                simulator.crash(name)
                simulator.at(simulator.now + self.rng.choice([1, 15]), simulator.start, name)
            else:
                side = frozenset([name, self.rng.choice(self.names)])
                simulator.at(simulator.now, simulator.partition, side)
                simulator.at(simulator.now + 15, simulator.partition, frozenset())

    def change(self):
        simulator, rng = self.simulator, self.rng
        name, kind = rng.choice(self.names), rng.random()
        if name not in simulator.agents or not self.stormy:
            return
        if kind < 0.6:
            keys = {"energy": rng.uniform(2, 20), "depart": rng.randint(2, SLOTS)}
            self.truth["agent"][self.names.index(name)] |= keys
            amend(simulator, name, changes.change_device, keys)
        elif kind < 0.85:
            self.truth["grid"]["price"] = price = prices(rng)
            amend(simulator, name, changes.change_grid, {"price": price}, name, simulator.now)
        else:
            leave = not simulator.agents[name].ledger.leaving
            amend(simulator, name, changes.change_membership, name, leave, simulator.now)

    def run(self):
        simulator, rng = self.simulator, self.rng
        if rng.random() < 0.8:
            simulator.settle()
        # Changes are further apart than the clocks' resolution, so "the later one" has a meaning.
        for moment in rng.sample(range(1, 2000), 6):
            simulator.at(round(simulator.now, 2) + moment / 100, self.change)
        faults.inject(simulator, faults.FAULTS, count=5)
        self.stormy = False
        simulator.run(until=simulator.now + 16)
        simulator.settle()
        for table in self.truth["agent"]:
            if shared.has_left(simulator.agents[self.names[0]].ledger.shared, table["id"]):
                table["energy"] = 0
        assert {agent.progress.state for agent in simulator.agents.values()} == {"converged"}
        Oracle(self.truth).assert_keeps_promise(served(simulator))
        return self


@pytest.mark.parametrize("seed", range(20))
def test_limits_hold_throughout_and_the_optimum_follows(seed):
    Schedule(seed).run()


@pytest.mark.slow
@pytest.mark.parametrize("first", range(20, 1020, 50))
def test_a_thousand_more_schedules(first):
    struck = [Schedule(seed).run().commits_struck for seed in range(first, first + 50)]
    assert sum(map(bool, struck)) >= 25, "too few schedules strike in the middle of a commit"


def test_a_commit_in_one_step_breaks_the_limit(monkeypatch):
    def one_step(host, context, table, plan, use, fraction):
        amount = yield from table.divide(context.tree, use, fraction)
        host.ledger = replace(host.ledger, plan=plan, allowances=table.raised(amount))

    monkeypatch.setattr(epoch, "_commit", one_step)
    with pytest.raises(LimitBrokenError):
        for seed in range(20):
            Schedule(seed).run()


def test_a_seed_replays_exactly():
    def replay(seed):
        result = simulation.simulate(loading.load("microgrid"), seed, faults.FAULTS)
        return result.status, result.warnings, result.agents, result.bytes_sent

    first = replay(3)
    assert first == replay(3)
    assert first[0] == "converged"
    assert first[1] != replay(4)[1]


EACH_METHOD = [
    ("microgrid", "edge-admm"),
    ("microgrid", "tree-admm"),
    ("five-bus", "edge-admm"),
    ("microgrid", "tracking-admm"),
    ("microgrid", "dual-consensus-admm"),
    ("thermostats", "ddpm"),
    ("four-generators", "push-sum-gda"),
    ("logistic", "push-pull"),
    ("nine-microgrids", "improved-push-sum"),
    ("nine-microgrids", "row-stochastic-gradient"),
]


@pytest.mark.parametrize(("name", "algorithm"), EACH_METHOD)
def test_dropped_connections_and_delays_leave_the_iterates_as_they_were(name, algorithm):
    options = {"tolerance": 1e-9, "max_rounds": 40}
    scenario = loading.load(name)
    scenario.adjust(name=algorithm, **options)
    faulty = simulation.simulate(scenario, 1, ["drop", "delay"])
    calm = simulated(name, algorithm=algorithm, **options)
    assert {k: v.power for k, v in faulty.agents.items()} == {
        k: v["power"] for k, v in calm["agents"].items()
    }
    assert faulty.bytes_sent > calm["bytes_sent"]


@pytest.mark.parametrize(("name", "algorithm"), EACH_METHOD)
def test_every_method_reaches_the_optimum_after_crashes(name, algorithm):
    scenario = loading.load(name)
    scenario.adjust(name=algorithm, tolerance=1e-2)
    result = simulation.simulate(scenario, 2, ["crash"])
    optimum = simulated(name, algorithm="auto", tolerance=1e-2, verify=True)["reference"][
        "objective"
    ]
    assert result.status == "converged"
    assert result.objective == pytest.approx(optimum, rel=1e-2)
