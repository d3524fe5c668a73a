"""What the guarantees page promises of `converged`, figure for figure, judged by the oracle."""

import cvxpy as cp
import numpy as np
from oracle import Oracle, minimum

PRECISION = 1e-8  # of shared limits, and of the figures that a result states
OWN_PRECISION = 1e-7
RATINGS = ("power", "max_power", "available", "max_charge", "max_discharge")


def assert_keeps_promise(document, result, tolerance=1e-4):
    assert result["status"] == "converged", result["reason"]
    oracle = Oracle(document)
    assert oracle.lines or not result["estimated"]
    powers = {name: np.array(agent["power"]) for name, agent in result["agents"].items()}
    ratings = {table["id"]: rating(table) for table in document["agent"]}
    if oracle.lines:
        assert_lines_hold(oracle, result, powers, ratings, tolerance)
    else:
        assert_limits_hold(oracle, powers, ratings)
    for table in document["agent"]:
        assert_can_follow(oracle, table, result["agents"][table["id"]], ratings[table["id"]])

    total, costs = sum(powers.values()), [agent["cost"] for agent in result["agents"].values()]
    objective = total.max() if oracle.is_peak else sum(costs) + oracle.bill(total).value
    size = size_of_costs(oracle, objective, costs, powers, ratings)
    assert abs(result["objective"] - objective) <= PRECISION * size
    optimum = oracle.optimum()
    if optimum is None and result["estimated"]:  # then it is impossible by less than the tolerance
        return
    assert optimum is not None, "there is no plan"
    assert result["gap"] <= tolerance
    assert (
        abs(objective - optimum)
        <= (tolerance if result["estimated"] else result["gap"] + 1e-7) * size
    )


def devices(table):
    return table.get("device", [table])


def rating(table):
    return sum(
        max(np.abs(device[key]).max() for key in RATINGS if key in device)
        for device in devices(table)
    )


def assert_limits_hold(oracle, powers, ratings):
    grid = Oracle({**oracle.document, "circuit": []})
    limits = [(grid, list(powers))] + [
        (Oracle({**oracle.document, "grid": {}, "circuit": [each]}), each["members"])
        for each in oracle.document.get("circuit", [])
    ]
    for limit, members in limits:
        size = sum(ratings[name] for name in members)
        for over in limit.overs(powers, sum(powers.values())):
            assert over.max() <= PRECISION * size


def assert_lines_hold(oracle, result, powers, ratings, tolerance):
    flows = {name: np.array(line["flow"]) for name, line in result["lines"].items()}
    least = min(each for each in ratings.values() if each)
    floors = {name: min(least, line.get("limit", np.inf)) for name, line in oracle.lines.items()}
    size = {name: max(np.abs(flow).max(), floors[name]) for name, flow in flows.items()}
    for name, line in oracle.lines.items():
        assert np.abs(flows[name]).max() <= line.get("limit", np.inf) + OWN_PRECISION * size[name]
    sizes = oracle.outflows(size)
    for name, outflows in oracle.outflows(flows).items():
        imbalance = np.abs(powers[name] + sum(outflows)).max()
        assert imbalance <= tolerance * np.abs(sizes[name]).sum() + OWN_PRECISION * ratings[name]
    driven, off = oracle.flows()[1], cp.Variable()
    kirchhoff = [cp.abs(driven[name] - flows[name]) / size[name] <= off for name in flows]
    assert minimum(off, kirchhoff) <= tolerance


def assert_can_follow(oracle, table, plan, rated):
    """And at no more than the cost that it states."""
    power, cost, constraints, _ = oracle.agent(table)
    near = cp.abs(power - np.array(plan["power"])) <= OWN_PRECISION * rated
    least = minimum(cost, [*constraints, near])
    assert least is not None, f"{table['id']} cannot follow its plan"
    worth = dearest(table) * rated * oracle.hours * oracle.slots
    assert oracle.is_peak or least <= plan["cost"] + OWN_PRECISION * worth


def dearest(table):
    """The most that a unit of energy can cost one of its devices."""
    costs = [0]
    for keys in devices(table):
        costs += [keys.get(key, 0) for key in ("shortfall_cost", "wear_cost", "final_value")]
        curve, most = keys.get("cost", {}), np.max(keys.get("max_power", 0))
        costs.append(abs(curve.get("linear", 0)) + 2 * curve.get("quadratic", 0) * most)
        if points := keys.get("cost_points"):
            costs.append(
                np.abs(np.diff(np.array(points)[:, 1]) / np.diff(np.array(points)[:, 0])).max()
            )
    return max(costs)


def size_of_costs(oracle, objective, costs, powers, ratings):
    total, moved = sum(powers.values()), np.abs(list(powers.values())).sum()
    moved = max(moved, 0.1 * oracle.slots * min((x for x in ratings.values() if x), default=1))
    if oracle.is_peak:
        return max(abs(objective), 1e-3 * moved / oracle.slots)
    price = np.abs(oracle.series(oracle.grid.get("price", 0)))
    export = np.abs(oracle.series(oracle.grid.get("export_price", price)))
    gross = np.abs(costs).sum() + oracle.hours * np.where(total > 0, price, export) @ np.abs(total)
    own = [cost for table in oracle.document["agent"] if (cost := dearest(table))]
    typical = price[price > 0].mean() if price.any() else min(own, default=1 / oracle.hours)
    return max(abs(objective), 1e-2 * gross, 1e-3 * typical * oracle.hours * moved)
