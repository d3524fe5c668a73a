"""A network that stays up: members come and go, connections drop, and time passes."""

import itertools
import json
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from fleet import car, depot, until
from kit import bundled_document, simulated

from peerwatt.node.daemon.service import Service
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.solving.prox import Prox


def without(document, name):
    return document | {"agent": [each for each in document["agent"] if each["id"] != name]}


@pytest.mark.parametrize("name", ["five-bus", "four-generators", "logistic"])
def test_lines_one_way_links_and_phases_deploy(name, fleet):
    fleet.deploy(bundled_document(name))
    fleet.start()
    fleet.reaches_optimum()


def test_a_member_is_added_and_another_removed_and_nobody_restarts(fleet):
    document = depot(network={"shape": "line", "timeout": 600})
    fleet.deploy(document)
    fleet.start()
    fleet.settled()
    document = document | {"agent": [*document["agent"], car("dee", 5)]}
    assert fleet.deploy(document).restart == []
    fleet.start("dee")
    fleet.reaches_optimum(document)

    fleet.change("bob", "/leave")
    until(lambda: fleet.status("bob")["left"])
    outcome = fleet.deploy(without(document, "bob"))
    fleet.stop("bob")
    epoch = fleet.status("ann")["epoch"]
    for name in outcome.reload:
        fleet.call(fleet.service(name).reload)
    fleet.reaches_optimum(epoch=epoch + 1)
    assert fleet.status("ann")["expected_members"] == 3


def test_a_member_that_leaves_frees_its_share_and_can_return(fleet):
    fleet.deploy(depot(network={"timeout": 1}))
    fleet.start()
    fleet.settled()
    fleet.change("ann", "/leave")
    until(lambda: fleet.status("ann")["left"])
    epoch = fleet.settled()["ann"]["epoch"]
    assert fleet.get("ann", "/schedule")["power"] == pytest.approx([0] * 4)
    fleet.stop("ann")
    fleet.reaches_optimum(without(depot(), "ann"), epoch + 1)
    fleet.start("ann")
    assert fleet.status("ann")["left"]
    fleet.change("ann", "/join")
    until(lambda: fleet.status("bob")["members"] == 3)
    fleet.reaches_optimum()


def test_survivors_plan_on_without_the_root_and_keep_its_share_reserved(fleet):
    fleet.deploy(depot(network={"timeout": 1}))
    fleet.start()
    theirs = fleet.reaches_optimum()["ann"]["power"]
    fleet.stop("ann")
    fleet.settled(state="degraded")
    statuses = fleet.settled(state="degraded", epoch=fleet.change("bob", "/agent", {"energy": 7}))
    assert (statuses["cy"]["members"], statuses["cy"]["waiting_for"]) == (2, ["ann"])
    plans = fleet.schedules()
    assert sum(plans["bob"]["power"]) == pytest.approx(7)
    assert np.sum([theirs, plans["bob"]["power"], plans["cy"]["power"]], axis=0).max() < 9.002
    fleet.start("ann")
    fleet.reaches_optimum(depot(agent=[car("ann", 10), car("bob", 7), car("cy", 8)]))


@pytest.mark.parametrize("algorithm", ["edge-admm", "tracking-admm"])
def test_dropped_connections_do_not_change_the_iterates(algorithm, fleet, caplog):
    document = depot(algorithm={"name": algorithm}, network={"timeout": 600})
    fleet.deploy(document)
    fleet.start("ann", "bob")
    frames, node = itertools.count(1), fleet.service("bob").node

    def deliver(peer, payload, deliver=node.links.deliver):
        if (number := next(frames)) % 17 or number > 90:
            return deliver(peer, payload)
        node.links.connections[peer].transport.abort()  # with this frame lost

    node.links.deliver = deliver
    fleet.start("cy")
    plans = fleet.reaches_optimum()
    assert caplog.text.count("lost bob") >= 3
    result = simulated(document)
    assert (fleet.status("ann")["epoch"], fleet.status("ann")["round"]) == (1, result["rounds"])
    assert {name: plan["power"] for name, plan in plans.items()} == {
        name: agent["power"] for name, agent in result["agents"].items()
    }


def test_a_broken_config_is_not_taken_by_a_running_node(fleet, caplog):
    fleet.deploy(depot())
    fleet.start()
    fleet.edit("ann", "neighbour = [", "neighbour = [[")
    fleet.call(fleet.service("ann").reload)
    assert "keeping the old config" in caplog.text
    fleet.reaches_optimum(epoch=fleet.change("ann", "/agent", {"energy": 10}))


def test_a_key_edited_in_the_scenario_wins_and_other_accepted_changes_stay(fleet):
    fleet.deploy(depot())
    fleet.start("ann")
    fleet.change("ann", "/agent", {"energy": 4, "depart": 3})
    fleet.stop()
    edited = depot(agent=[car("ann", 5), car("bob", 6), car("cy", 8)])
    assert fleet.deploy(edited).restart == ["ann"]
    fleet.start("ann")
    (device,) = fleet.get("ann", "/agent")["devices"]
    assert (device["energy"], device["depart"]) == (5, 3)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda text: "", "damaged"),
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text.replace('"energy":4', '"energy":5'), "checksum does not match"),
        (lambda text: text.replace('"format":2', '"format":1'), "holds something else"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"format": 3}), "reads formats 1 to 2, not 3"),
    ],
)
def test_a_damaged_state_file_is_reported_and_left_alone(harm, message, fleet):
    fleet.deploy(depot())
    fleet.start("ann")
    fleet.change("ann", "/agent", {"energy": 4})
    fleet.stop()
    state = fleet.out / "ann" / "state" / "state.json"
    state.write_text(damaged := harm(state.read_text()))
    with pytest.raises(InputError, match=rf"state\.json: .*{message}"):
        Service(fleet.out / "ann" / "node.toml")
    assert state.read_text() == damaged


@pytest.mark.slow
def test_a_rolling_plan_follows_the_clock_and_falls_back_when_it_runs_out(fleet):
    second, pattern = 1.0, [1.0, 2.0, 3.0]
    start = datetime.now(UTC) - timedelta(seconds=100 * second)
    fleet.deploy(
        depot(
            horizon={"slots": 3, "minutes": second / 60, "start": start, "rolling": True},
            grid={"price": 0.2, "import_limit": 9},
            network={"timeout": 600},  # so that the one left alone cannot plan on
            agent=[
                {"id": "ann", "model": "load", "power": pattern, "safe_power": 0.5},
                {"id": "bob", "model": "load", "power": 1},
            ],
        )
    )

    def slot_now():
        return int((time.time() - start.timestamp()) // second)

    fleet.start("ann")
    code, answer = fleet.ask("ann", "GET", "/schedule")
    assert (code, answer["setpoint"], answer["fallback"]) == (503, 0.5, True)
    fleet.start("bob")
    windows = set()

    def has_rolled():
        slot, (code, plan) = slot_now(), fleet.ask("ann", "GET", "/schedule")
        if code == 200 and slot == slot_now() and not (plan["fallback"] or plan["interim"]):
            first = round((datetime.fromisoformat(plan["times"][0]) - start).total_seconds())
            assert plan["power"] == pytest.approx([pattern[(first + k) % 3] for k in range(3)])
            assert plan["setpoint"] == pytest.approx(pattern[slot % 3])
            windows.add(first)
        return len(windows) >= 3

    until(has_rolled)
    fleet.stop("bob")
    until(lambda: fleet.get("ann", "/schedule")["fallback"])
    assert fleet.get("ann", "/schedule")["setpoint"] == 0.5
    fleet.start("bob")
    until(lambda: not fleet.get("ann", "/schedule")["fallback"])


def test_the_islands_of_a_grid_plan_apart_and_through_cvxpy_if_asked(fleet, monkeypatch):
    monkeypatch.delattr(Prox, "solve")
    unit = {"model": "generator", "max_power": 9, "cost": {"linear": 3}}
    agents = [{"id": name} | unit for name in ("north", "south")]
    agents += [{"id": f"{name}-town", "model": "load", "power": 4} for name in ("north", "south")]
    lines = [{"from": x, "to": f"{x}-town", "reactance": 0.01} for x in ("north", "south")]
    fleet.deploy({"format": 1, "agent": agents, "line": lines, "algorithm": {"solver": "cvxpy"}})
    fleet.start("north", "north-town")
    assert fleet.settled(["north", "north-town"])["north"]["expected_members"] == 2
    assert fleet.get("north", "/schedule")["power"] == pytest.approx([-4], rel=1e-3)
