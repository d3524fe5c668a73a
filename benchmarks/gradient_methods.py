"""The gradient methods on random instances, with default steps, for the table in docs/methods.md.

python benchmarks/gradient_methods.py [INSTANCES]
"""

import math
import statistics
import sys
import tomllib
from unittest import mock

import numpy as np

import peerwatt
from peerwatt.protocol.algorithms.gradient import GradientMethod
from peerwatt.scenarios import bundled

TOLERANCE, MAX_ROUNDS = 1e-3, 4000


def logistic(rng: np.random.Generator) -> dict:
    """On the bundled scenario's links. Some x keeps both coupled constraints."""
    scenario = tomllib.loads(bundled.path("logistic").read_text())
    inside = rng.uniform(-1, 1, 2)
    for agent in scenario["agent"]:
        alpha, gamma = rng.uniform(0.1, 0.5), rng.uniform(-1, 1, 2)
        agent |= {key: rng.uniform(-1.5, 1.5, 2).tolist() for key in ("a", "d")}
        agent |= {"b": rng.uniform(1, 2), "c": rng.uniform(0.2, 1), "gamma": gamma.tolist()}
        agent |= {"alpha": alpha, "beta": -alpha * float(inside @ inside) - rng.uniform(0.1, 0.5)}
        agent |= {"delta": -float(gamma @ inside)}
    return scenario | {"algorithm": {}}


def dispatch(rng: np.random.Generator) -> dict:
    """On the links of `four-generators`."""
    scenario = tomllib.loads(bundled.path("four-generators").read_text())
    for agent in scenario["agent"]:
        most = rng.uniform(50, 200)
        cost = {"quadratic": rng.uniform(0.01, 0.05), "linear": rng.uniform(2, 8)}
        agent["device"] = [
            {"model": "generator", "min_power": most / 10, "max_power": most, "cost": cost},
            {"model": "load", "power": most * rng.uniform(0.3, 0.9)},
        ]
    return scenario | {"algorithm": {}}


def rounds(scenario: dict, method: str) -> tuple[float, float]:
    """To a certificate, with the averages and without. Infinite if there is none."""

    def run() -> float:
        options = {"algorithm": method, "tolerance": TOLERANCE, "max_rounds": MAX_ROUNDS}
        result = peerwatt.run(scenario, simulate=True, verify=True, **options)
        assert result.reference.agrees
        return result.rounds if result.converged else math.inf

    both = run()
    with mock.patch.object(GradientMethod, "averages", False):
        return both, run() if both < math.inf else both


def cell(found: tuple[float, ...]) -> str:
    certified = [each for each in found if each < math.inf]
    return f"{len(certified)}, in {statistics.median(certified):,.0f}" if certified else "0"


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 20
    print("| problem | method | with averages | last iterates alone |\n| --- | --- | --- | --- |")
    methods = ["push-sum-gda", "push-pull", "improved-push-sum", "row-stochastic-gradient"]
    for make, method in [(logistic, "push-pull"), *((dispatch, each) for each in methods)]:
        found = [rounds(make(np.random.default_rng(seed)), method) for seed in range(count)]
        both, alone = map(cell, zip(*found, strict=True))
        print(f"| {make.__name__} | `{method}` | {both} | {alone} |", flush=True)
