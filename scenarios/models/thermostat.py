"""A room, fridge or tank. It draws power × u_t, with the duty cycle 0 ≤ u_t ≤ 1.

    T_t = a T_(t−1) + (1 − a)(outside_t + (heat_rate_t × u_t + gain_t) / loss_rate)
    min_t ≤ T_t ≤ max_t

T starts at `initial`, and a = exp(−loss_rate × hours). With `on_off`, u_t is 0 or 1.
"""

from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.band import Band, kept_within, previous, returning
from peerwatt.scenarios.models.device import (
    COMFORT,
    SLACK,
    SWITCHED,
    Device,
    Levels,
    Parameters,
    Resource,
)
from peerwatt.scenarios.schema import Positive, Series
from peerwatt.scenarios.solving.model import SWITCH

COMFORTABLE = 0.01  # degrees; a smaller miss of the band is within the tolerance
OFF_PLAN = 0.25  # degrees; see `Levels`
SHARED_CHILL = 10.0  # degrees outside the band at which its price doubles, so rooms share a lack


class Thermostat(Device, frozen=True, kw_only=True):
    flexible: ClassVar[bool] = True
    rigid: ClassVar[bool] = True
    measures: ClassVar[dict[str, str | None]] = {"power": None, "temperature": "initial"}

    power: Positive
    loss_rate: Positive
    heat_rate: Series
    outside: Series
    gain: Series = 0.0
    initial: float
    min: Series
    max: Series
    on_off: bool = False

    @property
    def least(self) -> float:
        return self.power * self.on_off

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        low = horizon.series("min", self.min, "other", signed=True)
        high = horizon.series("max", self.max, "other", signed=True)
        if (low > high).any():
            raise InputError(f"min: above max in {horizon.name([int((low > high).argmax())])}")
        keep, drift, heat = self._dynamics(horizon, horizon.lengths)
        fall, rise = drift + np.minimum(heat, 0), drift + np.maximum(heat, 0)
        band = Band("temperature", "°", ("min", "max"), low, high, fall, rise, keep)
        bounds = band.reachable(horizon, self.initial)[:2]
        keeps, unpowered = np.broadcast_to(keep, horizon.slots), [self.initial]
        for kept, free in zip(keeps, drift, strict=True):
            unpowered.append(kept * unpowered[-1] + free)
        per_slot = float(np.abs(self._dynamics(horizon, horizon.hours)[2]).max())
        energy = self.power * horizon.hours / (per_slot or 1.0)
        parameters = returning(horizon, band, self.initial, bounds, np.array(unpowered[1:]), energy)
        if horizon.worth is not None:
            price = COMFORT * horizon.worth * energy / horizon.hours
            parameters |= {"slack_penalty": price, "slack_quadratic": price / (2 * SHARED_CHILL)}
        drift[0] += keeps[0] * self.initial
        dynamics = {"keep": keep, "drift": drift, "heat": heat / self.power}
        return (
            parameters | dynamics | {"power": self.power} | ({SWITCHED: 1.0} if self.on_off else {})
        )

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        power, temperature = cp.Variable(horizon.slots), cp.Variable(horizon.slots)
        states = {"temperature": temperature}
        cost, limits = kept_within(temperature, parameters)
        if "slack_penalty" in parameters:
            states[SLACK] = slack = cp.Variable(horizon.slots)
            limits = [temperature + slack >= parameters["low"], slack >= 0]
            limits.append(temperature - slack <= parameters["high"])
        # `drift` holds what is kept of the initial temperature.
        kept = cp.multiply(parameters["keep"], previous(temperature, 0))
        heated = kept + parameters["drift"] + cp.multiply(parameters["heat"], power)
        limits += [power >= 0, power <= parameters["power"], temperature == heated]
        if SWITCHED in parameters:
            states[SWITCH] = on = cp.Variable(horizon.slots)
            limits += [on >= 0, on <= 1, power == parameters["power"] * on]
        return Resource(power, cost, limits, states)

    def outside_band(self, horizon: Horizon, report: dict[str, Any]) -> Vector:
        """By how many degrees, in each slot. Negative within it."""
        low = horizon.series("min", self.min, "other", signed=True)
        high = horizon.series("max", self.max, "other", signed=True)
        outside: Vector = np.maximum(low - report["temperature"], report["temperature"] - high)
        return outside

    def falls_short(self, horizon: Horizon, report: dict[str, Any]) -> bool:
        outside = self.outside_band(horizon, report)
        if slots := np.flatnonzero(outside > COMFORTABLE).tolist():
            words = f"is up to {outside.max():.3g} ° outside its band in {horizon.name(slots)}"
            horizon.warnings.append(words)
        return bool(slots)

    def carry(self, horizon: Horizon, power: float, hours: float) -> dict[str, Any]:
        keep, drift, heat = self._dynamics(horizon, hours)
        duty = min(max(power / self.power, 0), 1)
        return {"initial": float(keep * self.initial + drift[0] + np.ravel(heat)[0] * duty)}

    def levels(self, report: dict[str, Any]) -> Levels:
        return Levels([self.initial, *report.get("temperature", ())], OFF_PLAN)

    def _dynamics(self, horizon: Horizon, hours: Any) -> tuple[Any, Vector, Any]:
        """After `hours`, T' = keep × T + drift + heat × u."""
        lost = -np.expm1(-self.loss_rate * hours)
        outside = horizon.series("outside", self.outside, "other", signed=True)
        gain = horizon.series("gain", self.gain, "other", signed=True)
        rate: Any = self.heat_rate
        if not isinstance(rate, float):
            rate = horizon.series("heat_rate", rate, "other", signed=True)
        return 1 - lost, lost * (outside + gain / self.loss_rate), lost * rate / self.loss_rate
