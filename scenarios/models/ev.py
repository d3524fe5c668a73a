"""A car that must receive some energy while it is plugged in.

    0 ≤ p_t ≤ max_power × (the part of slot t that it is there)
    efficiency × hours × Σ p_t = energy

With `shortfall_cost` the sum may be lower, and each missing unit of energy costs that much.
"""

from datetime import datetime
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import InfeasibleError, InputError
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.band import JUST_REACHED
from peerwatt.scenarios.models.device import Device, DevicePlan, Parameters, Resource
from peerwatt.scenarios.schema import Fraction, NonNegative

FULL_ENOUGH = 1e-3  # a shortfall below this part of the need is within the tolerance: no warning
# Less than this part of one slot's energy counts as none. A tiny need would distort the census,
# which derives the penalty from the agents' sizes.
ROUNDING = 1e-7


class Ev(Device, frozen=True, kw_only=True):
    energy: NonNegative
    max_power: NonNegative
    arrive: float | datetime | None = None
    depart: float | datetime | None = None
    efficiency: Fraction = 1.0
    shortfall_cost: NonNegative | None = None

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        cap, due = self._stay(horizon)
        per_slot = horizon.hours * self.efficiency
        most = float(cap.sum()) * per_slot
        if due > most * (1 + JUST_REACHED) and self.shortfall_cost is None and not horizon.rolling:
            raise InfeasibleError(
                f"cannot receive energy = {due:g} {horizon.unit}h: its stay allows {most:.4g} at "
                f"max_power = {self.max_power:g}, which is {due - most:.4g} short. Only the "
                f"{horizon.slots * horizon.hours:g} hours of the horizon count, and times given "
                "as numbers are hours from its start"
            )
        parameters = {"cap": np.minimum(cap, due / per_slot), "total": min(due, most) / per_slot}
        if self.shortfall_cost is not None and costed:
            return parameters | {
                "worth": self.shortfall_cost * per_slot,
                "owed": self.shortfall_cost * due,
            }
        return parameters

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        power = cp.Variable(horizon.slots)
        total, limits = cp.sum(power), [power >= 0, power <= parameters["cap"]]
        if "worth" in parameters:
            cost = parameters["owed"] - parameters["worth"] * total
            return Resource(power, cost, [*limits, total <= parameters["total"]])
        return Resource(power, constraints=[*limits, total == parameters["total"]])

    def review(self, horizon: Horizon, outcome: DevicePlan) -> dict[str, Any]:
        delivered = outcome.power.cumsum() * horizon.hours * self.efficiency
        due = self._stay(horizon)[1]
        shortfall = due - float(delivered[-1])
        if shortfall <= FULL_ENOUGH * due or due == 0:
            shortfall = 0.0
        else:
            horizon.warnings.append(
                f"leaves {shortfall:.3g} {horizon.unit}h short of its {due:.4g}"
            )
        return {"delivered": delivered.tolist(), "shortfall": shortfall}

    def carry(self, horizon: Horizon, power: Vector) -> dict[str, Any]:
        received = float(power.sum()) * horizon.hours * self.efficiency
        left = self.energy - received
        return {"energy": left if left > ROUNDING * self.max_power * horizon.hours else 0.0}

    def _stay(self, horizon: Horizon) -> tuple[Vector, float]:
        """The most that it can draw in each slot, and the energy due within this horizon."""
        end = horizon.slots * horizon.hours
        arrive = 0.0 if self.arrive is None else horizon.offset("arrive", self.arrive)
        depart = end if self.depart is None else horizon.offset("depart", self.depart)
        if depart < arrive and self.arrive is not None and self.depart is not None:
            raise InputError(f"depart: {self.depart} is before arrive = {self.arrive}")
        edges = np.clip(np.arange(horizon.slots + 1) * horizon.hours, arrive, max(arrive, depart))
        stay = np.diff(edges)
        due = self.energy
        if horizon.rolling:  # if the window covers a third of the stay, a third is due in it
            left = depart - max(arrive, 0)
            due *= min(float(stay.sum()) / left, 1.0) if left > 0 else 0.0
        return self.max_power * stay / horizon.hours, due
