"""A fixed draw: p_t = power_t, which may be negative."""

from typing import Any

from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.device import Device, Parameters, Resource
from peerwatt.scenarios.schema import Series


class Load(Device, frozen=True, kw_only=True):
    power: Series

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        return {"power": horizon.series("power", self.power, signed=True)}

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        return Resource(parameters["power"])
