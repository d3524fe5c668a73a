"""A rolling horizon, on a simulated clock."""

import math
from datetime import UTC, datetime

import cvxpy as cp
import kit
import numpy as np
import pytest
from kit import amend, car, document, simulator_of

from peerwatt import InputError
from peerwatt.scenarios import loading
from peerwatt.scenarios.energy import changes
from peerwatt.scenarios.solving.compiler import NONNEGATIVE

START = datetime(2026, 1, 5, tzinfo=UTC)
ROOM = kit.ROOM | {"outside": [5, 0, 5, 8], "min": 19}


class Street:
    def __init__(self, agents, hours_late=0, **grid):
        scenario = document(
            agents,
            grid={"price": [0.4, 0.1, 0.3, 0.2], "import_limit": 8} | grid,
            network={"timeout": 600},
        )
        scenario["horizon"] |= {"start": START, "rolling": True}
        self.hour = hours_late
        self.simulator = simulator_of(scenario, now=START.timestamp() + 3600 * hours_late)
        self.simulator.settle()

    def plan(self, name):
        return self.simulator.stored[name].plan

    def keys(self, name, device=0):
        return self.simulator.stored[name].own["devices"][device]

    def next_slot(self):
        self.hour += 1
        self.simulator.run(until=START.timestamp() + 3600 * self.hour + 0.002)
        self.simulator.settle()


def test_states_carry_forward_at_the_power_that_was_served():
    battery = {"model": "battery", "capacity": 10, "max_power": 3, "efficiency": 0.9}
    street = Street({"car": car(20, depart=7, efficiency=0.8), "home": {"device": [battery, ROOM]}})
    received, charge, temperature = 0, 5, 20
    for hour in range(8):  # a plan takes some milliseconds, in which the last one is served
        assert street.plan("car").window == hour
        stored, heating = (device["power"][0] for device in street.plan("home").details["devices"])
        assert street.plan("car").power[0] + stored + heating <= 8.002
        received += 0.8 * street.plan("car").power[0]
        charge += 0.9 * stored if stored > 0 else stored / 0.9
        settles = ROOM["outside"][hour % 4] + 3 * heating / 2 / 0.1
        temperature = settles + (temperature - settles) * math.exp(-0.1)
        street.next_slot()
        assert street.keys("car")["energy"] == pytest.approx(20 - received, abs=1e-3)
        assert street.keys("home", 0)["initial"] == pytest.approx(charge, abs=1e-3)
        assert street.keys("home", 1)["initial"] == pytest.approx(temperature, abs=1e-3)
        assert 19 - 1e-3 <= temperature <= 22 + 1e-3
        assert street.plan("home").details["warnings"] == []
    assert received == pytest.approx(20, abs=1e-3)
    assert street.keys("home", 0)["final"] == 5


def test_a_change_replaces_the_carried_state_and_counts_from_the_present_window():
    street = Street({"car": car(0), "house": {"model": "load", "power": 1}}, hours_late=5)
    amend(street.simulator, "car", changes.change_device, {"energy": 6, "depart": 2})
    amend(street.simulator, "house", changes.change_device, {"power": [4, 3, 2, 1, 0.5]})
    street.simulator.settle()
    assert street.plan("car").power == pytest.approx([4, 2, 0, 0], abs=1e-2)
    assert street.plan("house").power == [4, 3, 2, 1]
    street.next_slot()
    assert street.plan("house").power == [3, 2, 1, 0.5]
    assert street.keys("car")["energy"] == pytest.approx(2, abs=1e-2)


@pytest.mark.parametrize(
    "keys",
    [
        car(9, shortfall_cost=2, min_power=2, charge_now=True),
        car(9, shortfall_cost=2),
        {"model": "battery", "capacity": 9, "max_power": 3, "wear_cost": 0.1, "depart": 2.5},
        {"model": "generator", "max_power": 3, "cost": {"linear": 0.2, "quadratic": 0.1}},
        ROOM,
    ],
)
def test_a_live_model_is_compiled_once_for_all_its_numbers(keys):
    scenario = document({"one": keys}, grid={"price": [0.4, 0.1, 0.3, 0.2], "import_limit": 8})
    scenario["horizon"] |= {"start": START, "rolling": True}
    site = loading.from_document(scenario).owners["one"]
    stated = site.formulate(site.first_ledger(1))
    template = stated.exact or stated.template
    model = template.build(
        {
            name: cp.Parameter(np.shape(value), nonneg=name.endswith(NONNEGATIVE))
            for name, value in template.parameters.items()
        }
    )
    assert cp.Problem(cp.Minimize(model.cost), [*model.constraints, model.use == 0]).is_dpp()


def test_series_are_read_for_the_new_window(tmp_path):
    rows = [f"2026-01-05T{hour:02}:00:00Z,{hour}" for hour in range(8)]
    (tmp_path / "load.csv").write_text("\n".join(["time,kW", *rows]))
    street = Street(
        {"house": {"model": "load", "power": {"csv": str(tmp_path / "load.csv"), "column": "kW"}}}
    )
    street.next_slot()
    street.next_slot()
    assert street.plan("house").power == [2, 3, 4, 5]


def test_a_silent_members_share_stays_reserved_in_slots_that_were_never_agreed():
    street = Street({name: car(500, depart=24, shortfall_cost=5) for name in "abcd"})
    street.simulator.crash("d")
    for _ in range(6):
        street.next_slot()
    assert street.simulator.agents["a"].progress.state == "degraded"
    assert [
        sum(slot) for slot in zip(*(street.plan(name).power for name in "abc"), strict=True)
    ] == pytest.approx([6] * 4, abs=2e-3)


def test_a_car_that_can_no_longer_be_filled_does_not_stop_the_others():
    street = Street({"late": car(30, depart=2), "other": car(2)})
    assert street.plan("late").power == pytest.approx([7, 7, 0, 0])
    assert street.plan("late").details["warnings"] == ["leaves 16 kWh short of its 30"]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"device": 1, "model": "other.py:run"}, "only in the node's config"),
        (
            {"device": "load", "power": {"csv": "other.csv", "column": "a"}},
            "only in the node's config",
        ),
        ({"max_power": 3}, "2 devices fit"),
        ({"energy": -1}, "energy: expected a number >= 0"),
        ({"device": 1, "enrgy": 1}, "did you mean 'energy'"),
        ([], "expected a JSON object"),
    ],
)
def test_a_bad_change_is_refused(body, words):
    devices = [
        car(5),
        {"model": "battery", "capacity": 5, "max_power": 2},
        {"model": "load", "power": 1},
    ]
    agent = Street({"home": {"device": devices}}).simulator.agents["home"]
    with pytest.raises(InputError, match=words):
        changes.check_model(agent.owner, changes.change_device(agent.owner, agent.ledger, body))
