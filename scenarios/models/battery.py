"""A battery, with a loss each way. It draws c_t to charge and gives d_t, so its power is c_t − d_t.

    c_t ≥ 0,   d_t ≥ 0,   c_t + d_t ≤ max_power
    charge_t = charge_(t−1) + hours × (efficiency × c_t − d_t / efficiency)
    min_energy ≤ charge_t ≤ capacity

The charge starts at `initial`, and ends at `final` or above.
"""

from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import InfeasibleError, InputError
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.band import JUST_REACHED, Band, kept_within, previous, returning
from peerwatt.scenarios.models.device import (
    FINAL_CHARGE,
    SLACK,
    Device,
    DevicePlan,
    Levels,
    Parameters,
    Resource,
)
from peerwatt.scenarios.schema import Fraction, NonNegative

CYCLING = 1e-4  # of `max_power`; charging and discharging at once by less is within the tolerance
FULL_ENOUGH = 1e-3  # of its capacity; a smaller miss of `final` is within the tolerance
OFF_PLAN = 0.02  # of its capacity; see `Levels`


class Battery(Device, frozen=True, kw_only=True):
    flexible: ClassVar[bool] = True
    measures: ClassVar[dict[str, str | None]] = {"power": None, "charge": "initial"}

    capacity: NonNegative
    max_power: NonNegative
    initial: NonNegative | None = None
    final: NonNegative | None = None
    min_energy: NonNegative = 0.0
    efficiency: Fraction = 1.0

    @property
    def _initial(self) -> float:
        return self.capacity / 2 if self.initial is None else self.initial

    @property
    def _final(self) -> float:
        return min(self._initial, self.capacity) if self.final is None else self.final

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        for key, value in (("min_energy", self.min_energy), ("final", self._final)):
            if value > self.capacity:
                raise InputError(f"{key}: {value:g} is above capacity = {self.capacity:g}")
        gain, drain = horizon.lengths * self.efficiency, horizon.lengths / self.efficiency
        each, energy = np.ones(horizon.slots), f"{horizon.unit}h"
        band = Band(
            "charge",
            energy,
            ("min_energy", "capacity"),
            low=self.min_energy * each,
            high=self.capacity * each,
            fall=-self.max_power * drain * each,
            rise=self.max_power * gain * each,
        )
        low, high, most = band.reachable(horizon, self._initial)
        parameters = returning(horizon, band, self._initial, (low, high), self._initial, 1.0)
        if self._final > most * (1 + JUST_REACHED):
            words = f"cannot reach final = {self._final:g} {energy} in time: {most:.4g} at most"
            if not horizon.lenient:
                raise InfeasibleError(words)
            horizon.warnings.append(words)
        parameters["low"][-1] = max(
            parameters["low"][-1], min(self._final, most * (1 - JUST_REACHED))
        )
        if horizon.worth is not None:  # it may then end, or stay, as low as it is or may ever be
            parameters |= {"floor": min(self.min_energy, self._initial)}
            parameters |= {"ceiling": max(self.capacity, self._initial)}
            parameters |= {"slack_penalty": FINAL_CHARGE * horizon.worth / horizon.hours}
        parameters |= {"initial": self._initial, "max_power": self.max_power}
        return parameters | {"gain": gain} | ({"drain": drain} if self.efficiency < 1 else {})

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        stored, most = cp.Variable(horizon.slots), parameters["max_power"]
        states = {"charge": stored}
        if "drain" in parameters:
            charge, discharge = cp.Variable(horizon.slots), cp.Variable(horizon.slots)
            power = charge - discharge
            change = cp.multiply(parameters["gain"], charge) - cp.multiply(
                parameters["drain"], discharge
            )
            # To do both in one slot it must alternate, so the two share max_power.
            limits = [charge >= 0, discharge >= 0, charge <= most, discharge <= most]
            limits.append(charge + discharge <= most)
            states["discharging"] = discharge
        else:
            power = cp.Variable(horizon.slots)
            change, limits = cp.multiply(parameters["gain"], power), [power >= -most, power <= most]
        cost, in_band = kept_within(stored, parameters)
        if "slack_penalty" in parameters:
            states[SLACK] = slack = cp.Variable(1)
            in_band = [stored >= parameters["floor"], stored <= parameters["ceiling"], slack >= 0]
            in_band.append(stored + slack >= parameters["low"])
        limits.append(stored == previous(stored, parameters["initial"]) + change)
        return Resource(power, cost, limits + in_band, states)

    def review(self, horizon: Horizon, outcome: DevicePlan) -> dict[str, Any]:
        report = {"charge": outcome.states["charge"].tolist()}
        if "discharging" in outcome.states:
            both = outcome.states["discharging"] + np.minimum(outcome.power, 0)
            if slots := np.flatnonzero(both > CYCLING * self.max_power).tolist():
                report["cycling"] = np.maximum(both, 0).tolist()
                horizon.warnings.append(
                    f"charges and discharges at once in {horizon.name(slots)}, by up to "
                    f"{both.max():.3g} {horizon.unit}, because wasting energy pays there or costs "
                    "nothing; a battery that only follows the net power ends up fuller"
                )
        return report

    def falls_short(self, horizon: Horizon, report: dict[str, Any]) -> bool:
        missing = self._final - report["charge"][-1]
        if short := bool(missing > FULL_ENOUGH * self.capacity):
            horizon.warnings.append(
                f"ends {missing:.3g} {horizon.unit}h below its {self._final:.4g}"
            )
        return short

    def carry(self, horizon: Horizon, power: float, hours: float) -> dict[str, Any]:
        change = power * self.efficiency if power > 0 else power / self.efficiency
        stored = min(max(self._initial + change * hours, 0.0), max(self.capacity, self._initial))
        # `final` defaults to `initial`. We write it down, so that it does not move with the charge.
        return {"initial": stored, "final": self._final}

    def follow(self, horizon: Horizon, planned: Vector, present: int) -> Vector:
        """An empty battery supplies nothing until it has been charged."""
        if self._initial > 0:
            return planned
        ahead = np.arange(planned.size) >= present
        return np.where(ahead & (np.cumsum(ahead & (planned > 0)) == 0), 0.0, planned)

    def levels(self, report: dict[str, Any]) -> Levels:
        return Levels([self._initial, *report.get("charge", ())], OFF_PLAN * self.capacity)
