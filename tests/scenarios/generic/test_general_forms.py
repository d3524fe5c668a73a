"""The Python API's general forms, against the same problems written as one cvxpy problem."""

import cvxpy as cp
import numpy as np
import pytest

import peerwatt
from peerwatt import Agent, Consensus, Coupled, MinMax

NAMES = ["a", "b", "c", "d"]
TARGETS = np.array([[2.0, 1.0], [-1.0, 2.5], [1.5, -0.5], [3.0, 2.0]])
RING = {"shape": "ring", "directed": True}


def coupled():
    xs = [cp.Variable(2, name=f"x{k}") for k in range(4)]
    agents = [
        Agent(
            cp.sum_squares(x - target),
            [cp.abs(x) <= 3],
            inequality=cp.sum_squares(x) - 2,
            equality=x[0] - x[1] - 0.1,
        )
        for x, target in zip(xs, TARGETS, strict=True)
    ]
    shared = [sum(a.inequality for a in agents) <= 0, sum(a.equality for a in agents) == 0]
    central = cp.Problem(
        cp.Minimize(sum(a.cost for a in agents)), shared + [a.constraints[0] for a in agents]
    )
    return Coupled(dict(zip(NAMES, agents, strict=True))), central.solve(), xs[0], xs[0].value


@pytest.mark.parametrize("options", [{}, {"algorithm": "tracking-admm"}, RING, {"processes": 2}])
@pytest.mark.slow
def test_convex_inequality_and_affine_equality_coupling(options):
    problem, optimum, x, best = coupled()
    x.value = None
    result = peerwatt.solve(problem, verify=True, **options)
    assert result.converged
    assert result.reference.agrees
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert x.value == pytest.approx(best, abs=0.03)
    assert result.agents["a"].values["x0"] == list(x.value)
    assert result.trace[-1].round == result.rounds


async def test_one_call_works_inside_a_running_event_loop():
    problem, optimum, *_ = coupled()
    assert peerwatt.solve(problem).objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize(("algorithm", "tolerance"), [("auto", 1e-4), ("ddpm", 1e-2)])
@pytest.mark.parametrize("shape", [lambda x: x, cp.square], ids=["linear", "convex"])
def test_min_max(algorithm, tolerance, shape):
    agents = {}
    for name, weights in zip(NAMES, np.abs(TARGETS), strict=True):
        x = cp.Variable(2)
        agents[name] = Agent(
            terms=cp.multiply(weights, shape(x)), constraints=[x >= 0, x <= 1, cp.sum(x) == 1.2]
        )
    limits = [c for agent in agents.values() for c in agent.constraints]
    optimum = cp.Problem(cp.Minimize(cp.max(sum(a.terms for a in agents.values()))), limits).solve()
    result = peerwatt.solve(MinMax(agents), algorithm=algorithm, tolerance=tolerance, simulate=True)
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=tolerance)


def consensus(kind):
    x = cp.Variable(2, name="x")
    agents, limits = {}, [x >= -4, x <= 4]
    for k, (name, target) in enumerate(zip(NAMES, TARGETS, strict=True)):
        own = [x[0] + k * x[1] <= 1 + k / 2] if kind in ("private", "both") else []
        term = cp.sum_squares(x) - 0.4 * (k + 1) if kind in ("coupled", "both") else None
        agents[name] = Agent(cp.sum_squares(x - target), own, inequality=term)
        limits += own
    limits += [sum(a.inequality for a in agents.values()) <= 0] if term is not None else []
    optimum = cp.Problem(cp.Minimize(sum(a.cost for a in agents.values())), limits).solve()
    return Consensus(x, agents, limits[:2]), optimum, x.value


@pytest.mark.parametrize(
    ("kind", "algorithm"),
    [
        *[(kind, "auto") for kind in ("common", "private", "coupled", "both")],
        *[
            (kind, name)
            for kind in ("common", "private")
            for name in ("push-sum-gda", "improved-push-sum", "row-stochastic-gradient")
        ],
        ("common", "push-pull"),
        ("coupled", "push-pull"),
    ],
)
def test_consensus(kind, algorithm):
    problem, optimum, best = consensus(kind)
    tolerance = 1e-4 if algorithm == "auto" else 1e-2
    result = peerwatt.solve(
        problem, algorithm=algorithm, tolerance=tolerance, simulate=True, **RING
    )
    assert result.converged, result.reason
    assert result.objective == pytest.approx(optimum, rel=tolerance)
    assert problem.x.value == pytest.approx(best, abs=3 * tolerance**0.5)


def test_a_gradient_comes_from_cvxpy_when_none_is_given():
    x = cp.Variable(2)
    agents = {
        name: Agent(cp.sum(cp.huber(x - target)) + cp.logistic(x[0]))
        for name, target in zip(NAMES, TARGETS, strict=True)
    }
    box = [cp.abs(x) <= 4]
    optimum = cp.Problem(cp.Minimize(sum(a.cost for a in agents.values())), box).solve()
    result = peerwatt.solve(
        Consensus(x, agents, box), algorithm="push-pull", tolerance=1e-2, simulate=True
    )
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-2)


def test_general_problems_can_be_proven_infeasible():
    x, y = cp.Variable(1), cp.Variable(1)
    apart = {"a": Agent(0, [x >= 1, x <= 2]), "b": Agent(0, [x >= 3, x <= 4])}
    assert "no point in common" in peerwatt.solve(Consensus(x, apart), simulate=True).reason
    short = {
        "a": Agent(0, [x >= 1, x <= 2], equality=x),
        "b": Agent(0, [y >= 3, y <= 4], equality=y),
    }
    result = peerwatt.solve(Coupled(short), simulate=True)
    assert (result.status, x.value) == ("infeasible", None)
    assert "equality[0] are missed by at least 4" in result.reason


def test_a_step_that_diverges_is_reported():
    x = cp.Variable(2)
    agents = {
        name: Agent(cp.sum_squares(x - target)) for name, target in zip(NAMES, TARGETS, strict=True)
    }
    result = peerwatt.solve(Consensus(x, agents), algorithm="push-pull", step=1e6, decay=0)
    assert result.status == "not-converged"
    assert "diverged" in result.reason


X, Y, WHOLE = (
    cp.Variable(2, name="x"),
    cp.Variable(2, name="y"),
    cp.Variable(2, integer=True, name="n"),
)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (Coupled({"a": Agent(-cp.sum_squares(X), equality=X)}), "agent a: its cost is not convex"),
        (Coupled({"a": Agent(equality=cp.square(X))}), "its equality is not affine"),
        (Coupled({"a": Agent(equality=WHOLE)}), "n is integer"),
        (
            Coupled({"a": Agent(equality=X), "b": Agent(equality=Y[0])}),
            "agent b: its equality has 1 entries, not 2",
        ),
        (Coupled({"a": Agent(equality=X), "b": Agent(equality=X)}), "use Consensus"),
        (Coupled({"a": Agent(cp.sum(X))}), "nothing couples"),
        (Consensus(X, {"a": Agent(cp.sum(Y))}), "it uses y"),
        (MinMax({"a": Agent(equality=X)}), "needs agents with terms"),
        (Coupled({}), "no agent"),
        (Coupled({"a": Agent(equality="x")}), "agent a: cvxpy cannot take the model: ValueError"),
        (Coupled({"a": Agent("dear", equality=X)}), "agent a: cvxpy cannot take the model"),
        (Coupled({"a": Agent(equality=1j * X)}), "agent a: .* is complex"),
        (Consensus(X, {"a": Agent(np.inf * cp.sum(X))}), "agent a: there is an infinite"),
    ],
)
def test_a_problem_that_is_not_of_its_form_is_refused(problem, words):
    with pytest.raises(peerwatt.InputError, match=words):
        peerwatt.solve(problem)


def test_a_small_row_is_not_drowned_by_a_large_one():
    agents = {}
    for name in "ab":
        x = cp.Variable(2)
        cost, box = cp.sum_squares(x - [1.5, 2]) / 2, [x >= 0, x <= 5]
        agents[name] = Agent(cost, box, equality=1e4 * (x[0] - 1.5), inequality=[x[1] - 1])
    result = peerwatt.solve(Coupled(agents), simulate=True)
    assert (result.status, result.objective) == ("converged", pytest.approx(1, rel=1e-4))
