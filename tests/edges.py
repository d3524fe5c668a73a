"""Seeded scenarios at the edges, where a stop rule is most easily fooled.

Limits are placed by the oracle, within 0.1 % of where they start to bind or become impossible.
"""

import copy
import random

import cvxpy as cp
import numpy as np
from kit import car, document
from mixes import Devices
from oracle import Oracle, minimum


def edge_scenario(seed):
    """The scenario in plain units, and the factors of its powers and prices for a run."""
    rng = random.Random(f"edge {seed}")
    made = rng.choice([site, site, site, circuit, island, lines])(rng)
    power, money = (rng.choice([1, 1, 1e-4, 1e3, 1e6]) for _ in range(2))
    return made, power, min(money, 1e6 / power)  # a scenario takes no number above 1e12


def near(rng, value):
    return float(value * (1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-5.5, -3)))


def tariff(rng, slots):
    price = [rng.uniform(0.03, 0.4) for _ in range(slots)]
    if rng.random() < 0.7:
        price[rng.randrange(slots)] = 10 ** rng.uniform(0.3, 2.5)
    export = {"export_price": [each * rng.uniform(0, 1) for each in price]}
    return {"price": price} | (export if rng.random() < 0.3 else {})


def homes(rng, slots, count, size=1):
    maker, agents = Devices(rng, slots, 1, size, 1), {}
    for number in range(count):
        keys = maker.any() if number else {"model": "ev"} | maker.ev()
        if "shortfall_cost" in keys:
            keys["shortfall_cost"] = 10 ** rng.uniform(0, 6)
        load = [{"model": "load"} | maker.load()] * (rng.random() < 0.4)
        agents[f"a{number}"] = {"device": [keys, *load]}
    return agents


def edge_of(rng, made):
    """An import limit at which the site only just has a plan, or avoids its dearest energy."""
    hard = copy.deepcopy(made)
    for table in hard["agent"]:
        for keys in table["device"]:
            keys.pop("shortfall_cost", None)
            keys.get("cost", {}).pop("quadratic", None)
    cost, constraints, total = Oracle(hard).problem()
    dearest = int(np.argmax(made["grid"]["price"]))
    if first := rng.choice([None, "dearest", "dearest", "cost"]):
        goal = total[dearest] if first == "dearest" else cost
        if (least := minimum(goal, constraints)) is None:
            return 1.0
        constraints = [*constraints, goal <= least + 1e-7 * (1 + abs(least))]
    return near(rng, max(minimum(cp.max(total), constraints) or 0, 0.05))


def site(rng):
    slots = rng.choice([2, 3, 4, 6])
    made = document(homes(rng, slots, rng.randint(2, 5)), slots, grid=tariff(rng, slots))
    made["grid"]["import_limit"] = edge_of(rng, made)
    return made | {"network": {"shape": rng.choice(["regular", "line", "star"])}}


def circuit(rng):
    """A small site on a circuit, beside a works that is up to 10,000 times larger."""
    made, size = site(rng), 10 ** rng.uniform(1, 4)
    members, slots = [table["id"] for table in made["agent"]], made["horizon"]["slots"]
    made["circuit"] = [{"name": "small", "members": members, "limit": made["grid"]["import_limit"]}]
    made["grid"]["import_limit"] = 100 * size
    works = homes(rng, slots, 1, size)["a0"]
    return made | {"agent": [*made["agent"], {"id": "works"} | works]}


def island(rng):
    """A cheap unit whose ramp or size only just follows the load, perhaps with a dear backup."""
    slots = rng.choice([2, 3, 4, 6])
    load = [rng.uniform(2, 10) for _ in range(slots)]
    cheap = {"model": "generator", "max_power": 12, "cost": {"linear": rng.uniform(0.05, 0.3)}}
    cheap["cost"] |= {"quadratic": 0.01} if rng.random() < 0.4 else {}
    key, edge = rng.choice([("ramp", np.abs(np.diff(load)).max()), ("max_power", max(load))])
    agents = {"town": {"model": "load", "power": load}, "cheap": cheap | {key: near(rng, edge)}}
    if rng.random() < 0.75:
        cost = {"linear": 10 ** rng.uniform(0, 4)}
        agents["backup"] = {"model": "generator", "max_power": 5, "ramp": 4, "cost": cost}
    if rng.random() < 0.3:
        agents["car"] = car(rng.uniform(0.1, 3), 2)
    return document(agents, slots, grid={"import_limit": 0, "export_limit": 0})


def lines(rng):
    """A cheap plant and a city, with a weak path beside the strong one, and perhaps a village."""
    slots, strong, weak = rng.choice([1, 1, 2]), 1e-3, 1e-3 * 10 ** rng.uniform(0, 2)
    load = [rng.uniform(40, 100) for _ in range(slots)]
    plant = {"model": "generator", "max_power": 200, "cost": {"linear": 10}}
    plant["cost"] |= {"quadratic": 0.02} if rng.random() < 0.3 else {}
    city = [{"model": "load", "power": load}]
    city += [plant | {"cost": {"linear": 10 ** rng.uniform(1.2, 3)}}] * (rng.random() < 0.85)
    agents, detours = {"plant": plant, "city": {"device": city}}, rng.choice([1, 2])
    carried = max(load) * strong / (strong + detours * weak)
    limit = near(rng, carried) if rng.random() < 0.6 else carried * rng.uniform(0.5, 1.2)
    ends = [("plant", "city", strong, None), ("plant", "city", weak, limit)]
    if detours == 2:
        agents["hub"] = {"model": "load", "power": 0}
        ends[1:] = [("plant", "hub", weak, limit), ("hub", "city", weak, None)]
    if rng.random() < 0.4:
        small = 10 ** rng.uniform(-2.5, 0)
        agents |= {name: {"model": "load", "power": small} for name in ("halt", "village")}
        ends += [("plant", "halt", strong, near(rng, 2 * small)), ("halt", "village", strong, None)]
    listed = [
        {"name": f"l{k}", "from": one, "to": other, "reactance": reactance}
        | ({"limit": limit} if limit else {})
        for k, (one, other, reactance, limit) in enumerate(ends)
    ]
    return document(agents, slots, unit="MW", line=listed)
