"""A source that can be curtailed for free: −available_t ≤ p_t ≤ 0."""

from typing import Any

import cvxpy as cp

from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.device import Device, Parameters, Resource
from peerwatt.scenarios.schema import Series


class Solar(Device, frozen=True, kw_only=True):
    available: Series

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        return {"available": horizon.series("available", self.available)}

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        output = cp.Variable(horizon.slots)
        return Resource(-output, constraints=[output >= 0, output <= parameters["available"]])
