"""With `solver = "cvxpy"` no solver of ours runs, and the answers are the same."""

import json

import numpy as np
import pytest
from kit import command, simulated

import peerwatt
from peerwatt.scenarios.importers import generate
from peerwatt.scenarios.solving import backends, fast, prox

FLEET = generate.ev(3, 0, slots=6)
SWITCHED = FLEET | {"agent": [table | {"min_power": 1.4} for table in FLEET["agent"]]}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (FLEET, {}),
        pytest.param(SWITCHED, {}, marks=slow),
        ("four-generators", {"algorithm": "push-pull", "tolerance": 1e-2}),
        pytest.param("thermostats", {"tolerance": 1e-2}, marks=slow),
        *(pytest.param(name, {}, marks=slow) for name in ("microgrid", "five-bus", "logistic")),
    ],
)
def test_the_plans_are_the_same(scenario, options, monkeypatch):
    ours = simulated(scenario, **options)
    monkeypatch.delattr(backends.Lp, "_run")
    monkeypatch.delattr(prox.Prox, "solve")
    monkeypatch.delattr(fast.FastLocal, "_vertex")
    monkeypatch.delattr(backends.SparseQp, "solve")
    checked = simulated(scenario, solver="cvxpy", **options)
    assert checked["status"] == ours["status"] != "not-converged"
    assert checked["objective"] == pytest.approx(ours["objective"], rel=1e-4)
    for name, agent in ours["agents"].items() if scenario != "microgrid" else ():  # it has ties
        assert np.array(checked["agents"][name]["power"]) == pytest.approx(agent["power"], abs=1e-2)


def test_an_unknown_solver_is_refused():
    with pytest.raises(peerwatt.InputError, match="solver"):
        peerwatt.run(FLEET, solver="gurobi")


@slow
def test_the_flag_reaches_the_agents():
    words = "run", "four-generators", "--algorithm", "auto", "--json"
    ours, checked = (command(*words, "--solver", name) for name in ("auto", "cvxpy"))
    assert ours.returncode == checked.returncode == 0
    gaps = [json.loads(each.stdout)["gap"] for each in (ours, checked)]
    assert gaps[0] != gaps[1], "no two solvers agree to the last bit"
