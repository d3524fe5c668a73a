"""A fixed draw: p_t = power_t, which may be negative."""

from typing import Any, ClassVar, Self

from msgspec.structs import replace

from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.device import Device, Parameters, Resource
from peerwatt.scenarios.schema import Series


class Load(Device, frozen=True, kw_only=True):
    fixed_power: ClassVar[str] = "power"

    power: Series

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        return {"power": self.forecast(horizon)}

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        return Resource(parameters["power"])

    def forecast(self, horizon: Horizon) -> Vector:
        return horizon.series("power", self.power, signed=True)

    def with_forecast(self, forecast: Vector) -> Self:
        return replace(self, power=forecast)

    def follow(self, horizon: Horizon, planned: Vector, present: int) -> Vector:
        return self.forecast(horizon)


class Stuck(Load, frozen=True, kw_only=True):
    """Stands in for a device that does not follow us, and so may draw this whatever we plan."""

    least_power: float = 0.0  # the device's own, which it has again when it follows

    @property
    def least(self) -> float:
        return self.least_power
