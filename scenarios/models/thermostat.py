"""A room, fridge or tank. It draws power × u_t, with the duty cycle 0 ≤ u_t ≤ 1.

    T_t = a T_(t−1) + (1 − a)(outside_t + (heat_rate × u_t + gain_t) / loss_rate)
    min_t ≤ T_t ≤ max_t

T starts at `initial`, and a = exp(−loss_rate × hours).
"""

import math
from itertools import accumulate
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.band import Band, kept_within, previous, returning
from peerwatt.scenarios.models.device import Device, Parameters, Resource
from peerwatt.scenarios.schema import Positive, Series


class Thermostat(Device, frozen=True, kw_only=True):
    power: Positive
    loss_rate: Positive
    heat_rate: float
    outside: Series
    gain: Series = 0.0
    initial: float
    min: Series
    max: Series

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        low = horizon.series("min", self.min, "other", signed=True)
        high = horizon.series("max", self.max, "other", signed=True)
        if (low > high).any():
            raise InputError(f"min: above max in {horizon.name([int((low > high).argmax())])}")
        keep, drift, heat = self._dynamics(horizon)
        fall, rise = drift + np.minimum(heat, 0), drift + np.maximum(heat, 0)
        band = Band("temperature", "°", ("min", "max"), low, high, fall, rise, keep)
        bounds = band.reachable(horizon, self.initial)[:2]
        unpowered = list(accumulate(drift, lambda t, free: keep * t + free, initial=self.initial))
        energy = self.power * horizon.hours / (abs(heat) or 1.0)
        parameters = returning(horizon, band, self.initial, bounds, np.array(unpowered[1:]), energy)
        drift[0] += keep * self.initial
        return parameters | {"keep": keep, "drift": drift, "heat": heat, "power": self.power}

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        u, temperature = cp.Variable(horizon.slots), cp.Variable(horizon.slots)
        kept = parameters["keep"] * previous(
            temperature, 0
        )  # `drift` holds the initial temperature
        cost, limits = kept_within(temperature, parameters)
        limits += [
            u >= 0,
            u <= 1,
            temperature == kept + parameters["drift"] + parameters["heat"] * u,
        ]
        return Resource(parameters["power"] * u, cost, limits, {"temperature": temperature})

    def carry(self, horizon: Horizon, power: Vector) -> dict[str, Any]:
        keep, drift, heat = self._dynamics(horizon)
        temperature = self.initial
        for free, u in zip(drift, np.clip(power / self.power, 0, 1), strict=False):
            temperature = keep * temperature + float(free + heat * u)
        return {"initial": temperature}

    def _dynamics(self, horizon: Horizon) -> tuple[float, Vector, float]:
        """T' = keep × T + drift + heat × u."""
        lost = -math.expm1(-self.loss_rate * horizon.hours)
        outside = horizon.series("outside", self.outside, "other", signed=True)
        gain = horizon.series("gain", self.gain, "other", signed=True)
        return (
            1 - lost,
            lost * (outside + gain / self.loss_rate),
            lost * self.heat_rate / self.loss_rate,
        )
