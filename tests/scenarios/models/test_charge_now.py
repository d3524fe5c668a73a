"""A car with `charge_now` takes its energy as soon as the limits allow."""

import pytest
from kit import car, document, simulated

from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models import parse_device

FALLING = [0.4, 0.3, 0.2, -0.1]


@pytest.mark.parametrize(
    "keys", [{}, {"shortfall_cost": 0.5}, {"min_power": 2}, {"efficiency": 0.9, "energy": 9}]
)
def test_it_ignores_the_prices(keys):
    agents = {"eager": car(10, charge_now=True) | keys, "calm": car(7)}
    result = simulated(document(agents, grid={"price": FALLING}), verify=True)
    assert result["agents"]["eager"]["power"] == pytest.approx([7, 3, 0, 0], abs=0.01)
    assert result["agents"]["calm"]["power"] == pytest.approx([0, 0, 0, 7], abs=0.01)
    assert result["reference"]["agrees"]
    assert result["agents"]["eager"]["cost"] == pytest.approx(0, abs=0.01)


def test_what_a_limit_holds_back_follows_at_once():
    agents = {"eager": car(7, charge_now=True), "house": {"model": "load", "power": [5, 0, 0, 0]}}
    result = simulated(document(agents, grid={"price": FALLING, "import_limit": 7}))
    assert result["agents"]["eager"]["power"] == pytest.approx([2, 5, 0, 0], abs=0.01)


def test_it_goes_before_others_savings_but_not_before_their_needs():
    agents = {"eager": car(7, charge_now=True), "thrifty": car(7)}
    agents["leaving"] = car(3, depart=1, shortfall_cost=1)
    result = simulated(document(agents, grid={"price": FALLING[::-1], "import_limit": 8}))
    first = {name: agent["power"][0] for name, agent in result["agents"].items()}
    assert first == pytest.approx({"eager": 5, "thrifty": 0, "leaving": 3}, abs=0.01)


def test_it_ends_when_the_car_is_full_or_has_left():
    hurried = parse_device(car(7, charge_now=True))
    assert "charge_now" not in hurried.carry(Horizon(4, 1), 7, 0.5)
    assert hurried.carry(Horizon(4, 1), 7, 1)["charge_now"] is False
    gone = parse_device(car(7, charge_now=True, depart=0.25))
    assert gone.carry(Horizon(4, 1, elapsed=0.5), 7, 0.25)["charge_now"] is False
