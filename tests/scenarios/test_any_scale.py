"""Multiplying all costs, or all powers, changes neither the status nor the rounds much."""

import functools
import json

import cvxpy as cp
import numpy as np
import pytest
from kit import bundled_document, car, document
from mixes import scaled

import peerwatt
from peerwatt import Agent, Consensus, Coupled, MinMax

WORN = """
import cvxpy as cp
import peerwatt

def store(horizon, size, wear):
    power = cp.Variable(horizon.slots)
    level = cp.cumsum(power)
    limits = [cp.abs(power) <= size, cp.abs(level) <= 2 * size, level[-1] >= 0]
    return peerwatt.Resource(power, wear * cp.sum(cp.abs(power) ** 3) / size**2, limits)

def inverter(horizon, size, wear):
    power = cp.Variable(horizon.slots)
    comfort = wear * size * cp.sum(cp.log(power / size + 1))
    return peerwatt.Resource(power, -comfort, [power >= 0, cp.sum_squares(power) <= size**2])
"""


def bundled(name):
    def run(power, money, _):
        made = json.loads(json.dumps(bundled_document(name), default=str))
        return peerwatt.run(scaled(made, power, money), simulate=True)

    return run


def own_model(function, wear):
    def run(power, money, folder):
        (folder / "worn.py").write_text(WORN)
        own = {"model": f"{folder}/worn.py:{function}", "size": 4 * power, "wear": wear * money}
        grid = {"price": [0.35, 0.1, 0.15, 0.3], "import_limit": 4}
        made = document({"own": own, "car": car(7, 5)}, grid=grid)
        return peerwatt.run(scaled(made, power, money), simulate=True)

    return run


def coupled(power, money, _):
    agents = {}
    for k in (1, 2, 3):
        x = cp.Variable(2, name="x")
        agents[f"a{k}"] = Agent(
            money * k * cp.sum_squares(x - power * np.array([k, 4 - k])) / power,
            [cp.abs(x) <= 5 * power],
            inequality=cp.sum_squares(x) - 4 * power**2,
            equality=x[0] - power * k / 2,
        )
    return peerwatt.solve(Coupled(agents), simulate=True)


def min_max(power, money, _):
    agents = {}
    for k in (1, 2, 3):
        x = cp.Variable(name="x")
        terms = money * cp.hstack([k * (8 * power - x), 2 * x])
        limits = [x >= 0, x <= 8 * power]
        agents[f"a{k}"] = Agent(0, limits, terms=terms, inequality=x - k * power)
    return peerwatt.solve(MinMax(agents), simulate=True)


def consensus(power, money, _, bounded=True):
    x = cp.Variable(2, name="x")
    agents = {
        f"a{k}": Agent(
            money * k * cp.sum_squares(x - power * np.array([k, -k])) / power,
            [x[0] + k * x[1] >= -3 * power],
            inequality=x[0] - power * k / 2,
        )
        for k in (1, 2, 3)
    }
    common = [cp.abs(x) <= 5 * power] * bounded
    return peerwatt.solve(Consensus(x, agents, common), simulate=True)


PROBLEMS = {
    "microgrid": bundled("microgrid"),
    "five-bus": bundled("five-bus"),
    "cubic wear": own_model("store", 0.06),
    "a cone and a logarithm": own_model("inverter", 0.5),
    "coupled": coupled,
    "min-max": min_max,
    "consensus": consensus,
    "unbounded consensus": functools.partial(consensus, bounded=False),
}
FACTORS = [(1e6, 1), (1, 1e-4)]
FACTORS += [pytest.param(*each, marks=pytest.mark.slow) for each in [(1e-4, 1), (1, 1e6), (30, 30)]]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    return functools.cache(lambda name, power, money: PROBLEMS[name](power, money, folder))


@pytest.mark.parametrize(("power", "money"), FACTORS)
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_scale_does_not_matter(solved, name, power, money):
    plain, other = solved(name, 1, 1), solved(name, power, money)
    assert plain.status == other.status == "converged", other.reason
    assert other.objective / power / money == pytest.approx(plain.objective, rel=2e-4)
    assert 0.5 <= other.rounds / plain.rounds <= 2
