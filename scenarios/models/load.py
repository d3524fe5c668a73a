"""A fixed draw."""

from typing import Any

from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.device import Device, Numbers, Resource
from peerwatt.scenarios.schema import Series


class Load(Device, frozen=True, kw_only=True):
    power: Series

    def numbers(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        return {"power": horizon.series("power", self.power, signed=True)}

    def state(self, horizon: Horizon, numbers: Numbers) -> Resource:
        return Resource(numbers["power"])
