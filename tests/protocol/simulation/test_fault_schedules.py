"""Seeded schedules of faults and changes, with the shared limits watched at every instant."""

import copy
import os
import random

import msgspec
import numpy as np
import pytest
from kit import amend, car, document, measure, read_meter, served, simulated, simulator_of
from oracle import Oracle
from promise import assert_keeps_promise
from sites import FLOOD, MINUTES, SLACK, START, TOLERANCE, LimitBrokenError, Watch, prices, site

from peerwatt.protocol.live import commit, meters, state
from peerwatt.protocol.live.guard import guard
from peerwatt.protocol.simulation import faults
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios import loading, simulation
from peerwatt.scenarios.energy import changes

SCHEDULES = int(os.environ.get("PEERWATT_SCHEDULES", 1000))
# Two epochs of two solves, each cut short at 100 rounds; a round over a tree takes several delays.
MAX_DELAYS = 2500


class Schedule:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.truth = site(rng)  # with every acknowledged change
        # The window moves on some time during the faults.
        now = START.timestamp() + 60 * MINUTES - rng.uniform(1, 25)
        self.simulator = simulator = simulator_of(copy.deepcopy(self.truth), seed, now)
        self.watch = Watch(simulator, self.truth)
        self.tables = self.watch.tables
        self.loads = [(0, self.tables["house"]["device"][0]["power"])]  # with the epochs promised
        self.promised = []  # of those that are not in a plan yet: (agent, epoch, time)
        self.commits_struck, self.stormy, self.calm = 0, False, True
        simulator.on_store = self.stored
        partition, start = simulator.partition, simulator.start

        def parting(side):
            self.watch.side, self.watch.news_at = side, simulator.now
            partition(side)

        def starting(name):
            self.watch.news_at = simulator.now
            start(name)

        simulator.partition, simulator.start = parting, starting
        self.sample()

    def sample(self):
        self.watch.look()
        self.read_meter()
        self.simulator.at(self.simulator.now + 0.7, self.sample)

    def read_meter(self):
        if "meter" in self.truth["grid"] and "house" in self.simulator.agents:
            read_meter(self.simulator, "house", {"power": self.watch.meter()})

    def change_unmodelled(self):
        self.read_meter()
        self.watch.unmodelled = self.rng.choice([0, self.rng.uniform(1, 6), 20])
        self.watch.news_at = self.simulator.now
        self.read_meter()
        self.simulator.at(self.simulator.now + FLOOD, self.watch.look)

    def stored(self, name):
        simulator, ledger = self.simulator, self.simulator.stored[name]
        # What comes back from a disk is what counts after a crash.
        ledger = simulator.stored[name] = msgspec.json.decode(
            msgspec.json.encode(ledger), type=Ledger
        )
        self.watch.look()
        if name == "house" and ledger.plan and ledger.plan.devices:
            last = max(k for k, (epoch, _) in enumerate(self.loads) if epoch <= ledger.plan.epoch)
            assert ledger.plan.devices[0].power[-1] in [power for _, power in self.loads[last:]]
        for entry in self.promised.copy():
            agent, epoch, time = entry
            if self.calm and self.watch.rolling:
                assert simulator.now - time <= MAX_DELAYS * simulator.delay
            if agent == name and ledger.plan and ledger.plan.epoch >= epoch:
                self.promised.remove(entry)
        committing = ledger.commits and max(ledger.commits.values()) == simulator.agents[name].epoch
        if self.stormy and committing and self.commits_struck < 2 and self.rng.random() < 0.06:
            self.commits_struck += 1
            if self.rng.random() < 0.3:
                simulator.crash(name)
                simulator.at(simulator.now + self.rng.choice([1, 15]), simulator.start, name)
            else:
                side = frozenset([name, self.rng.choice(list(self.tables))])
                simulator.at(simulator.now, simulator.partition, side)
                simulator.at(simulator.now + 15, simulator.partition, frozenset())

    def change(self):
        simulator, rng = self.simulator, self.rng
        name, kind = rng.choice(list(self.tables)), rng.random()
        if "meter" in self.truth["grid"] and rng.random() < 0.4:
            self.change_unmodelled()
        if name not in simulator.agents:
            return
        if kind < 0.25:
            epoch = self.change_limit(name)
        elif kind < 0.35:
            self.truth["grid"]["price"] = price = prices(rng)
            epoch = amend(
                simulator, name, changes.change_grid, {"price": price}, name, simulator.now
            )
        elif name == "house":
            epoch = self.change_load()
        elif kind < 0.45 or name == "store":
            leave = not simulator.agents[name].ledger.leaving
            epoch = amend(simulator, name, changes.change_membership, name, leave, simulator.now)
        else:
            keys = {"energy": rng.uniform(0.5, 3), "max_power": rng.choice([7, 11])}
            self.tables[name] |= keys
            epoch = amend(simulator, name, changes.change_device, keys)
        if not (plan := simulator.stored[name].plan) or plan.epoch < epoch:
            self.promised.append((name, epoch, simulator.now))
        simulator.at(simulator.now + FLOOD, self.watch.look)

    def change_limit(self, name):
        simulator, watch, value = self.simulator, self.watch, self.rng.uniform(3, 16)
        key, _, before, _ = self.rng.choice(list(watch.limits()))
        watch.limits_before[key] = max(watch.limits_before.get(key, 0), before, value)
        watch.news_at = simulator.now if value < before else watch.news_at
        if key == "grid.import_limit":
            self.truth["grid"]["import_limit"], body = value, {"import_limit": value}
        else:
            self.truth["circuit"][0]["limit"], body = value, {"circuits": {"garage": value}}
        return amend(simulator, name, changes.change_grid, body, name, simulator.now)

    def change_load(self):
        simulator, load = self.simulator, self.tables["house"]["device"][0]
        load["power"] = power = self.rng.choice([self.rng.uniform(0.5, 8), 24])
        self.watch.news_at = simulator.now
        if self.watch.rolling:
            measure(simulator, "house", {"device": 1, "power": power})
        self.loads.append((np.inf, power))
        epoch = amend(simulator, "house", changes.change_device, {"device": 1, "power": power})
        self.loads[-1] = epoch, power
        return epoch

    def run(self):
        simulator, rng = self.simulator, self.rng
        # Changes are further apart than the clocks' resolution, so "the later one" has a meaning.
        if rng.random() < 0.85:
            simulator.settle()
            for _ in range(rng.choice([0, 0, 6])):  # a storm, which is faster than any epoch
                self.change()
                simulator.run(until=simulator.now + 0.01)
            simulator.settle()
            assert not self.promised
        self.stormy, self.calm = True, False
        for moment in rng.sample(range(1, 2000), 3):
            simulator.at(round(simulator.now, 2) + moment / 100, self.change)
        faults.inject(simulator, faults.FAULTS, count=3)
        self.stormy = False
        simulator.run(until=simulator.now + 21)
        simulator.settle()
        self.judge_the_end()
        return self

    def judge_the_end(self):
        simulator, agents = self.simulator, self.simulator.agents
        assert not self.promised
        self.watch.news_at = -np.inf
        self.watch.look()
        for name, table in self.tables.items():
            ledger = simulator.stored[name]
            for keys, stored in zip(
                table.get("device", [table]), ledger.own["devices"], strict=True
            ):
                assert all(stored.get(key) == keys.get(key) for key in ("max_power", "power"))
            for key, _, limit, _ in self.watch.limits():
                assert ledger.shared.get(key, (0, "", limit))[2] == limit
            if shared.has_left(ledger.shared, name):
                table |= {"energy": 0, "max_power": 0}
        (status,) = {agent.progress.state for agent in agents.values()}
        assert status in ("converged", "feasible", "infeasible")
        if status == "converged" and "export_limit" in self.truth["grid"]:
            total = sum(agent.served(simulator.now).power for agent in agents.values())
            assert (
                total.min() + self.watch.unmodelled >= -self.truth["grid"]["export_limit"] - SLACK
            )
        if not self.watch.rolling and status == "converged":
            assert_keeps_promise(self.truth, served(simulator), TOLERANCE)
        elif not self.watch.rolling:
            assert Oracle(self.truth).optimum() is None


@pytest.mark.parametrize("seed", range(20))
def test_limits_hold_throughout_and_a_plan_follows(seed):
    Schedule(seed).run()


RARE = {
    "a surge over a newer plan": 3187,
    "a load grows in the first epoch": 3390,
    "a load eats the supply on a phase in a split": 4606,
    "a node returns with an old plan to a surge": 4611,
    "a first plan has cars take up supply that has not begun": 5062,
    "a load falls as an unmodelled one rises": 6556,
    "an unmodelled load grows in a split": 8361,
}


@pytest.mark.parametrize("seed", RARE.values(), ids=RARE)
@pytest.mark.slow
def test_limits_hold_in_rare_schedules(seed):
    Schedule(seed).run()


def test_a_limit_lowered_in_one_half_of_a_first_boot_is_borne_by_that_half():
    cars = {name: car(28, shortfall_cost=1) for name in "abcd"}
    simulator = simulator_of(document(cars, grid={"price": 0.1, "import_limit": 16}))
    simulator.partition(frozenset("ab"))
    amend(simulator, "a", changes.change_grid, {"import_limit": 10}, "a", simulator.now)
    simulator.settle()
    power = {name: agent.ledger.plan.power[0] for name, agent in simulator.agents.items()}
    assert power["c"] + power["d"] == pytest.approx(8, abs=0.01)
    assert power["a"] + power["b"] == pytest.approx(2, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(20, 20 + SCHEDULES, 50))
def test_a_thousand_more_schedules(first):
    done = [Schedule(seed).run() for seed in range(first, first + 50)]
    assert sum(each.commits_struck > 0 for each in done) >= 20, "too few strike during a commit"
    assert sum(each.watch.strict_looks for each in done) > 0.2 * sum(
        each.watch.looks for each in done
    )


def test_a_commit_in_one_step_breaks_the_limit(monkeypatch):
    monkeypatch.setattr(commit.Commit, "_drop", lambda *_: None)
    with pytest.raises(LimitBrokenError):
        for seed in range(40):
            Schedule(seed).run()


@pytest.mark.slow
def test_without_the_guard_the_limit_is_broken(monkeypatch):
    monkeypatch.setattr(state, "guard", lambda plan, power, _, *rest: guard(plan, power, [], *rest))
    with pytest.raises(LimitBrokenError):
        for seed in range(40):
            Schedule(seed).run()


@pytest.mark.slow
def test_without_the_meters_estimate_the_limit_is_broken(monkeypatch):
    monkeypatch.setattr(meters.UnmodelledLoad, "take", lambda *_: None)
    with pytest.raises(LimitBrokenError):
        for seed in range(200):
            if "meter" in site(random.Random(seed))["grid"]:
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
@pytest.mark.slow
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
@pytest.mark.slow
def test_every_method_reaches_the_optimum_after_crashes(name, algorithm):
    scenario = loading.load(name)
    scenario.adjust(name=algorithm, tolerance=1e-2)
    result = simulation.simulate(scenario, 2, ["crash"])
    optimum = simulated(name, algorithm="auto", tolerance=1e-2, verify=True)["reference"][
        "objective"
    ]
    assert result.status == "converged"
    assert result.objective == pytest.approx(optimum, rel=1e-2)
