"""A battery, with a loss each way. It draws c_t to charge and gives d_t, so its power is c_t − d_t.

    c_t ≥ 0,   d_t ≥ 0
    c_t / max_charge + d_t / max_discharge ≤ the part of slot t that it is there
    charge_t = charge_(t−1) + hours × (efficiency × c_t − d_t / efficiency)
    min_energy ≤ charge_t ≤ capacity
    cost = wear_cost × hours × Σ d_t − final_value × (the last charge − initial)

The charge starts at `initial`, and ends at `final` or above. With `one_way`, c_t or d_t is 0.
"""

from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.errors import InfeasibleError, InputError
from peerwatt.protocol.live.rates import presence
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.band import JUST_REACHED, Band, kept_within, previous, returning
from peerwatt.scenarios.models.device import (
    DISCHARGING,
    FINAL_CHARGE,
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
from peerwatt.scenarios.solving.mover import CYCLING, WASTE, Dislike

AT_ONCE = 1e-4  # of its power; charging and discharging at once by less is within the tolerance
FULL_ENOUGH = 1e-3  # of its capacity; a smaller miss of `final` is within the tolerance
OFF_PLAN = 0.02  # of its capacity; see `Levels`


class Battery(Device, frozen=True, kw_only=True):
    flexible: ClassVar[bool] = True
    needed: ClassVar[tuple[str, ...]] = ("max_power",)
    measures: ClassVar[dict[str, str | None]] = {
        "power": None,
        "charge": "initial",
        "plugged": None,
    }

    capacity: NonNegative
    max_power: NonNegative | None = None
    max_charge: NonNegative | None = None
    max_discharge: NonNegative | None = None
    initial: NonNegative | None = None
    final: NonNegative | None = None
    min_energy: NonNegative = 0.0
    efficiency: Fraction = 1.0
    wear_cost: NonNegative = 0.0
    final_value: float = 0.0
    arrive: Time = None
    depart: Time = None
    one_way: bool = False

    @property
    def _rates(self) -> tuple[float, float]:
        """The most that it draws, and that it gives."""
        up, down = (
            self.max_power if x is None else x for x in (self.max_charge, self.max_discharge)
        )
        if up is None or down is None:
            raise InputError("max_power: missing; give it, or both max_charge and max_discharge")
        return up, down

    @property
    def charge(self) -> float:
        return self.capacity / 2 if self.initial is None else self.initial

    @property
    def target(self) -> float:
        return min(self.charge, self.capacity) if self.final is None else self.final

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        for key, value in (("min_energy", self.min_energy), ("final", self.target)):
            if value > self.capacity:
                raise InputError(f"{key}: {value:g} is above capacity = {self.capacity:g}")
        gain, drain = horizon.lengths * self.efficiency, horizon.lengths / self.efficiency
        each, energy = np.ones(horizon.slots), f"{horizon.unit}h"
        (up, down), stay = self._rates, self.stay(horizon)
        there = presence(*stay, horizon.edges) if stay else 1.0
        band = Band(
            "charge",
            energy,
            ("min_energy", "capacity"),
            low=self.min_energy * each,
            high=self.capacity * each,
            fall=-down * there * drain * each,
            rise=up * there * gain * each,
        )
        low, high, most = band.reachable(horizon, self.charge)
        parameters = returning(horizon, band, self.charge, (low, high), self.charge, 1.0)
        final = self.final_due(horizon)
        if final > most * (1 + JUST_REACHED):
            words = f"cannot reach final = {final:g} {energy} in time: {most:.4g} at most"
            if not horizon.lenient:
                raise InfeasibleError(words)
            horizon.warnings.append(words)
        parameters["low"][-1] = max(parameters["low"][-1], min(final, most * (1 - JUST_REACHED)))
        if horizon.worth is not None:  # it may then end, or stay, as low as it is or may ever be
            parameters |= {"floor": min(self.min_energy, self.charge)}
            parameters |= {"ceiling": max(self.capacity, self.charge)}
            parameters |= {"slack_penalty": FINAL_CHARGE * horizon.worth / horizon.hours}
        parameters |= {"initial": self.charge, "up": up * there, "down": down * there}
        parameters |= {"gain": gain}
        if self.final_value and costed:
            parameters |= {"value": self.final_value, "had": self.final_value * self.charge}
        if self.wear_cost and costed:
            parameters["wear"] = self.wear_cost * horizon.lengths * each
        if self.efficiency < 1 or "wear" in parameters or stay:
            ratio = up / down if up and down else 1.0
            parameters |= {"drain": drain, "ratio": ratio, "both": (up or down) * there}
        if self.one_way and self.efficiency < 1 and up and down and np.any(there):
            parameters[f"{SWITCHED}_there"] = 1.0 * (there * each > 0)
        return parameters

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        stored, up, down = cp.Variable(horizon.slots), parameters["up"], parameters["down"]
        states = {"charge": stored}
        if "drain" in parameters:
            charge, discharge = cp.Variable(horizon.slots), cp.Variable(horizon.slots)
            power = charge - discharge
            change = cp.multiply(parameters["gain"], charge)
            change -= cp.multiply(parameters["drain"], discharge)
            # To do both in one slot it must alternate, so the two share the slot.
            limits = [charge >= 0, discharge >= 0, charge <= up, discharge <= down]
            limits.append(charge + parameters["ratio"] * discharge <= parameters["both"])
            states |= {"_charging": charge, DISCHARGING: discharge}
        else:
            power = cp.Variable(horizon.slots)
            change, limits = cp.multiply(parameters["gain"], power), [power >= -down, power <= up]
        if f"{SWITCHED}_there" in parameters:
            states[SWITCH] = charging = cp.Variable(horizon.slots)
            limits += [charging >= 0, charging <= parameters[f"{SWITCHED}_there"]]
            limits.append(charge <= cp.multiply(up, charging))
            limits.append(discharge <= cp.multiply(down, 1 - charging))
        cost, in_band = kept_within(stored, parameters)
        if "slack_penalty" in parameters:
            states[SLACK] = slack = cp.Variable(1)
            in_band = [stored >= parameters["floor"], stored <= parameters["ceiling"], slack >= 0]
            in_band.append(stored + slack >= parameters["low"])
        limits.append(stored == previous(stored, parameters["initial"]) + change)
        if "wear" in parameters:
            cost += parameters["wear"] @ discharge
        if "value" in parameters:
            cost += parameters["had"] - parameters["value"] * stored[-1]
        return Resource(power, cost, limits + in_band, states)

    def dislikes(self, horizon: Horizon, parameters: Parameters) -> dict[str, Dislike]:
        if "drain" not in parameters:
            return {"power": Dislike(CYCLING, late=True)}
        # Its losses count as curtailment does, or it would burn a surplus to avoid that.
        lost_in, lost_out = 1 - self.efficiency, 1 / self.efficiency - 1
        return {
            "_charging": Dislike(CYCLING + WASTE * lost_in, late=True),
            DISCHARGING: Dislike(CYCLING + WASTE * lost_out),
        }

    def review(self, horizon: Horizon, outcome: DevicePlan) -> dict[str, Any]:
        report = {"charge": outcome.states["charge"].tolist()}
        if self.efficiency < 1:
            both = outcome.states[DISCHARGING] + np.minimum(outcome.power, 0)
            if slots := np.flatnonzero(both > AT_ONCE * max(self._rates)).tolist():
                report["cycling"] = np.maximum(both, 0).tolist()
                horizon.warnings.append(
                    f"charges and discharges at once in {horizon.name(slots)}, by up to "
                    f"{both.max():.3g} {horizon.unit}, because wasting energy pays there or costs "
                    "nothing; a battery that only follows the net power ends up fuller, and "
                    "one_way = true prevents it"
                )
        return report

    def falls_short(self, horizon: Horizon, report: dict[str, Any]) -> bool:
        missing = self.final_due(horizon) - report["charge"][-1]
        if short := bool(missing > FULL_ENOUGH * self.capacity):
            horizon.warnings.append(
                f"ends {missing:.3g} {horizon.unit}h below its {self.target:.4g}"
            )
        return short

    def stay(self, horizon: Horizon) -> tuple[float, float] | None:
        if self.arrive is None and self.depart is None:
            return None
        return between(horizon, arrive=self.arrive, depart=self.depart)

    def unplugged(self) -> Self:
        idle = {"max_charge": 0.0, "max_discharge": 0.0, "final": 0.0, "min_energy": 0.0}
        return replace(self, **idle)

    def carry(self, horizon: Horizon, power: float, hours: float) -> dict[str, Any]:
        change = power * self.efficiency if power > 0 else power / self.efficiency
        stored = min(max(self.charge + change * hours, 0.0), max(self.capacity, self.charge))
        # `final` defaults to `initial`. We write it down, so that it does not move with the charge.
        return {"initial": stored, "final": self.target}

    def follow(self, horizon: Horizon, planned: Vector, present: int) -> Vector:
        """An empty battery supplies nothing until it has been charged."""
        if not any(self._rates):
            return np.zeros(planned.size)
        if self.charge > 0:
            return planned
        ahead = np.arange(planned.size) >= present
        return np.where(ahead & (np.cumsum(ahead & (planned > 0)) == 0), 0.0, planned)

    def levels(self, report: dict[str, Any]) -> Levels:
        return Levels([self.charge, *report.get("charge", ())], OFF_PLAN * self.capacity)

    def final_due(self, horizon: Horizon) -> float:
        stay, missing = self.stay(horizon), self.target - self.charge
        return (
            self.charge + missing * part_due(horizon, *stay)
            if stay and missing > 0
            else self.target
        )
