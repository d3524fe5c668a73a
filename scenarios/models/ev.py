"""A car that must receive some energy while it is plugged in. p_t is its mean power in slot t.

    0 ≤ p_t ≤ max_power × (the part of slot t that it is there)
    efficiency × hours × Σ p_t = energy

With `shortfall_cost` the sum may be lower, and each missing unit of energy costs that much.

With `min_power`, p_t is 0 or at least min_power × that part. The sum may then be higher, by one
slot at `min_power`, since a full car stops by itself.

With `charge_now`, it is blind to the tariff, and pays for each delay instead.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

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
    SWITCHED,
    Device,
    DevicePlan,
    Levels,
    Parameters,
    Resource,
    Time,
    between,
    part_due,
)
from peerwatt.scenarios.schema import Fraction, NonNegative
from peerwatt.scenarios.solving.model import SWITCH
from peerwatt.scenarios.solving.mover import WASTE, Dislike

FULL_ENOUGH = 1e-3  # a shortfall below this part of the need is within the tolerance: no warning
# Less than this part of one slot's energy counts as none. A tiny need would distort the census,
# which derives the penalty from the agents' sizes.
ROUNDING = 1e-7
OFF_PLAN = 0.02  # of its need, or a minute at full power if that is more; see `Levels`
# What `charge_now` pays for a delay, in multiples of the tariff's range. That is above what any
# other owner could save, and not far above. A flat tariff counts as ranging over a tenth of itself.
HASTE, LEAST_RANGE, UNPRICED_RANGE = 1.1, 0.1, {"kW": 0.01, "MW": 10.0}


class _EnergyCost(NamedTuple):
    """Its unit of energy is a unit of power for one whole slot."""

    owed: float  # if it gets nothing
    worth: float  # what each unit takes off that
    delay: Vector | float  # what a unit adds, by slot


class Ev(Device, frozen=True, kw_only=True):
    flexible: ClassVar[bool] = True
    measures: ClassVar[dict[str, str | None]] = dict.fromkeys(("power", "plugged", "delivered"))

    energy: NonNegative
    max_power: NonNegative
    min_power: NonNegative = 0.0
    arrive: Time = None
    depart: Time = None
    efficiency: Fraction = 1.0
    shortfall_cost: NonNegative | None = None
    charge_now: bool = False
    received: NonNegative = 0.0  # so far, beside `energy`; a share of its need counts both

    @property
    def least(self) -> float:
        return self.min_power

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        if self.min_power > self.max_power:
            raise InputError(
                f"min_power: {self.min_power:g} is above max_power = {self.max_power:g}"
            )
        there, due = self._stay(horizon)
        cap = self.max_power * there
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
        least = self.min_power * there * (due > 0)
        parameters = {
            "cap": np.minimum(cap, (due / per_slot + self.min_power * (due > 0)) / weight)
        }
        parameters |= {"total": total} | ({} if horizon.elapsed is None else {"weight": weight})
        if least.any():
            parameters |= {"surplus": self.min_power, f"{SWITCHED}_least": least}
            parameters[f"{SWITCHED}_there"] = 1.0 * (least > 0)
        price = self.shortfall_cost if costed else None
        costs = []
        if price is not None:
            costs.append(_EnergyCost(price * due, price * per_slot, 0.0))
            parameters["may_fall_short"] = 1.0
        if self.charge_now and costed and total:
            costs.append(_delays(horizon, cap * weight, total))
        if costs:
            owed, worth, delay = map(sum, zip(*costs, strict=True))
            # cvxpy cannot reuse a product of two parameters, so the weight is multiplied in here.
            parameters |= {"owed": owed, "worth": worth, "price": (delay - worth) * weight}
        need, lost = (due + self.received) / per_slot, due / per_slot - total
        return parameters | self._penalties(horizon, price, need, lost)

    def _penalties(
        self, horizon: Horizon, price: float | None, need: float, lost: float
    ) -> dict[str, float]:
        """Prices that grow with the part of its need that it misses, so that cars miss equal parts.

        `lost` is the part of `need` that its stay could not meet anyway. Both are in power × slots.
        """
        worth, per_slot = horizon.worth, horizon.hours * self.efficiency
        if price is None:
            if worth is None:
                return {}
            growth = CAR * worth / (need - lost) if need > lost else 0.0
            return {"slack_penalty": CAR * worth, "slack_quadratic": growth / 2}
        penalty = 0.0
        # An owner who would rather go short than pay the top price has not asked for more.
        if worth is not None and price >= horizon.top_price:
            penalty = PRICED_CAR * worth + 3 * price * per_slot
        if not horizon.fairness:
            return {} if worth is None else {"slack_penalty": penalty}
        growth = horizon.fairness * (price * per_slot + penalty) / need if need else 0.0
        return {"slack_penalty": penalty + growth * lost, "slack_quadratic": growth / 2}

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        power, states = cp.Variable(horizon.slots), {}
        total = parameters["weight"] @ power if "weight" in parameters else cp.sum(power)
        limits, cost = [power >= 0, power <= parameters["cap"]], 0.0
        if "price" in parameters:
            cost = parameters["owed"] + cp.sum(cp.multiply(parameters["price"], power))
        if "surplus" in parameters:
            # It is negative so that the sum's row has entries of one sign, for `Knapsack`.
            states["_surplus"] = surplus = cp.Variable(1)
            limits += [surplus <= 0, surplus >= -parameters["surplus"]]
            total = total + cp.sum(surplus)
            cost -= parameters["worth"] * cp.sum(surplus) if "price" in parameters else 0.0
        if f"{SWITCHED}_least" in parameters:
            states[SWITCH] = on = cp.Variable(horizon.slots)
            limits += [on >= 0, on <= parameters[f"{SWITCHED}_there"]]
            limits.append(power >= cp.multiply(parameters[f"{SWITCHED}_least"], on))
            limits.append(power <= cp.multiply(parameters["cap"], on))
        if "slack_penalty" in parameters:
            states[SLACK] = slack = cp.Variable(1)
            limits += [slack >= 0, slack <= parameters["total"]]
            limits.append(total + slack == parameters["total"])
        elif "may_fall_short" in parameters:
            limits.append(total <= parameters["total"])
        else:
            limits.append(total == parameters["total"])
        return Resource(power, cost, limits, states)

    def dislikes(self, horizon: Horizon, parameters: Parameters) -> dict[str, Dislike]:
        if not parameters["total"]:
            return {}
        surplus = {"_surplus": Dislike(WASTE)} if "surplus" in parameters else {}
        return {"power": Dislike(late=True)} | surplus

    def amended(self, horizon: Horizon, keys: Mapping[str, Any]) -> dict[str, Any]:
        return {"received": None} if "energy" in keys else {}

    def review(self, horizon: Horizon, outcome: DevicePlan) -> dict[str, Any]:
        delivered = (outcome.power * horizon.lengths).cumsum() * self.efficiency
        due = self._stay(horizon)[1]
        delivered = np.minimum(delivered, self.energy) if self.min_power else delivered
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
        return between(horizon, arrive=self.arrive, depart=self.depart)

    def carry(self, horizon: Horizon, power: float, hours: float) -> dict[str, Any]:
        left = self.energy - max(power, 0) * hours * self.efficiency
        left = left if left > ROUNDING * self.max_power * horizon.hours else 0.0
        given = {"received": self.received + self.energy - left} if left < self.energy else {}
        passed = (horizon.elapsed or 0.0) * horizon.hours
        over = self.charge_now and (not left or self.stay(horizon)[1] <= passed)
        return {"energy": left} | given | ({"charge_now": False} if over else {})

    def levels(self, report: dict[str, Any]) -> Levels:
        needed = [self.energy - energy for energy in (0.0, *report.get("delivered", ()))]
        return Levels(needed, max(OFF_PLAN * self.energy, self.max_power / 60))

    def follow(self, horizon: Horizon, planned: Vector, present: int) -> Vector:
        return planned if self.max_power else np.zeros(planned.size)

    def unplugged(self) -> Self:
        return replace(self, energy=0.0, max_power=0.0, min_power=0.0)

    def _stay(self, horizon: Horizon) -> tuple[Vector, float]:
        """The part of each slot that it is there, and the energy due within this horizon."""
        stay = self.stay(horizon)
        return presence(*stay, horizon.edges), self.energy * part_due(horizon, *stay)


def _delays(horizon: Horizon, most: Vector, total: float) -> _EnergyCost:
    """Prices that even out the tariff, rise with time, and jump where it could have been full.

    They come to 0 for the plan that charges at once. What it never gets is as late as can be.
    """
    buy, sell = horizon.tariff or np.zeros((2, horizon.slots))
    spread = max(buy.max() - min(buy.min(), sell.min()), LEAST_RANGE * np.abs(buy).max())
    before = most.cumsum() - most
    lateness = (before >= total) + np.arange(horizon.slots) / horizon.slots
    delay = HASTE * (spread or UNPRICED_RANGE[horizon.unit]) * lateness + buy.max() - buy
    delay, at_once = delay * horizon.hours, (total - before).clip(0, most)
    late = float(delay.max())
    return _EnergyCost(late * total - delay @ at_once, late, delay)
