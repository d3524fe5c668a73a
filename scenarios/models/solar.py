"""A source that can be curtailed for free: −available_t ≤ p_t ≤ 0."""

from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.device import Device, Parameters, Resource
from peerwatt.scenarios.schema import Series
from peerwatt.scenarios.solving.mover import WASTE, Dislike


class Solar(Device, frozen=True, kw_only=True):
    flexible: ClassVar[bool] = True

    available: Series

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        return {"available": horizon.series("available", self.available)}

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        output = cp.Variable(horizon.slots)
        return Resource(-output, constraints=[output >= 0, output <= parameters["available"]])

    def dislikes(self, horizon: Horizon, parameters: Parameters) -> dict[str, Dislike]:
        available = parameters["available"]
        return {"power": Dislike(WASTE, target=-available)} if available.any() else {}

    def forecast(self, horizon: Horizon) -> Vector:
        return -horizon.series("available", self.available)

    def with_forecast(self, forecast: Vector) -> Self:
        return replace(self, available=np.maximum(-forecast, 0))

    def follow(self, horizon: Horizon, planned: Vector, present: int) -> Vector:
        return np.maximum(planned, self.forecast(horizon))
