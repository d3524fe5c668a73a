"""A car that must receive some energy while it is plugged in. p_t is its mean power in slot t.

    0 ≤ p_t ≤ max_power × (the part of slot t that it is there)
    efficiency × hours × Σ p_t = energy

With `shortfall_cost` the sum may be lower, and each missing unit of energy costs that much.
"""

from datetime import datetime
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.errors import InfeasibleError, InputError
from peerwatt.protocol.live.rates import presence
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.band import JUST_REACHED
from peerwatt.scenarios.models.device import (
    CAR,
    PRICED_CAR,
    SLACK,
    Device,
    DevicePlan,
    Levels,
    Parameters,
    Resource,
)
from peerwatt.scenarios.schema import Fraction, NonNegative

FULL_ENOUGH = 1e-3  # a shortfall below this part of the need is within the tolerance: no warning
# Less than this part of one slot's energy counts as none. A tiny need would distort the census,
# which derives the penalty from the agents' sizes.
ROUNDING = 1e-7
OFF_PLAN = 0.02  # of its need, or a minute at full power if that is more; see `Levels`


class Ev(Device, frozen=True, kw_only=True):
    flexible: ClassVar[bool] = True
    measures: ClassVar[dict[str, str | None]] = {"power": None, "plugged": None}

    energy: NonNegative
    max_power: NonNegative
    arrive: float | datetime | None = None
    depart: float | datetime | None = None
    efficiency: Fraction = 1.0
    shortfall_cost: NonNegative | None = None

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        cap, due = self._stay(horizon)
        per_slot = horizon.hours * self.efficiency
        weight = horizon.lengths / horizon.hours
        most = float((cap * weight).sum()) * per_slot
        if due > most * (1 + JUST_REACHED) and self.shortfall_cost is None and not horizon.lenient:
            raise InfeasibleError(
                f"cannot receive energy = {due:g} {horizon.unit}h: its stay allows {most:.4g} at "
                f"max_power = {self.max_power:g}, which is {due - most:.4g} short. Only the "
                f"{horizon.slots * horizon.hours:g} hours of the horizon count, and times given "
                "as numbers are hours from its start"
            )
        total = min(due, most) / per_slot
        parameters = {"cap": np.minimum(cap, due / per_slot / weight), "total": total}
        parameters |= {} if horizon.elapsed is None else {"weight": weight}
        price = self.shortfall_cost if costed else None
        if price is not None:
            parameters |= {"worth": price * per_slot, "owed": price * due}
        if (worth := horizon.worth) is None:
            return parameters
        if price is None:  # cars then fall short by equal parts of their needs
            growth = CAR * worth / (2 * total) if total else 0.0
            return parameters | {"slack_penalty": CAR * worth, "slack_quadratic": growth}
        # An owner who would rather go short than pay the top price has not asked for more.
        above = PRICED_CAR * worth + 3 * price * per_slot
        return parameters | {"slack_penalty": above * (price >= horizon.top_price)}

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        power = cp.Variable(horizon.slots)
        total = parameters["weight"] @ power if "weight" in parameters else cp.sum(power)
        limits = [power >= 0, power <= parameters["cap"]]
        cost = parameters["owed"] - parameters["worth"] * total if "worth" in parameters else 0.0
        if "slack_penalty" in parameters:
            slack = cp.Variable(1)
            limits += [
                slack >= 0,
                slack <= parameters["total"],
                total + slack == parameters["total"],
            ]
            return Resource(power, cost, limits, {SLACK: slack})
        if "worth" in parameters:
            return Resource(power, cost, [*limits, total <= parameters["total"]])
        return Resource(power, constraints=[*limits, total == parameters["total"]])

    def review(self, horizon: Horizon, outcome: DevicePlan) -> dict[str, Any]:
        delivered = (outcome.power * horizon.lengths).cumsum() * self.efficiency
        due = self._stay(horizon)[1]
        shortfall = float(due - delivered[-1])
        if shortfall <= FULL_ENOUGH * due or due == 0:
            shortfall = 0.0
        else:
            horizon.warnings.append(
                f"leaves {shortfall:.3g} {horizon.unit}h short of its {due:.4g}"
            )
        return {"delivered": delivered.tolist(), "shortfall": shortfall}

    def falls_short(self, horizon: Horizon, report: dict[str, Any]) -> bool:
        return bool(report["shortfall"])

    def stay(self, horizon: Horizon) -> tuple[float, float]:
        end = horizon.slots * horizon.hours
        arrive = 0.0 if self.arrive is None else horizon.offset("arrive", self.arrive)
        depart = end if self.depart is None else horizon.offset("depart", self.depart)
        if depart < arrive and self.arrive is not None and self.depart is not None:
            raise InputError(f"depart: {self.depart} is before arrive = {self.arrive}")
        return arrive, depart

    def carry(self, horizon: Horizon, power: float, hours: float) -> dict[str, Any]:
        left = self.energy - max(power, 0) * hours * self.efficiency
        return {"energy": left if left > ROUNDING * self.max_power * horizon.hours else 0.0}

    def levels(self, report: dict[str, Any]) -> Levels:
        needed = [self.energy - energy for energy in (0.0, *report.get("delivered", ()))]
        return Levels(needed, max(OFF_PLAN * self.energy, self.max_power / 60))

    def follow(self, horizon: Horizon, planned: Vector, present: int) -> Vector:
        return planned if self.max_power else np.zeros(planned.size)

    def unplugged(self) -> Self:
        return replace(self, energy=0.0, max_power=0.0)

    def _stay(self, horizon: Horizon) -> tuple[Vector, float]:
        """The most that it can draw in each slot, and the energy due within this horizon."""
        (arrive, depart), edges = self.stay(horizon), horizon.edges
        there, due = presence(arrive, depart, edges), self.energy
        if horizon.rolling:  # if the window covers a third of the stay, a third is due in it
            left = depart - max(arrive, edges[0])
            due *= min(float(there @ np.diff(edges)) / left, 1.0) if left > 0 else 0.0
        return self.max_power * there, due
