"""A live site keeps a safe plan through overloads, storms of changes and failing members."""

import os
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta

import pytest
from fleet import until
from kit import car
from live_site import (
    CARS,
    PATIENCE,
    SLACK,
    change_grid,
    kw,
    planned,
    seconds_until,
    served,
    shortfall,
    site,
    total,
)
from slow_links import ONE_WAY, slow_links

pytestmark = pytest.mark.slow

GUARD_SECONDS, PLAN_SECONDS = 2, 5


def start(fleet, *alone):
    """Only a node that is to be killed or frozen gets a process of its own."""
    for name in alone:
        fleet.start(name)
    fleet.start(*(name for name in fleet.members if name not in alone), together=True)
    until(lambda: all(fleet.status(name)["plan_epoch"] for name in fleet.members))
    return planned(fleet)


def without(fleet, *names):
    return [name for name in fleet.members if name not in names]


def test_a_cut_limit_is_kept_within_2_s_and_a_best_effort_plan_follows(processes):
    fleet = processes
    fleet.deploy(site())
    with slow_links(fleet):
        assert total(start(fleet)) == kw(20)
        trip = until(lambda: fleet.status("ann")["neighbours"][0]["round_trip"])
        assert trip >= 2 * ONE_WAY - 0.002

        epoch, guarded = change_grid(fleet, import_limit=10), {}

        def is_under():
            guarded.update(served(fleet))
            return total(guarded) <= 10 + SLACK

        seconds = seconds_until(is_under)
        print(f"over the limit for {seconds:.2f} s")
        assert seconds <= GUARD_SECONDS
        assert all(plan["epoch"] < epoch for plan in guarded.values())  # so it was the guard
        assert sum(plan["cut"] for plan in guarded.values()) == kw(10)
        assert guarded["house"]["setpoint"] == kw(4)

        def has_plan():
            plans = served(fleet)
            assert total(plans) <= 10 + SLACK
            return all(plan["epoch"] >= epoch for plan in plans.values())

        seconds += seconds_until(has_plan)
        print(f"no best-effort plan for {seconds:.2f} s")
        plans = planned(fleet, "infeasible", epoch)
        assert all(p["best_effort"] and p["overload"] == p["cut"] == kw(0) for p in plans.values())
        assert total(plans) == kw(10)
        # 6 kW for 3.75 hours gives each car 7.5 of its 12 kWh.
        assert [shortfall(plans[name]) for name in CARS] == pytest.approx([4.5] * 3, abs=0.1)
        reason = fleet.status("house")["reason"]
        assert all(name in reason for name in CARS) and "house" not in reason
        assert seconds <= PLAN_SECONDS

        plans = planned(fleet, epoch=change_grid(fleet, import_limit=20))
        assert total(plans) == kw(20) and not plans["ann"]["best_effort"]


def test_the_cars_stop_while_the_house_alone_is_over_the_limit(processes):
    fleet = processes
    fleet.deploy(site())
    assert total(start(fleet), CARS) == kw(16)
    epoch = fleet.change("house", "/agent", {"power": 24})
    assert seconds_until(lambda: total(served(fleet), CARS) == kw(0)) <= GUARD_SECONDS
    plans = planned(fleet, "infeasible", epoch)
    assert [plans[name]["setpoint"] for name in (*CARS, "house")] == kw([0, 0, 0, 24])
    assert all(plan["best_effort"] and plan["overload"] == kw(4) for plan in plans.values())

    plans = planned(fleet, epoch=fleet.change("house", "/agent", {"power": 4}))
    assert total(plans, CARS) == kw(16) and plans["ann"]["overload"] == 0


def test_the_others_get_plans_when_a_car_asks_too_much_or_its_bay_is_dead(processes):
    fleet = processes
    fleet.deploy(site())
    start(fleet)
    fleet.change("ann", "/agent", {"energy": 200, "max_power": 22})
    plans = planned(fleet, "infeasible", fleet.change("bob", "/agent", {"energy": 6}))
    assert total(plans) == kw(20) and plans["ann"]["best_effort"]
    assert "ann" in fleet.status("cy")["reason"]
    delivered = {name: plans[name]["devices"][0]["delivered"][-1] for name in CARS}
    assert sum(delivered.values()) == pytest.approx(16 * 3.75, abs=0.3)
    assert delivered["bob"] > 1 and delivered["bob"] / 6 == kw(delivered["cy"] / 12)

    fleet.change("ann", "/agent", {"energy": 12, "max_power": 0})
    plans = planned(fleet, epoch=fleet.change("bob", "/agent", {"energy": 14}))
    assert (plans["ann"]["setpoint"], total(plans)) == kw((0, 20))
    assert [shortfall(plans[name]) for name in CARS] == kw([12, 0, 0])
    assert plans["bob"]["devices"][0]["delivered"][-1] == kw(14)


def storm(fleet, name, rate, seconds):
    """Returns when each change was acknowledged, its epoch, and the energy that it asked for."""
    began, changes = time.monotonic(), []
    for step in range(1, rate * seconds + 1):
        # Nodes take turns, so the site is never quiet for a whole period.
        turn = fleet.members.index(name) / len(fleet.members)
        time.sleep(max(began + (step - 1 + turn) / rate - time.monotonic(), 0))
        energy = 12 + 0.05 * step
        body = {"energy": energy} if name in CARS else {"power": [4, 4, 4, 4 + 0.01 * step]}
        epoch = fleet.change(name, "/agent", body)
        changes.append((time.monotonic(), epoch, energy))
    return changes


def longest_wait(fleet, rate, limit):
    """The longest that any node was seen without a plan for an acknowledged change."""
    polls = []
    with ThreadPoolExecutor(len(fleet.members)) as pool:
        # It outlasts the promise, so that a plan which waits for quiet comes too late.
        storms = {n: pool.submit(storm, fleet, n, rate, PLAN_SECONDS + 3) for n in fleet.members}

        def all_planned():
            asked, plans = time.monotonic(), served(fleet)
            assert total(plans) <= limit + SLACK
            polls.append((asked, epoch := min(plan["epoch"] for plan in plans.values()), plans))
            return all(each.done() and each.result()[-1][1] <= epoch for each in storms.values())

        until(all_planned, patience=2 * PATIENCE)
    waits = [0.0]
    for name, changes in storms.items():
        for acknowledged, epoch, energy in changes.result():
            waits += [asked - acknowledged for asked, seen, _ in polls if seen < epoch]
            if name in CARS:  # energies only rise, so a later one includes this one
                plan = next(plans[name] for _, seen, plans in polls if seen >= epoch)
                assert plan["devices"][0]["delivered"][-1] + shortfall(plan) > energy - 0.04
    print(f"{rate} a second under {limit} kW: a change waited {max(waits):.2f} s")
    return max(waits)


@pytest.mark.parametrize(("limit", "state"), [(20, "converged"), (10, "infeasible")])
def test_every_change_of_a_storm_is_in_a_plan_within_5_s(limit, state, processes):
    fleet = processes
    fleet.deploy(site())
    with slow_links(fleet):
        start(fleet)
        planned(fleet, state, change_grid(fleet, import_limit=limit))
        waits = [longest_wait(fleet, rate, limit) for rate in (1, 10)]
        assert total(planned(fleet, state)) == kw(limit)
        assert max(waits) <= PLAN_SECONDS


def test_a_change_that_changes_nothing_opens_no_epoch(processes):
    fleet = processes
    fleet.deploy(site())
    epoch = start(fleet)["ann"]["epoch"]
    assert fleet.change("ann", "/agent", {"max_power": 11}) == epoch
    assert fleet.change("house", "/agent", {"power": 4}) == epoch
    assert change_grid(fleet, import_limit=20, price=[0.1, 0.2, 0.3, 0.4]) == epoch
    assert fleet.change("bob", "/join") == epoch
    time.sleep(0.5)
    assert {fleet.status(name)["epoch"] for name in fleet.members} == {epoch}


@contextmanager
def flapping(process, frozen):
    stop = threading.Event()

    def flap():
        while not stop.wait(0.05):
            process.send_signal(signal.SIGSTOP)
            stop.wait(frozen)
            process.send_signal(signal.SIGCONT)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(flap)
        try:
            yield
        finally:
            stop.set()


def test_a_flapping_node_is_left_out_with_its_share_until_it_is_steady(processes):
    fleet = processes
    fleet.deploy(site(timeout=2))
    reserved, others = start(fleet, "cy")["cy"]["setpoint"], without(fleet, "cy")
    assert reserved > 1
    with flapping(fleet.running["cy"], frozen=1.4):  # never silent for a whole timeout
        until(lambda: "steady" in fleet.problem("ann", "cy"), patience=PATIENCE)
        for energy in (13, 14, 15):
            epoch = fleet.change("bob", "/agent", {"energy": energy})
            assert total(planned(fleet, "degraded", epoch, others)) == kw(20 - reserved)
            time.sleep(1)  # it wakes meanwhile, and must stay out
            assert fleet.status("ann")["waiting_for"] == ["cy"]
    assert total(planned(fleet)) == kw(20) and fleet.status("ann")["members"] == 4


def test_at_the_first_boot_those_present_plan_within_their_equal_fractions(processes):
    fleet = processes
    fleet.deploy(site(timeout=2))
    fleet.start("ann", "bob", "house", together=True)
    plans = planned(fleet, "degraded")
    assert total(plans) == kw(15)
    assert max(map(sum, zip(*(p["power"] for p in plans.values()), strict=True))) <= 15 + SLACK
    assert shortfall(plans["ann"]) == shortfall(plans["bob"]) == 0
    assert fleet.status("ann")["waiting_for"] == ["cy"]
    fleet.start("cy")
    assert total(planned(fleet)) == kw(20)


FRAGILE_MODEL = """
from pathlib import Path

import cvxpy as cp
from peerwatt import Resource

def car(horizon, flag):
    if Path(flag).exists():
        raise RuntimeError("the sensor is gone")
    power = cp.Variable(horizon.slots)
    return Resource(power, 0, [power >= 3, power <= 11, cp.sum(power) == 14])
"""


def test_an_agent_whose_model_fails_sits_out_on_its_allowance_and_says_why(processes):
    fleet, flag = processes, processes.folder / "broken"
    (fleet.folder / "fragile.py").write_text(FRAGILE_MODEL)
    fleet.deploy(site(cy={"model": "fragile.py:car", "flag": str(flag)}))
    before, others = start(fleet)["cy"]["setpoint"], without(fleet, "cy")
    flag.touch()
    plans = planned(fleet, "degraded", fleet.change("bob", "/agent", {"energy": 14}), others)
    assert fleet.get("cy", "/schedule")["setpoint"] == kw(before)
    assert total(plans) == kw(20 - before)
    assert plans["bob"]["devices"][0]["delivered"][-1] == kw(14)
    assert "the sensor is gone" in fleet.get("cy", "/agent")["problem"]
    reason = fleet.status("ann")["reason"]
    assert "cy" in reason and "sensor" not in reason  # the cause may be private

    flag.unlink()
    assert total(planned(fleet, epoch=fleet.change("bob", "/agent", {"energy": 12}))) == kw(20)
    assert fleet.get("cy", "/agent")["problem"] is None


def test_a_newer_price_file_spreads_and_a_contradicting_one_is_named(processes):
    fleet = processes
    document = site(timeout=2, grid={"price": {"csv": "prices.csv", "column": "price"}})

    def write(folder, prices):
        """With the day before, which a file that is too short repeats."""
        first = document["horizon"]["start"] - timedelta(hours=24)
        rows = [
            f"{(first + timedelta(hours=hour)).isoformat()},{price}\n"
            for hour, price in enumerate([0.5] * 24 + prices)
        ]
        (folder / "new").write_text("time,price\n" + "".join(rows))
        os.replace(folder / "new", folder / "prices.csv")

    def prices():
        return {tuple(fleet.get(name, "/grid")["price"]) for name in fleet.members}

    write(fleet.folder, [0.2, 0.3])
    fleet.deploy(document)
    before = start(fleet)
    assert prices() == {(0.2, 0.3, 0.5, 0.5)} and total(before) == kw(20)

    write(fleet.out / "bob" / "public", newer := [0.2, 0.3, 0.1, 0.1])
    plans = planned(fleet, epoch=before["ann"]["epoch"] + 1)
    assert prices() == {tuple(newer)} and fleet.status("ann")["reason"] is None
    assert sum(plans[name]["power"][3] for name in CARS) == kw(16)

    write(fleet.out / "ann" / "public", [0.9, 0.3, 0.1, 0.1, 0.1])
    until(lambda: "ann" in (fleet.status("cy")["reason"] or ""), patience=PATIENCE)
    plans = planned(fleet, epoch=fleet.change("cy", "/agent", {"energy": 14}))
    assert prices() == {tuple(newer)} and plans["cy"]["devices"][0]["delivered"][-1] == kw(14)
    reason = fleet.status("cy")["reason"]
    assert "ann" in reason and "bob" not in reason


def test_nobody_draws_on_what_a_dead_battery_was_to_supply(processes):
    fleet = processes
    store = {"model": "battery", "capacity": 50, "initial": 50, "final": 0, "max_power": 10}
    fleet.deploy(site(timeout=2, store=store, **{name: car(6, 11, depart=1) for name in CARS}))
    plans = start(fleet, "store")
    assert plans["store"]["setpoint"] == kw(-10) and total(plans, CARS) > 23.9
    fleet.end("store")
    seconds = seconds_until(lambda: total(served(fleet)) <= 20 + SLACK)
    print(f"over the limit for {seconds:.2f} s")
    assert seconds <= 2 + PLAN_SECONDS  # the timeout, and then a plan
    plans = planned(fleet, "infeasible")
    assert total(plans) == kw(20) and plans["ann"]["best_effort"]


@pytest.mark.parametrize("dead", [(), ("cy",)], ids=["all alive", "another dead"])
def test_a_node_restored_from_a_backup_does_not_spend_its_old_share(dead, processes):
    fleet, state = processes, processes.out / "ann" / "state" / "state.json"
    fleet.deploy(site(timeout=2, ann=car(8, 11, depart=1)))
    assert start(fleet, "ann", *dead)["ann"]["setpoint"] > 10
    backup = shutil.copy(state, fleet.folder / "backup")
    last = planned(fleet, epoch=fleet.change("ann", "/agent", {"energy": 0}))
    assert total(last, ["bob", "cy"]) == kw(16)
    for name in ("ann", *dead):
        fleet.end(name)
    shutil.copy(backup, state)

    # The others are frozen at first, or ann would hear from them before we could ask.
    fleet.running["bob"].send_signal(signal.SIGSTOP)
    fleet.start("ann")
    assert total(last | served(fleet, ["ann"])) <= 20 + SLACK
    fleet.running["bob"].send_signal(signal.SIGCONT)

    def has_new_plan():
        plans = served(fleet)
        assert total(last | plans) <= 20 + SLACK  # a dead node's charger goes on
        return all(plan.get("epoch", 0) > last["ann"]["epoch"] for plan in plans.values())

    until(has_new_plan, patience=PATIENCE)
    deadline = time.monotonic() + 3  # past the timeout, when ann stops waiting for the dead
    while time.monotonic() < deadline:
        has_new_plan()
        time.sleep(0.02)
    plans = served(fleet)
    assert total(last | plans) == kw(20) and plans["ann"]["setpoint"] > (1 if dead else 10)


def test_a_car_that_arrives_late_in_a_slot_gets_its_full_rate_within_the_limit(processes):
    fleet = processes
    fleet.deploy(site(passed=40 / 60, ann=car(11 / 6, 11, arrive=50 / 60, depart=1)))
    plans = start(fleet)
    assert plans["ann"]["setpoint"] == 0  # it is not here yet
    assert total(plans) == kw(20 - 11)  # the limit must hold when it comes

    epoch = fleet.change("ann", "/agent", {"arrive": 40 / 60, "energy": 11 / 3})
    plans = planned(fleet, epoch=epoch)
    assert plans["ann"]["setpoint"] == plans["ann"]["devices"][0]["setpoint"] == kw(11)
    assert total(plans) == kw(20)
