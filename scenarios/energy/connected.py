"""The local problem of an agent whose devices are behind the shared connection."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from peerwatt.protocol.problem import (
    PHASES,
    Description,
    DevicePower,
    Point,
    Task,
    Vector,
    on_phase,
)
from peerwatt.scenarios.energy.devices import Devices
from peerwatt.scenarios.energy.tariff import Block, Tariff
from peerwatt.scenarios.models.device import Parameters
from peerwatt.scenarios.owner import Formulation, Solver
from peerwatt.scenarios.solving.fast import FastLocal
from peerwatt.scenarios.solving.model import Layout, LocalModel, ModelTemplate, joined, unpacked
from peerwatt.scenarios.solving.mover import LocalMover, switching_mover


def formulate_connected(
    tariff: Tariff,
    devices: Devices,
    circuits: Collection[str],
    last: Sequence[DevicePower] = (),
    drawn: float = 0.0,
    unmodelled: float = 0.0,
) -> Formulation:
    """`last` is the plan being served. `drawn` is our part so far of the present slot's mean.

    `unmodelled` is a power that we add to the bill. The limits have room for it already.
    """
    horizon, rows = devices.horizon, tariff.rows
    # What we add to each block of rows: a measure of our power on a phase, or nothing.
    ours = tuple(
        (b.measure, b.phase) if b.circuit is None or b.circuit in circuits else None for b in rows
    )
    devices.count_as({each[0] for each in ours if each})
    parameters = devices.parameters
    if tariff.demand_charge and horizon.elapsed is not None:
        parameters = parameters | {"drawn": drawn * (np.arange(horizon.slots) == 0)}
    billed = [block.measure == "energy" for block in rows if unmodelled]
    if any(billed):
        parameters = parameters | {
            "unmodelled": unmodelled * np.diff(horizon.edges) / horizon.hours
        }

    def build(exact: bool, parameters: Parameters) -> LocalModel:
        model, _ = devices.build(parameters, exact)
        nothing = np.zeros(horizon.slots)
        uses = [devices.total(model, *each, parameters) if each else nothing for each in ours]
        if "drawn" in parameters:
            uses[0] = uses[0] + parameters["drawn"]
        for row in np.flatnonzero(billed):
            uses[row] = uses[row] + parameters["unmodelled"]
        model.use = joined(uses)
        return model

    key = devices.key and (devices.key, ours)
    relaxed = ModelTemplate(partial(build, False), devices.relaxed(parameters), key)
    exact = ModelTemplate(partial(build, True), parameters, key) if devices.switched else None

    def task(local: Solver, layout: Layout) -> Task:
        def describe(point: Point, price: Vector) -> Description:
            review = devices.review(unpacked(layout, point.details))
            power = sum((np.array(each.power) for each in review.devices), np.zeros(horizon.slots))
            prices, paid = _prices(tariff, price, review.devices, circuits)
            details = review.details(point.cost) | {"prices": prices}
            return Description(power, paid, details, review.devices, review.short)

        preferences, unit, mover = devices.preferences(last), local.scales.power or 1.0, None
        if exact:
            mover = switching_mover(exact, preferences, unit)
        elif preferences.dislikes and isinstance(local, FastLocal):
            mover = LocalMover(local.program, layout, preferences, unit, relaxed)
        return Task(
            "coupled",
            local,
            tariff.coupling,
            np.repeat([float(each is not None) for each in ours], horizon.slots),
            describe,
            tariff.explain,
            tariff.limits,
            horizon.slots,
            blocks=tuple(f"{block.name}/{block.measure}" for block in rows),
            groups=tuple(block.circuit or "" for block in rows),
            sides=[side for side, _ in tariff.sides(circuits)],
            elapsed=horizon.elapsed or 0.0,
            instant=tariff.instant,
            mover=mover,
            fair=tariff.fair,
            penalties=lambda point: devices.penalties(unpacked(layout, point.details)),
        )

    return Formulation("coupled", relaxed, tariff.coupling, task, {}, exact)


def _prices(
    tariff: Tariff, price: Vector, devices: Sequence[DevicePower], circuits: Collection[str]
) -> tuple[dict[str, list[float]], Vector]:
    """For a unit of energy: the price of each block by its name, and what we pay in all."""
    horizon, rows = tariff.horizon, tariff.rows
    prices = {block.name: np.zeros(horizon.slots) for block in tariff.blocks}
    paid, phases = np.zeros(horizon.slots), [each.phases for each in devices] or [PHASES]

    def counts(block: Block) -> float:
        inside = block.circuit is None or block.circuit in circuits
        return inside * sum(on_phase(each, block.phase) for each in phases) / len(phases)

    for block, row in zip(rows, price.reshape(len(rows), -1), strict=True):
        is_limit = bool(block.upper_key)  # and so on rates, which last for what is left of a slot
        per_energy = row / (horizon.lengths if is_limit else horizon.hours)
        prices[block.name] += per_energy
        paid += counts(block) * per_energy
    return {name: row.tolist() for name, row in prices.items()}, paid
