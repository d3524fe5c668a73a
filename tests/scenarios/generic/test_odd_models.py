"""Loose bounds, missing bounds and cvxpy's rarer features never give a false status."""

import cvxpy as cp
import pytest

import peerwatt
from peerwatt import Agent, Consensus, Coupled
from peerwatt.scenarios.results.central_solvers import solve_convex, solve_mixed


def one_sided(x, z):
    return cp.norm(cp.hstack([x, 1])) + x, [x >= 0], x


def slack(x, z):
    return cp.norm(cp.hstack([x, 1])) + 10 * z, [x >= 0, x <= 1, z >= 0], x + z


def root(x, z):
    return z, [x >= 0, x <= cp.sqrt(z)], x


def loose_cube(x, z):
    return x**3, [x >= 0, x <= 1e4], x


def loose_square(x, z):
    return x**2, [x >= 0, x <= 1e9], x


def steep_far_away(x, z):
    return cp.exp(x), [x >= 0, x <= 30], x


def indicator(x, z):
    return cp.square(x) + cp.transforms.indicator([x <= 2.5]), [cp.abs(x) <= 9], x


def complex_valued(x, z):
    phasor = cp.Variable(complex=True, name="phasor")
    return cp.abs(phasor - 1j), [cp.abs(phasor) <= 9], cp.real(phasor)


@pytest.mark.parametrize(
    "model",
    [one_sided, slack, root, loose_cube, loose_square, steep_far_away, indicator, complex_valued],
)
def test_it_reaches_the_central_optimum(model):
    cost, limits, supply = model(cp.Variable(name="x"), cp.Variable(name="z"))
    y = cp.Variable(name="y")
    other = Agent(2 * y**2, [y >= 0, y <= 1], equality=y)
    central = cp.Problem(
        cp.Minimize(cost + other.cost), [*limits, *other.constraints, supply + y == 3]
    ).solve(cp.CLARABEL)
    agents = {"a": Agent(cost, limits, equality=supply - 3), "b": other}
    result = peerwatt.solve(Coupled(agents), simulate=True, max_rounds=500)
    assert result.status == "converged", result.reason
    assert result.objective == pytest.approx(central, rel=1e-4)
    assert result.price_margin <= 1.01e-4 * central, "the size of the costs is not inflated"


def test_one_loose_bound_is_not_taken_for_a_change_of_units():
    agents = {}
    for name, most in (("a", 1e7), ("b", 10)):
        x = cp.Variable(2, name="x")
        limits = [x >= 0, x[0] <= 10, x[1] <= most]
        agents[name] = Agent(cp.sum_squares(x - 5), limits, inequality=x - 1.5)
    result = peerwatt.solve(Coupled(agents), simulate=True, max_rounds=200)
    assert (result.status, result.objective) == ("converged", pytest.approx(49, rel=1e-4))


def test_verify_agrees_with_an_optimum_of_nothing():
    x = cp.Variable(2)
    agents = {"a": Agent(cp.sum_squares(x - 2)), "b": Agent(3 * cp.sum_squares(x - 2))}
    result = peerwatt.solve(Consensus(x, agents, [x >= -1, x <= 5]), simulate=True, verify=True)
    assert result.converged and result.reference.agrees


def test_the_central_optimum_may_lie_at_the_edge_of_the_costs_domain():
    x, y = cp.Variable(2), cp.Variable(2)
    cost = cp.sum(x**1.5) + 50 * x[0] + cp.sum_squares(y)
    problem = cp.Problem(cp.Minimize(cost), [x <= 3, cp.abs(y) <= 3, x + y == 1])
    assert solve_convex(problem) == pytest.approx(1.60295, abs=1e-4)


def test_the_central_search_does_not_take_the_huber_function_for_a_square():
    x, on = cp.Variable(), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(cp.huber(x)), [x >= 3, x == on])
    assert solve_mixed(problem, 5).bound <= 5


@pytest.mark.parametrize("shape", [lambda x: -cp.entr(x), lambda x: x**1.5], ids=["entropy", "1.5"])
def test_an_optimum_may_lie_at_the_edge_of_the_costs_domain(shape):
    x, y = cp.Variable(2), cp.Variable(2)
    agents = {
        "a": Agent(cp.sum(shape(x)) + 50 * x[0], [x <= 3], equality=x - 1),
        "b": Agent(cp.sum_squares(y), [cp.abs(y) <= 3], equality=y),
    }
    result = peerwatt.solve(Coupled(agents), simulate=True, verify=True, max_rounds=300)
    assert result.converged and result.reference.agrees
