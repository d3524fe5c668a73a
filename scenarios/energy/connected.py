"""The local problem of an agent whose devices are behind the shared connection."""

from collections.abc import Collection

import numpy as np

from peerwatt.protocol.problem import Description, Point, Task, Vector
from peerwatt.scenarios.energy.devices import Devices
from peerwatt.scenarios.energy.tariff import Tariff
from peerwatt.scenarios.models.device import Parameters
from peerwatt.scenarios.owner import Formulation, Solver
from peerwatt.scenarios.solving.model import Layout, LocalModel, ModelTemplate, joined, unpacked


def formulate_connected(tariff: Tariff, devices: Devices, circuits: Collection[str]) -> Formulation:
    horizon, rows = devices.horizon, tariff.rows
    # What we add to each block of rows: a measure of our power, or nothing.
    ours = tuple(b.measure if b.circuit is None or b.circuit in circuits else None for b in rows)
    devices.count_as({measure for measure in ours if measure})
    apart = ours[0] != "power"  # the use then does not hold our mean power

    def build(parameters: Parameters) -> LocalModel:
        model, powers = devices.build(parameters, each=apart)
        model.use = joined(
            devices.total(measure, powers, parameters) if measure else np.zeros(horizon.slots)
            for measure in ours
        )
        return model

    def task(local: Solver, layout: Layout) -> Task:
        def describe(point: Point, price: Vector) -> Description:
            power = point.use[: horizon.slots]
            review = devices.review(power, unpacked(layout, point.details))
            if apart:
                power = sum((np.array(each.power) for each in review.devices), 0 * power)
            prices = {block.name: np.zeros(horizon.slots) for block in tariff.blocks}
            paid = np.zeros(horizon.slots)
            for index, (block, row) in enumerate(
                zip(rows, price.reshape(len(rows), -1), strict=True)
            ):
                per_energy = row / (horizon.lengths if index else horizon.hours)
                prices[block.name] += per_energy
                paid += per_energy if ours[index] else 0.0
            details = review.details(point.cost)
            details["prices"] = {name: row.tolist() for name, row in prices.items()}
            return Description(power, paid, details, review.devices, review.short)

        return Task(
            "coupled",
            local,
            tariff.coupling,
            np.repeat([float(measure is not None) for measure in ours], horizon.slots),
            describe,
            tariff.explain,
            tariff.limits,
            horizon.slots,
            blocks=tuple(f"{block.name}/{block.measure}" for block in rows),
            groups=tuple(block.circuit or "" for block in rows),
            sides=[side for side, _ in tariff.sides(circuits)],
            elapsed=horizon.elapsed or 0.0,
            instant=tariff.instant,
        )

    template = ModelTemplate(build, devices.parameters, devices.key and (devices.key, ours))
    return Formulation("coupled", template, tariff.coupling, task, {})
