"""What a result says about its limits, lines and devices, in numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.results.baseline import Baseline
from peerwatt.scenarios.results.fields import LineResult
from peerwatt.scenarios.results.labels import device_labels
from peerwatt.scenarios.results.result import Result


@dataclass
class LimitUse:
    """One shared limit. Power is positive in the limited direction."""

    name: str
    bound: Vector
    power: Vector
    baseline: Vector | None  # the power with every device acting alone
    premium: Vector  # what one more unit of power in each slot would take off the objective
    margin: float  # power this close to the bound counts as reaching it

    @property
    def binding(self) -> list[int]:
        slots = np.flatnonzero(self.power >= self.bound - self.margin)
        # A limit of 0 is reached whenever nothing flows, so it binds only if it has a price.
        return [int(k) for k in slots if self.power[k] > self.margin or self.premium[k] > 0]

    @property
    def worth(self) -> float:
        return float(self.premium[self.binding].sum())

    def excess(self, power: Vector | None) -> Vector:
        over = np.zeros(0) if power is None else power - self.bound
        return np.where(over > self.margin, over, 0.0)


def limits(result: Result, baseline: Baseline) -> list[LimitUse]:
    grid, found = result.grid, list[LimitUse]()
    if grid is None or result.horizon is None or not result.agents:
        return found
    hours, total = result.horizon.minutes / 60, result.total
    price = np.array(grid.limit_price or result.price)
    noise = result.closeness * np.abs(price).max()

    def add(name: str, bound: list[float], power: Any, lone: Any, premium: Vector) -> None:
        size = np.abs(power).max() or np.abs([a.power for a in result.agents.values()]).max()
        premium = np.where(premium > noise, premium, 0.0) * hours
        found.append(
            LimitUse(name, np.array(bound), np.array(power), lone, premium, result.closeness * size)
        )

    sides = (
        (1, "import limit", grid.import_limit, grid.price),
        (-1, "export limit", grid.export_limit, grid.export_price),
    )
    for sign, name, bound, tariff in () if grid.island else sides:
        if bound is not None:
            lone = sign * np.array(baseline.power) if baseline.power else None
            # Under a peak objective, raising the limit on the total cannot lower the peak.
            premium = sign * (price - tariff) * (grid.objective == "cost")
            add(name, bound, sign * np.array(total), lone, premium)
    for name, circuit in result.circuits.items():
        lone = np.abs(baseline.circuits[name]) if name in baseline.circuits else None
        add(f"circuit {name}", circuit.limit, np.abs(circuit.power), lone, np.abs(circuit.price))
    fuses = {f"circuit {name}'s fuse": each.fuse for name, each in result.circuits.items()}
    for name, fuse in ({"fuse": grid.fuse} | fuses).items():
        if fuse is None:
            continue
        for row in range(len(fuse.currents)):
            bound = [fuse.amps * fuse.power_per_amp] * len(total)
            power = np.abs(fuse.currents[row]) * fuse.power_per_amp
            add(f"{name} on phase {row + 1}", bound, power, None, np.abs(fuse.prices[row]))
    return found


def import_limit_binds(result: Result) -> list[int]:
    return next((x.binding for x in limits(result, Baseline()) if x.name == "import limit"), [])


def loading(line: LineResult) -> float:
    """The largest flow as a fraction of the limit; 0 if it has none."""
    return max(map(abs, line.flow)) / line.limit if line.limit else 0.0


def congested(result: Result) -> list[str]:
    return [name for name, line in result.lines.items() if loading(line) >= 1 - result.closeness]


def devices(result: Result) -> list[tuple[str, dict[str, Any]]]:
    """Every device, with a label that tells it from its owner's others."""
    labelled = []
    for name, agent in result.agents.items():
        for device, label in zip(agent.devices, device_labels(agent.devices), strict=True):
            named = device.get("name") or len(agent.devices) > 1
            labelled.append((f"{name}: {label}" if named else name, device))
    return labelled


def cars(result: Result) -> list[tuple[str, dict[str, Any]]]:
    return [(label, each) for label, each in devices(result) if each["model"] == "ev"]


def shortfalls(result: Result) -> list[tuple[str, float]]:
    short = [(label, each["shortfall"]) for label, each in cars(result) if each.get("shortfall")]
    return sorted(short, key=lambda pair: -pair[1])


def demand(result: Result) -> Vector:
    """All that devices draw, by slot. Used where supply matches it, so the net total is 0."""
    powers = [device["power"] for _, device in devices(result)] or [result.total]
    return np.array(np.maximum(powers, 0).sum(axis=0))
