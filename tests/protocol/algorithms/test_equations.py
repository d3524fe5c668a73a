"""Each method's first rounds against its paper's equations, in matrix form, and its invariants."""

from collections import defaultdict

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from kit import bundled_document
from oracle import Oracle

import peerwatt
from peerwatt.protocol.algorithms.ddpm import Ddpm
from peerwatt.protocol.algorithms.dual_consensus_admm import DualConsensusAdmm
from peerwatt.protocol.algorithms.edge_admm import EdgeAdmm
from peerwatt.protocol.algorithms.improved_push_sum import ImprovedPushSum
from peerwatt.protocol.algorithms.push_pull import PushPull
from peerwatt.protocol.algorithms.push_sum_gda import PushSumGda
from peerwatt.protocol.algorithms.row_stochastic_gradient import RowStochasticGradient
from peerwatt.protocol.algorithms.tracking_admm import TrackingAdmm
from peerwatt.protocol.simulation.simulator import Simulator
from peerwatt.scenarios import loading
from peerwatt.scenarios.schema import Network


@pytest.fixture
def record(monkeypatch):
    """Runs a scenario, and returns history[round][name]: an array with one row per agent."""

    def run(kind, scenario, rounds, look, **settings):
        if isinstance(scenario, dict):
            scenario = loading.from_document(scenario)
        scenario.adjust(max_rounds=rounds, tolerance=1e-9, **settings)
        simulator = Simulator(list(scenario.owners), scenario.spawn)
        seen, step = defaultdict(list), kind.step

        def watched(self, round):
            yield from step(self, round)
            seen[id(self.context.memory)].append(look(self))

        monkeypatch.setattr(kind, "step", watched)
        simulator.settle()
        by_agent = [seen[id(agent.planner.memory)] for agent in simulator.agents.values()]
        assert len(by_agent[0]) == rounds
        return [
            {key: np.array([row[key] for row in rows]) for key in rows[0]}
            for rows in zip(*by_agent, strict=True)
        ]

    return run


def fields(*names):
    return lambda method: {name: np.copy(getattr(method, name)) for name in names}


def adjacency(names, links):
    """Entry (i, j) is 1 if j sends to i, or is i."""
    graph = nx.DiGraph([tuple(link) for link in links])
    graph.add_nodes_from(names)
    return nx.to_numpy_array(graph, names).T + np.eye(len(names))


def columns_sum_to_1(matrix):
    return matrix / matrix.sum(axis=0)


def rows_sum_to_1(matrix):
    return matrix / matrix.sum(axis=1, keepdims=True)


# Five agents with cost ½ q‖x − a‖² on the box [0, 2]², coupled by Σ (x_i − b_i) = 0.
RNG = np.random.default_rng(1)
Q, A, B = RNG.uniform(1, 3, (5, 1)), RNG.uniform(-1, 3, (5, 2)), RNG.uniform(0.5, 1.5, (5, 2))
NAMES = list("abcde")
LINKS = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e"), ("b", "d")]
NEIGHBOURS = adjacency(NAMES, LINKS + [link[::-1] for link in LINKS]) - np.eye(5)
DEGREES = NEIGHBOURS.sum(axis=1, keepdims=True)


def boxes():
    agents = {}
    for name, q, a, b in zip(NAMES, Q, A, B, strict=True):
        x = cp.Variable(2)
        cost = q[0] / 2 * cp.sum_squares(x) - q[0] * a @ x
        agents[name] = peerwatt.Agent(cost, [x >= 0, x <= 2], equality=x - b)
    return loading.from_problem(peerwatt.Coupled(agents), Network(links=LINKS))


def nearest(target, weight):
    """argmin cost + weight/2 ‖x − target‖²."""
    return np.clip((Q * A + weight * target) / (Q + weight), 0, 2)


@pytest.mark.parametrize("mixing_steps", [1, 2])
def test_tracking_admm_follows_algorithm_1(record, mixing_steps):
    c = 0.7
    history = record(
        TrackingAdmm,
        boxes(),
        8,
        fields("residual", "tracker", "price"),
        name="tracking-admm",
        penalty=c,
        mixing_steps=mixing_steps,
    )
    metropolis = NEIGHBOURS / (1 + np.maximum(DEGREES, DEGREES.T))
    metropolis += np.diag(1 - metropolis.sum(axis=1))
    w = (np.eye(5) + metropolis) / 2 if mixing_steps == 1 else metropolis @ metropolis
    assert np.linalg.eigvalsh(w).min() >= -1e-12
    x, price = nearest(B, c), np.zeros((5, 2))
    d = x - B
    for state in history:
        delta, ell = w @ d, w @ price
        new = nearest(x - delta - ell / c, c)
        d, x = delta + new - x, new
        price = ell + c * d
        assert state["residual"] + B == pytest.approx(x, abs=1e-8)
        assert state["tracker"] == pytest.approx(d, abs=1e-8)
        assert state["price"] == pytest.approx(price, abs=1e-8)


def test_tracking_admms_trackers_sum_to_the_residual_in_every_round(record):
    history = record(
        TrackingAdmm,
        bundled_document("ev-fleet"),
        40,
        fields("residual", "tracker"),
        name="tracking-admm",
    )
    assert np.abs(history[0]["residual"].sum(axis=0)).max() > 1
    for state in history:
        assert state["tracker"].sum(axis=0) == pytest.approx(
            state["residual"].sum(axis=0), abs=1e-9
        )


def test_dual_consensus_admm_follows_changs_iteration(record):
    rho = 0.8
    history = record(
        DualConsensusAdmm, boxes(), 8, fields("price"), name="dual-consensus-admm", penalty=rho
    )
    # Consensus ADMM on the dual, with one multiplier p for each agent and the penalty c = ρ/2.
    c, y, p = rho / 2, np.zeros((5, 2)), np.zeros((5, 2))
    for state in history:
        pull = c * (DEGREES * y + NEIGHBOURS @ y) - p
        x = nearest(B - pull, 1 / (2 * c * DEGREES))
        y = (x - B + pull) / (2 * c * DEGREES)
        p = p + c * (DEGREES * y - NEIGHBOURS @ y)
        assert state["price"] == pytest.approx(y, abs=1e-8)


def test_edge_admm_follows_the_anchored_splitting(record):
    rho = 0.8
    history = record(EdgeAdmm, boxes(), 9, fields("price"), name="edge-admm", penalty=rho)
    z = np.zeros((5, 5, 2))
    for t, state in enumerate(history, 1):
        s = z.sum(axis=1)
        price = (nearest(B - s, 1 / (rho * DEGREES)) - B + s) / (rho * DEGREES)
        sent = (2 * rho * price[:, None] - z) * NEIGHBOURS[:, :, None]
        z = t * sent.transpose(1, 0, 2) / (t + 1)
        assert state["price"] == pytest.approx(price, abs=1e-8)


def test_ddpm_follows_equations_3_and_4_and_brackets_the_peak(record):
    rooms = bundled_document("thermostats")
    oracle, names = Oracle(rooms), [table["id"] for table in rooms["agent"]]
    history = record(
        Ddpm, rooms, 60, lambda m: fields("level", "mu")(m) | {"power": m.local.point().use}
    )
    linked = nx.to_numpy_array(nx.Graph([tuple(link) for link in rooms["network"]["links"]]), names)
    optimum, lam = oracle.optimum(), np.zeros((20, 20, 60))
    for t, state in enumerate(history, 1):
        offset, mu = (lam - lam.transpose(1, 0, 2)).sum(axis=1), state["mu"]
        assert optimum - 1e-7 <= state["power"].sum(axis=0).max() <= state["level"].sum() + 1e-7
        assert (state["power"] + offset).max(axis=1) == pytest.approx(state["level"], abs=1e-7)
        assert mu.min() >= -1e-9
        assert mu.sum(axis=1) == pytest.approx(1)
        # An LP's multipliers are not unique, so they are checked by strong duality.
        for agent in range(0, 20, 7) if t <= 4 else ():
            power, _, limits, _ = oracle.agent(rooms["agent"][agent])
            dual = cp.Problem(cp.Minimize(mu[agent] @ (power + offset[agent])), limits).solve(
                cp.HIGHS
            )
            assert dual == pytest.approx(state["level"][agent], abs=1e-6)
        lam = lam - t**-0.8 * (mu[:, None] - mu[None, :]) * linked[:, :, None]


def dispatch(name):
    scenario = bundled_document(name)
    units = [table["device"][0] for table in scenario["agent"]]
    a, b = (np.array([unit["cost"][key] for unit in units]) for key in ("quadratic", "linear"))
    low, high = (
        np.array([unit[key] for unit in units], float) for key in ("min_power", "max_power")
    )
    load = np.array([table["device"][1]["power"] for table in scenario["agent"]], float)
    links = adjacency([table["id"] for table in scenario["agent"]], scenario["network"]["links"])
    return scenario, a, b, low, high, load, links


def onto_simplex(point, total):
    low, high = point.min() - total, point.max()
    for _ in range(200):
        level = (low + high) / 2
        low, high = (level, high) if np.maximum(point - level, 0).sum() > total else (low, level)
    return np.maximum(point - level, 0)


def test_push_sum_gda_follows_equations_11(record):
    scenario, a, b, low, high, load, links = dispatch("four-generators")
    history = record(
        PushSumGda, scenario, 30, lambda m: fields("x", "y", "mu")(m) | {"column": m.view._row}
    )
    p, order = columns_sum_to_1(links), history[0]["column"]
    x, y, mu = np.full((4, 4), load.sum() / 4), np.ones(4), np.zeros((4, 2))
    for t, state in enumerate(history, 1):
        alpha, mixed = 15 / t**0.6, p @ (y[:, None] * x)
        y = p @ y
        z = mixed / y[:, None]
        own = np.diag(z)
        gradient = np.diag(2 * a * own + b - mu[:, 0] + mu[:, 1])
        x = np.array([onto_simplex(row, load.sum()) for row in z - alpha * gradient / y[:, None]])
        mu = np.maximum(mu + alpha * np.column_stack([low - own, own - high]), 0)
        assert state["x"][:, order] == pytest.approx(x, abs=1e-6)
        assert state["mu"] == pytest.approx(mu, abs=1e-6)
        assert state["y"] == pytest.approx(y)
        assert state["y"].sum() == pytest.approx(4)


PRINTED_COLUMN_STOCHASTIC = (
    np.array(
        [
            [3, 2, 0, 0, 0, 0, 0, 0, 3],
            [0, 2, 3, 0, 0, 0, 0, 0, 0],
            [0, 0, 3, 2, 0, 0, 0, 0, 0],
            [0, 2, 0, 2, 2, 0, 0, 0, 0],
            [0, 0, 0, 2, 2, 3, 0, 0, 0],
            [0, 0, 0, 0, 0, 3, 2, 0, 0],
            [0, 0, 0, 0, 2, 0, 2, 2, 0],
            [3, 0, 0, 0, 0, 0, 2, 2, 0],
            [0, 0, 0, 0, 0, 0, 0, 2, 3],
        ]
    )
    / 6
)


def microgrids():
    """The scenario, the dual function's gradient, and the price that the agents start from."""
    scenario, a, b, low, high, load, _ = dispatch("nine-microgrids")
    start = np.full(9, np.exp(np.log(b + a * high).mean()))
    return scenario, lambda price: np.clip((price - b) / (2 * a), low, high) - load, start


def test_improved_push_sum_follows_equations_3_on_the_printed_matrix(record):
    scenario, gradient, y = microgrids()
    history = record(ImprovedPushSum, scenario, 30, fields("y", "weight"), step=0.004, decay=0.6)
    x = np.ones(9)
    for t, state in enumerate(history, 1):
        mixed, x = PRINTED_COLUMN_STOCHASTIC @ (x * y), PRINTED_COLUMN_STOCHASTIC @ x
        y = mixed / x - 0.004 / t**0.6 / x * gradient(y)
        assert state["y"].ravel() == pytest.approx(y)
        assert state["weight"] == pytest.approx(x)
        assert state["weight"].sum() == pytest.approx(9)


def test_row_stochastic_gradient_divides_by_its_own_entry(record):
    scenario, gradient, y = microgrids()
    history = record(
        RowStochasticGradient, scenario, 30, fields("y"), name="row-stochastic-gradient", step=0.004
    )
    a, e = rows_sum_to_1(1.0 * (PRINTED_COLUMN_STOCHASTIC > 0)), np.eye(9)
    for t, state in enumerate(history, 1):
        y, e = a @ y - 0.004 / 9 / t**0.6 * gradient(a @ y) / np.diag(e), a @ e
        assert state["y"].ravel() == pytest.approx(y)


def test_push_pull_follows_algorithm_1_on_changing_links(record):
    scenario = bundled_document("logistic")
    history = record(PushPull, scenario, 40, fields("state", "tracker", "force"))
    keys = {
        key: np.array([table[key] for table in scenario["agent"]]) for key in scenario["agent"][0]
    }
    phases = [adjacency(list(keys["id"]), phase) for phase in scenario["network"]["phases"]]

    def d_and_h(x, lam):
        share = keys["c"] / (1 + np.exp(-(keys["d"] * x).sum(axis=1)))
        d = keys["a"] + share[:, None] * keys["d"]
        d += 2 * (keys["alpha"] * lam[:, 0])[:, None] * x + lam[:, 1:] * keys["gamma"]
        ball = keys["alpha"] * (x**2).sum(axis=1) + keys["beta"]
        return d, np.column_stack([ball, (keys["gamma"] * x).sum(axis=1) + keys["delta"]])

    x, lam = np.zeros((6, 2)), np.zeros((6, 2))
    z, y = d, h = d_and_h(x, lam)
    for k, state in enumerate(history):
        a, b, alpha = (
            rows_sum_to_1(phases[k % 4]),
            columns_sum_to_1(phases[k % 4]),
            2 / (k + 1) ** 0.6,
        )
        x, lam = np.clip(a @ x - alpha * z, -3, 3), np.maximum(a @ lam + alpha * y, [0, -np.inf])
        new_d, new_h = d_and_h(x, lam)
        z, y, d, h = b @ z + new_d - d, b @ y + new_h - h, new_d, new_h
        assert state["state"] == pytest.approx(np.hstack([x, lam]), abs=1e-7)
        assert state["tracker"] == pytest.approx(np.hstack([z, -y]), abs=1e-7)
        assert state["tracker"].sum(axis=0) == pytest.approx(state["force"].sum(axis=0), abs=1e-9)
