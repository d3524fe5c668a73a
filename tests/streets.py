"""Seeded scenarios with on/off decisions: streets, and small mixes of every key."""

import math
import random

from kit import document


def street(devices, seed=0):
    """A winter's day from noon, in 48 slots: heaters, appliances and cars in equal numbers."""
    rng, slots = random.Random(seed), range(48)
    outside = [4 + 4 * math.cos(2 * math.pi * (slot - 4) / 48) for slot in slots]
    price = [
        0.22 + 0.1 * math.cos(2 * math.pi * (slot - 12) / 48) + rng.uniform(-0.02, 0.02)
        for slot in slots
    ]
    agents = {}
    for k in range(devices // 3):
        agents[f"heater-{k}"] = {
            "model": "thermostat",
            "on_off": True,
            "power": rng.uniform(2, 3.5),
            "loss_rate": rng.uniform(0.05, 0.08),
            "heat_rate": rng.uniform(2.2, 3),
            "outside": outside,
            "initial": rng.uniform(19.5, 21.5),
            "min": 19,
            "max": 22,
        }
        agents[f"dryer-{k}"] = {
            "model": "appliance",
            "profile": [rng.choice([0.4, 1.2, 2.2]) for _ in range(rng.randint(2, 5))],
            "earliest": rng.randint(0, 8),
            "latest": rng.randint(14, 24),
        }
        agents[f"car-{k}"] = {
            "model": "ev",
            "energy": rng.uniform(8, 25),
            "max_power": 11,
            "min_power": 4.14,
            "arrive": rng.randint(4, 8),
            "depart": rng.randint(18, 20),
        }
    return document(agents, 48, 30, grid={"price": price, "import_limit": 1.4 * devices})


def mix(seed):
    rng = random.Random(seed)
    slots, minutes = rng.choice([4, 6, 8, 12]), rng.choice([30, 60])
    span, some = slots * minutes / 60, rng.uniform

    def maybe(chance=0.5, **keys):
        return {key: value for key, value in keys.items() if rng.random() < chance}

    def series(low, high):
        return [some(low, high) for _ in range(slots)]

    def stay():
        return maybe(arrive=span * some(0, 0.3), depart=span * some(0.7, 1))

    def ev():
        most = rng.choice([3.68, 7.36, 11.04])
        keys = {"energy": most * span * some(0, 0.35), "max_power": most} | stay()
        keys |= maybe(0.8, min_power=most * rng.choice([0.375, 0.375, 0.7, 1]))
        return keys | maybe(efficiency=0.9, shortfall_cost=rng.choice([0.2, 2, 2]))

    def battery():
        keys = {"capacity": some(4, 12), "max_power": some(2, 5)} | stay()
        keys |= maybe(0.8, efficiency=0.9) | maybe(one_way=True)
        return keys | maybe(
            0.3, max_charge=some(1, 3), max_discharge=some(1, 3), wear_cost=0.03, final_value=0.15
        )

    def thermostat():
        keys = {"power": some(1, 3), "loss_rate": 0.07, "heat_rate": series(2, 3), "outside": 5}
        return keys | {"initial": some(19, 22), "min": 19, "max": 22} | maybe(0.8, on_off=True)

    def appliance():
        keys = {"profile": [rng.choice([0.5, 2]) for _ in range(rng.randint(1, slots // 2))]}
        return keys | maybe(earliest=minutes / 60, latest=span - minutes / 60)

    makers = {"ev": ev, "battery": battery, "thermostat": thermostat, "appliance": appliance}
    makers["load"] = lambda: {"power": series(0, 2)}
    makers["solar"] = lambda: {"available": [max(each, 0) for each in series(-3, 6)]}
    makers["generator"] = lambda: {"max_power": some(2, 5), "cost": {"linear": some(0.2, 0.5)}}

    def device():
        model = rng.choice([*makers, "ev", "ev"])
        return {"model": model} | makers[model]() | maybe(0.3, phases=rng.sample([1, 2, 3], 1))

    names = [f"a{k}" for k in range(rng.randint(1, 6))]
    agents = {name: {"device": [device() for _ in range(rng.choice([1, 1, 2]))]} for name in names}
    price = rng.choice([series(0.05, 0.4), series(0.05, 0.4), series(-0.15, 0.3), [0.2] * slots])
    grid = {"price": price} | maybe(export_price=0.05, import_limit=len(names) * some(2, 5) + 2)
    grid |= maybe(0.3, fuse=len(names) * some(4, 8) + 8, export_limit=some(0, 3), fair=True)
    grid |= maybe(0.3, demand_charge=some(0.05, 1), paid_peak=some(0, 8), voltage=240)
    grid |= maybe(0.05, objective="peak")
    grid |= {"import_limit": 0.5} if seed % 25 == 24 else {}  # so that some have no plan
    bound = rng.choice([{"fuse": 20}, {"limit": 9}, {"fuse": 16, "limit": 10}])
    garage = {"name": "garage", "members": rng.sample(names, min(len(names), 2))} | bound
    one_way = {"shape": "ring", "directed": True}
    network = rng.choice([{}, {}, {"shape": "line"}, {"shape": "star"}, one_way])
    return document(
        agents, slots, minutes, grid=grid, circuit=[garage] * rng.randint(0, 1), network=network
    )
