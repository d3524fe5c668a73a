"""Seeded random scenarios: any mix of models, graphs, units, and prices of either sign."""

import random

import numpy as np

SCALES = [0.001, 1, 1, 1000]
SHAPES = ["regular", "ring", "line", "grid", "star", "complete", "random"]


def random_scenario(seed, in_units=True):
    """With `in_units` false, the same scenario with powers and prices of about 1."""
    rng = random.Random(seed)
    slots, minutes = rng.choice([1, 2, 4, 8, 12, 24]), rng.choice([15, 30, 60])
    power, money = units(seed) if in_units else (1, 1)
    ids = [f"a{k}" for k in range(rng.choice([1, 2, 3, 5, 8, 12]))]
    maker = Devices(rng, slots, minutes / 60, power, money)
    agents = [
        {"id": name, "device": [maker.any() for _ in range(rng.choice([1, 1, 2, 3]))]}
        for name in ids
    ]

    low = rng.choice([0.05, 0.05, 0, -0.2])
    price = [money * rng.choice([0, *[rng.uniform(low, 0.4)] * 5]) for _ in range(slots)]
    grid = rng.choice([{"price": price}] * 6 + [{}, {"price": 0.2 * money}, {"objective": "peak"}])
    if isinstance(grid.get("price"), list) and rng.random() < 0.5:
        grid["export_price"] = [p - money * rng.uniform(0, 0.1) for p in price]
    if rng.random() < 0.15:
        grid |= {"import_limit": 0, "export_limit": 0}
        backup = {"max_power": 25 * power * len(ids), "cost": {"linear": money}}
        agents[0]["device"].append({"model": "generator"} | backup)
    else:
        for key, chance, most in (("import_limit", 0.85, 6), ("export_limit", 0.4, 2)):
            if rng.random() < chance:
                grid[key] = power * len(ids) * rng.uniform(0.1, 1) ** 2 * most
    circuits = []
    for number in range(rng.choice([0, 0, 1, 2])):
        members = rng.sample(ids, rng.randint(1, len(ids)))
        circuits.append(
            {
                "name": f"c{number}",
                "members": members,
                "limit": power * len(members) * rng.uniform(1, 6),
            }
        )

    network = {"shape": rng.choice(SHAPES)}
    if len(ids) > 2 and rng.random() < 0.2:
        ring = [list(pair) for pair in zip(ids, ids[1:] + ids[:1], strict=True)]
        chords = [rng.sample(ids, 2) for _ in range(rng.randint(0, 3))]
        network = rng.choice(
            [
                {"links": ring + chords, "directed": True},
                {"phases": [ring[::2], ring[1::2], chords]},
            ]
        )
    return {
        "format": 1,
        "unit": rng.choice(["kW", "MW"]),
        "horizon": {"slots": slots, "minutes": minutes},
        "grid": grid,
        "circuit": circuits,
        "network": network,
        "agent": agents,
    }


def units(seed):
    """How large powers and prices are."""
    return random.Random(f"units {seed}").choices(SCALES, k=2)


def scaled(table, power, money):
    """A scenario with all its powers and prices multiplied."""
    table = dict(table)
    powers = ("power", "max_power", "min_power", "available", "ramp", "energy", "capacity")
    powers += ("final", "min_energy", "limit", "import_limit", "export_limit")
    factors = dict.fromkeys(powers + ("initial",) * (table.get("model") != "thermostat"), power)
    factors |= dict.fromkeys(("price", "export_price", "shortfall_cost", "linear"), money)
    factors |= {"quadratic": money / power, "fixed": money * power, "reactance": 1 / power}
    factors |= {"cost_points": np.array([power, money * power])}
    for key, value in table.items():
        if key in factors:
            table[key] = (factors[key] * np.array(value)).tolist()
        elif key in ("agent", "device", "circuit", "line"):
            table[key] = [scaled(each, power, money) for each in value]
        elif key in ("grid", "cost"):
            table[key] = scaled(value, power, money)
    return table


def in_plain_units(result, power, money):
    """A result, for an oracle whose solvers want numbers of about 1."""
    if result["status"] != "converged":
        return result
    money = 1 if result["grid"] and result["grid"]["objective"] == "peak" else money
    return result | {
        "objective": result["objective"] / power / money,
        "price": [price / money for price in result["price"]],
        "agents": {
            name: {"power": np.divide(agent["power"], power), "cost": agent["cost"] / power / money}
            for name, agent in result["agents"].items()
        },
        "lines": {k: {"flow": np.divide(x["flow"], power)} for k, x in result["lines"].items()},
    }


class Devices:
    def __init__(self, rng, slots, hours, power, money):
        self.rng, self.slots, self.span, self.power, self.money = (
            rng,
            slots,
            slots * hours,
            power,
            money,
        )

    def any(self):
        model = self.rng.choice(["load", "solar", "generator", "ev", "ev", "battery", "thermostat"])
        return {"model": model} | getattr(self, model)()

    def some(self, low, high):
        return self.power * self.rng.uniform(low, high)

    def maybe(self, **keys):
        return {key: value for key, value in keys.items() if self.rng.random() < 0.5}

    def load(self):
        return {"power": [self.some(0, 3) for _ in range(self.slots)]}

    def solar(self):
        return {"available": [max(self.some(-3, 6), 0) for _ in range(self.slots)]}

    def generator(self):
        rng, most = self.rng, self.some(2, 8)
        keys = {"max_power": most} | self.maybe(min_power=most / 20, ramp=most / 2)
        linear = self.money * rng.uniform(0.05, 0.5)
        if rng.random() < 0.3:
            return keys | {
                "cost_points": [[0, 0], [most / 2, linear * most / 2], [most, 1.4 * linear * most]]
            }
        return keys | {
            "cost": {"linear": linear}
            | self.maybe(quadratic=linear / most, fixed=linear * most / 10)
        }

    def ev(self):
        rng, most = self.rng, self.some(3, 11)
        arrive, depart = self.span * rng.uniform(0, 0.4), self.span * rng.uniform(0.6, 1.1)
        energy = most * (min(depart, self.span) - arrive) * rng.uniform(0, 0.6)
        keys = {"energy": energy, "max_power": most} | self.maybe(arrive=arrive, depart=depart)
        return keys | self.maybe(
            efficiency=0.9, shortfall_cost=self.money * rng.choice([0.2, 4, 100])
        )

    def battery(self):
        capacity = self.some(4, 14)
        keys = {"capacity": capacity, "max_power": self.some(2, 5)}
        return keys | self.maybe(
            initial=0.3 * capacity,
            final=0.25 * capacity,
            min_energy=0.1 * capacity,
            efficiency=0.92,
        )

    def thermostat(self):
        cools = self.rng.random() < 0.3
        outside = [(30 if cools else 5) + self.rng.uniform(-4, 4) for _ in range(self.slots)]
        keys = {"power": self.some(1, 4), "loss_rate": 0.1, "heat_rate": -3 if cools else 3}
        return (
            keys
            | {"outside": outside, "initial": self.rng.uniform(19, 22), "min": 19, "max": 22}
            | self.maybe(gain=0.2)
        )
