"""Scenarios of any size, feasible by construction, in which the shared limit binds."""

import math
import random
from typing import Any

from peerwatt.scenarios.files.checking import Document
from peerwatt.scenarios.schema import FORMAT


def ev(agents: int, seed: int, slots: int = 24) -> Document:
    """The fleet of the Tracking-ADMM paper: eight hours, and the ranges of its cars and prices."""
    rng, hours = random.Random(seed), 8
    price = [round(rng.uniform(0.019, 0.035), 5) for _ in range(slots)]
    cars: list[Document] = []
    for name in _names("car", agents):
        energy = rng.uniform(8, 16) * (rng.uniform(0.55, 0.8) - rng.uniform(0.2, 0.5))
        keys = {
            "energy": energy,
            "max_power": rng.uniform(3, 5),
            "efficiency": 1 - rng.uniform(0.015, 0.075),
        }
        cars.append({"id": name, "model": "ev"} | _rounded(keys))
    # The limit is well above what even charging needs, but below what the cars could draw at once.
    even = sum(car["energy"] / car["efficiency"] for car in cars) / hours
    grid = {"price": price, "import_limit": round(1.85 * even, 2)}
    return _document("ev", {"slots": slots, "minutes": 60 * hours / slots}, grid, cars)


def thermostats(agents: int, seed: int, slots: int = 60) -> Document:
    """Rooms as in the DDPM paper, each with a spell of five slots in which it loses heat."""
    rng = random.Random(seed)
    powers = [round(rng.uniform(1, 3), 2) for _ in range(5)]
    outside = [
        round(5 - 4 * math.cos(2 * math.pi * (slot / slots - 0.2)), 2) for slot in range(slots)
    ]
    rooms = []
    for name in _names("room", agents):
        centre = slots // 2 + rng.randint(-slots // 10, slots // 10)
        loss = round(rng.uniform(-1.2, -0.6), 2)
        keys = {"power": rng.choice(powers), "loss_rate": 0.1, "heat_rate": 3, "outside": outside}
        keys |= {"gain": [loss if abs(slot - centre) <= 2 else 0 for slot in range(slots)]}
        keys |= {"initial": round(rng.uniform(18.5, 21), 1), "min": 18, "max": 22}
        rooms.append({"id": name, "model": "thermostat"} | keys)
    return _document(
        "thermostats", {"slots": slots, "minutes": 24 * 60 / slots}, {"objective": "peak"}, rooms
    )


def grid(agents: int, seed: int, slots: int = 24) -> Document:
    """A street: homes with a car each, and some with solar, a battery or a generator."""
    rng = random.Random(seed)
    hours = [(12 + 24 * (slot + 0.5) / slots) % 24 for slot in range(slots)]  # from noon

    def bump(hour: float, at: float, width: float) -> float:
        return math.exp(-(((hour - at) / width) ** 2))

    price = [
        round(0.16 + 0.16 * bump(h, 19, 2.5) + 0.08 * bump(h, 8, 2) - 0.06 * bump(h, 3, 2), 4)
        for h in hours
    ]
    homes, needed = [], [0.0] * slots
    for number, name in enumerate(_names("home", agents)):
        size, arrive, depart = rng.uniform(0.7, 1.3), rng.randint(5, 8), rng.randint(18, 20)
        load = [
            round(size * (0.3 + 0.9 * bump(h, 19, 2.5) + 0.4 * bump(h, 7.5, 1.5)), 3) for h in hours
        ]
        car = {
            "energy": round(rng.uniform(10, 24), 1),
            "max_power": 11,
            "arrive": arrive,
            "depart": depart,
        }
        devices: list[Document] = [{"model": "load", "power": load}, {"model": "ev"} | car]
        if number % 2:
            sun = rng.uniform(2, 6)
            devices.append(
                {"model": "solar", "available": [round(sun * bump(h, 13, 3), 2) for h in hours]}
            )
        if number % 3 == 2:
            devices.append(
                {
                    "model": "battery",
                    "capacity": rng.choice([5, 10]),
                    "max_power": 3,
                    "efficiency": 0.95,
                }
            )
        if number % 10 == 9:
            devices.append(
                {"model": "generator", "max_power": 4, "cost": {"quadratic": 0.01, "linear": 0.26}}
            )
        homes.append({"id": name, "device": devices})
        # The loads plus even charging form a valid plan, so a limit at their peak is feasible.
        for slot in range(slots):
            staying = min(depart, 24 * (slot + 1) / slots) > max(arrive, 24 * slot / slots)
            needed[slot] += load[slot] + staying * car["energy"] / (depart - arrive)
    table = {"price": price, "export_price": 0.06, "import_limit": math.ceil(max(needed) * 10) / 10}
    return _document("grid", {"slots": slots, "minutes": 24 * 60 / slots}, table, homes)


GENERATORS = {"ev": ev, "thermostats": thermostats, "grid": grid}


def _names(stem: str, count: int) -> list[str]:
    return [f"{stem}-{number:0{len(str(count))}d}" for number in range(1, count + 1)]


def _rounded(keys: dict[str, float]) -> Document:
    return {key: round(value, 3) for key, value in keys.items()}


def _document(kind: str, horizon: Document, grid: Document, agents: list[Any]) -> Document:
    name = f"{kind}-{len(agents)}"
    return {
        "format": FORMAT,
        "name": name,
        "unit": "kW",
        "horizon": horizon,
        "grid": grid,
        "agent": agents,
    }
