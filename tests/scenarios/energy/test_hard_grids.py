"""Grids with weak lines, small corners and islands."""

import pytest
from kit import document, load, simulated, simulator_of
from oracle import Oracle
from promise import assert_keeps_promise

import peerwatt


def unit(most, cost):
    return {"model": "generator", "max_power": most, "cost": {"linear": cost}}


def line(one, other, reactance=1e-3, **keys):
    return {"from": one, "to": other, "reactance": reactance} | keys


def grid(agents, *lines):
    return document(agents, 1, unit="MW", line=list(lines))


PAIR = {"dam": unit(1500, 8), "port": {"device": [load(700), unit(900, 60)]}}


@pytest.mark.parametrize("weakness", [100, 1000])
@pytest.mark.parametrize("by_hub", [False, True], ids=["parallel", "triangle"])
def test_a_line_that_barely_responds_is_priced_within_2000_rounds(weakness, by_hub):
    weak, agents = 2e-5 * weakness, PAIR | ({"hub": load(0)} if by_hub else {})
    detour = [line("dam", "hub", weak, limit=300 / weakness), line("hub", "port", weak)]
    beside = [line("dam", "port", weak, limit=600 / weakness, name="weak")]
    scenario = grid(agents, line("dam", "port", 2e-5), *(detour if by_hub else beside))
    assert Oracle(scenario).optimum() > 1.5 * 700 * 8
    assert_keeps_promise(scenario, simulated(scenario, max_rounds=2000))


@pytest.mark.parametrize(("limit", "status"), [(0.069, "infeasible"), (0.071, "converged")])
def test_a_hamlet_behind_a_small_line_does_not_vanish(limit, status):
    agents = PAIR | {"farm": load(0.03), "hamlet": load(0.04)}
    lines = line("dam", "port"), line("port", "farm", limit=limit), line("farm", "hamlet")
    result = simulated(grid(agents, *lines))
    assert result["status"] == status
    if status == "converged":
        assert_keeps_promise(grid(agents, *lines), result)
    else:
        assert "line port-farm" in result["reason"]


def islands(isle=12):
    agents = PAIR | {
        "wind": unit(20, 2),
        "isle": load(isle),
        "rock": {"device": [load(1), unit(2, 90)]},
    }
    return grid(agents, line("dam", "port", limit=500), line("wind", "isle"))


@pytest.mark.parametrize(
    "options", [{"simulate": True}, {"processes": 2}], ids=["simulated", "tcp"]
)
def test_islands_are_each_planned_by_their_own_agents(options):
    result = peerwatt.run(islands(), verify=True, **options)
    assert result.converged and result.reference.agrees
    assert result.objective == pytest.approx(500 * 8 + 200 * 60 + 12 * 2 + 90, rel=1e-4)
    prices = [result.bus_prices[bus][0] for bus in ("dam", "port", "isle", "rock")]
    assert prices == pytest.approx([8, 60, 2, 90], rel=0.01)
    assert result.warnings[0] == "no line joins isle, wind to the rest, so it is an island"


def test_an_island_that_fails_is_named_and_does_not_stop_the_others():
    assert simulated(islands(isle=25))["status"] == "infeasible"
    simulator = simulator_of(islands())
    simulator.crash("wind")
    simulator.settle()
    assert [simulator.agents[name].progress.state for name in PAIR] == ["converged"] * 2
