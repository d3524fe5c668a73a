"""A DC line loses power whichever way it flows."""

import pytest
from kit import document, simulated


@pytest.mark.parametrize("ends", [("west", "east"), ("east", "west")])
@pytest.mark.parametrize("owners", [1, 2])
def test_a_load_needs_more_than_it_draws(ends, owners):
    plant = {"model": "generator", "max_power": 100, "cost": {"linear": 10}, "bus": "west"}
    load = {"model": "load", "power": 45, "bus": "east"}
    agents = {
        "a": {"buses": ["west"], "device": [plant]},
        "b": {"buses": ["east"], "device": [load]},
    }
    if owners == 1:
        agents = {"a": {"buses": ["west", "east"], "device": [plant, load]}}
    line = {"name": "link", "from": ends[0], "to": ends[1], "kind": "dc", "loss": 0.1, "limit": 80}
    result = simulated(document(agents, 1, line=[line], unit="MW"))
    assert result["status"] == "converged"
    assert result["objective"] == pytest.approx(500, rel=1e-3)
    assert abs(result["lines"]["link"]["flow"][0]) == pytest.approx(50, rel=1e-3)
