"""Each paper's scenario over TCP, against an optimum found by other means."""

import json

import numpy as np
import pytest
import scipy.optimize
from kit import bundled_document, car, document, simulated
from oracle import Oracle
from promise import assert_keeps_promise
from pypower.api import case30

import peerwatt

GRADIENT_METHODS = ["push-sum-gda", "push-pull", "improved-push-sum", "row-stochastic-gradient"]


def over_tcp(scenario, **options):
    return json.loads(peerwatt.run(scenario, **options).to_json())


def equal_marginal_costs(scenario):
    """The optimal outputs of a dispatch, from its optimality conditions."""
    units = [table["device"][0] for table in scenario["agent"]]
    demand = sum(table["device"][1]["power"] for table in scenario["agent"])

    def outputs(price):
        wanted = [(price - u["cost"]["linear"]) / (2 * u["cost"]["quadratic"]) for u in units]
        return np.clip(wanted, [u["min_power"] for u in units], [u["max_power"] for u in units])

    return outputs(scipy.optimize.brentq(lambda price: outputs(price).sum() - demand, 0, 100))


@pytest.mark.parametrize(("rounds", "published"), [(1000, 0.04), (4000, 0.01)])
@pytest.mark.slow
def test_descent_ascent_is_as_close_as_published(rounds, published):
    result = over_tcp("four-generators", tolerance=1e-9, max_rounds=rounds)
    outputs = [-agent["devices"][0]["power"][0] for agent in result["agents"].values()]
    assert outputs == pytest.approx(
        equal_marginal_costs(bundled_document("four-generators")), rel=published
    )


@pytest.mark.parametrize(
    ("name", "algorithm", "tolerance"),
    [
        ("nine-microgrids", "improved-push-sum", 1e-3),
        ("nine-microgrids", "row-stochastic-gradient", 1e-2),
        ("thermostats", "ddpm", 1e-3),
        ("ev-fleet", "tracking-admm", 1e-6),
        ("ev-fleet", "dual-consensus-admm", 1e-6),
    ],
)
@pytest.mark.slow
def test_a_papers_scenario_is_certified(name, algorithm, tolerance):
    result = over_tcp(name, algorithm=algorithm, tolerance=tolerance)
    assert_keeps_promise(bundled_document(name), result, tolerance)


@pytest.mark.parametrize("algorithm", ["push-pull", "auto"])
def test_the_logistic_problem_reaches_slsqps_optimum(algorithm):
    agents = bundled_document("logistic")["agent"]
    ball = {"type": "ineq", "fun": lambda x: -sum(a["alpha"] * x @ x + a["beta"] for a in agents)}
    plane = {"type": "eq", "fun": lambda x: sum(a["gamma"] @ x + a["delta"] for a in agents)}
    best = scipy.optimize.minimize(
        lambda x: sum(a["a"] @ x + a["b"] + a["c"] * np.logaddexp(0, a["d"] @ x) for a in agents),
        np.zeros(2),
        bounds=[(-3, 3)] * 2,
        constraints=[ball, plane],
        tol=1e-12,
    )
    result = over_tcp("logistic", algorithm=algorithm)
    assert result["status"] == "converged"
    assert result["objective"] == pytest.approx(best.fun, rel=1e-3)
    assert result["agents"]["a3"]["values"]["x"] == pytest.approx(best.x, abs=5e-3)


def six_generators(slots=1):
    case, agents = case30(), {}
    for number, (unit, cost) in enumerate(
        zip(case["gen"].tolist(), case["gencost"].tolist(), strict=True)
    ):
        keys = {
            "min_power": unit[9],
            "max_power": unit[8],
            "cost": {"quadratic": cost[4], "linear": cost[5]},
        }
        agents[f"g{number}"] = {"model": "generator"} | keys
    demand = float(case["bus"][:, 2].sum())
    agents["town"] = {
        "model": "load",
        "power": [demand * (1 + 0.2 * slot) for slot in range(slots)],
    }
    network = {"shape": "ring", "directed": True}
    return document(agents, slots, grid={"import_limit": 0, "export_limit": 0}, network=network)


@pytest.mark.parametrize("slots", [1, 3])
@pytest.mark.parametrize("algorithm", GRADIENT_METHODS)
@pytest.mark.slow
def test_default_steps_certify_six_generators_on_one_way_links(algorithm, slots):
    result = simulated(six_generators(slots), algorithm=algorithm, tolerance=1e-2)
    assert_keeps_promise(six_generators(slots), result, 1e-2)


def test_push_pull_with_a_fixed_step_gets_far_closer():
    result = simulated(
        six_generators(), algorithm="push-pull", decay=0, tolerance=1e-6, max_rounds=3000
    )
    assert_keeps_promise(six_generators(), result, 1e-6)


@pytest.mark.parametrize("algorithm", GRADIENT_METHODS)
def test_tiny_steps_are_not_taken_for_convergence(algorithm):
    result = simulated(six_generators(), algorithm=algorithm, step=1e-9, max_rounds=100)
    optimum = Oracle(six_generators()).optimum()
    assert (result["status"], result["rounds"]) == ("not-converged", 100)
    assert result["gap"] >= min(
        abs(result["objective"] - optimum) / result["objective"], result["violation"] or 1
    )
    assert max(result["gap"], result["violation"]) > 1e-2
    assert len(result["agents"]) == 7


def test_the_plan_of_an_unfinished_run_is_its_best():
    result = simulated("thermostats", tolerance=1e-8, max_rounds=150)
    peak = np.sum([agent["power"] for agent in result["agents"].values()], axis=0).max()
    assert result["status"] == "not-converged"
    assert peak == pytest.approx(result["objective"]) == min(check[1] for check in result["trace"])
    assert result["gap"] >= (peak - Oracle(bundled_document("thermostats")).optimum()) / peak > 0


@pytest.mark.parametrize(
    ("scenario", "algorithm", "words"),
    [
        (
            "microgrid",
            "ddpm",
            "needs a peak .* These fit: auto, edge-admm, tree-admm, tracking-admm",
        ),
        ("microgrid", "push-pull", "needs dispatch"),
        ("four-generators", "tracking-admm", "needs two-way links. These fit: .*push-sum-gda"),
        (
            "logistic",
            "improved-push-sum",
            "without coupled constraints. These fit: auto, tree-admm, push-pull$",
        ),
        ("five-bus", "tracking-admm", "These fit: auto, edge-admm$"),
        ("microgrid", "trackin-admm", "did you mean tracking-admm"),
        (
            document({"a": car(1), "b": car(2)}, grid={"import_limit": 0, "export_limit": 0}),
            "push-pull",
            "strictly convex",
        ),
    ],
)
def test_a_method_that_does_not_fit_is_refused(scenario, algorithm, words):
    with pytest.raises(peerwatt.InputError, match=words):
        peerwatt.run(scenario, algorithm=algorithm)
