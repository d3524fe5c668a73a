"""Supplies anything from 0 to what is available."""

from typing import Any

import cvxpy as cp

from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.device import Device, Numbers, Resource
from peerwatt.scenarios.schema import Series


class Solar(Device, frozen=True, kw_only=True):
    available: Series

    def numbers(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        return {"available": horizon.series("available", self.available)}

    def state(self, horizon: Horizon, numbers: Numbers) -> Resource:
        output = cp.Variable(horizon.slots)
        return Resource(-output, constraints=[output >= 0, output <= numbers["available"]])
