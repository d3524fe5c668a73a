"""A dispatchable source. Its power is −g_t, for the output g_t.

    min_power_t ≤ g_t ≤ max_power_t,   −ramp_down × hours ≤ g_t − g_(t−1) ≤ ramp × hours
    cost = hours × Σ (quadratic × g_t² + linear × g_t + fixed)

With `cost_points`, the cost per hour is the convex, piecewise-linear curve through them.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import InfeasibleError, InputError
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.band import Band
from peerwatt.scenarios.models.device import Device, Parameters, Resource
from peerwatt.scenarios.schema import NonNegative, Series, TomlTable

ROUNDING = 1e-5  # of the steepest slope; cost points with few digits may dip by this much


class Cost(TomlTable, frozen=True, kw_only=True):
    quadratic: NonNegative = 0.0
    linear: float = 0.0
    fixed: float = 0.0


class Generator(Device, frozen=True, kw_only=True):
    max_power: Series
    min_power: Series = 0.0
    cost: Cost | None = None
    cost_points: list[tuple[float, float]] | None = None
    ramp: NonNegative | None = None
    ramp_down: NonNegative | None = None
    initial: NonNegative | None = None

    @property
    def _fall(self) -> float:
        return (self.ramp or 0.0) if self.ramp_down is None else self.ramp_down

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        low = horizon.series("min_power", self.min_power)
        high = horizon.series("max_power", self.max_power)
        if (low > high).any():
            raise InputError(
                f"min_power: above max_power in {horizon.name([int((low > high).argmax())])}"
            )
        parameters: dict[str, Any] = {}
        if self.ramp is None and self.ramp_down is not None:
            raise InputError("ramp_down: it needs ramp too, for the way up")
        if self.ramp is not None:
            low, high = self._ramped(horizon, low, high)
            if horizon.slots > 1:
                parameters |= {
                    "ramp": self.ramp * horizon.hours,
                    "fall": self._fall * horizon.hours,
                }
        if self.cost_points is not None:
            return parameters | self._segments(horizon, low, high)
        cost, hours = self.cost or Cost(), horizon.lengths
        parameters |= {"low": low, "high": high, "linear": cost.linear * hours}
        parameters |= {"quadratic": cost.quadratic * hours} if cost.quadratic else {}
        return parameters | {"fixed": cost.fixed * _planned_hours(horizon)}

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        # With cost points there is one variable per segment; the cheap ones fill first.
        parts = cp.Variable(parameters["low"].shape)
        output = parts if parts.ndim == 1 else cp.sum(parts, axis=1)
        linear, quadratic = parameters["linear"], parameters.get("quadratic")
        if np.shape(linear) == parts.shape:  # the slots differ in length
            cost = cp.sum(cp.multiply(linear, parts))
            cost += 0.0 if quadratic is None else quadratic @ cp.square(parts)
        else:
            cost = linear * cp.sum(parts) if parts.ndim == 1 else cp.sum(parts @ linear)
            cost += 0.0 if quadratic is None else quadratic * cp.sum_squares(parts)
        cost += parameters["fixed"]
        constraints = [parts >= parameters["low"], parts <= parameters["high"]]
        if "ramp" in parameters:
            constraints += [
                cp.diff(output) <= parameters["ramp"],
                -cp.diff(output) <= parameters["fall"],
            ]
        return Resource(-output, cost, constraints)

    def carry(self, horizon: Horizon, power: float, hours: float) -> dict[str, Any]:
        """The ramp is from one slot to the next, so only a slot's end moves `initial`."""
        return {} if self.ramp is None or horizon.elapsed != 1 else {"initial": max(-power, 0.0)}

    def _ramped(self, horizon: Horizon, low: Vector, high: Vector) -> tuple[Vector, Vector]:
        assert self.ramp is not None
        rise, fall = (np.full(horizon.slots, x * horizon.hours) for x in (self.ramp, self._fall))
        initial = self.initial
        if initial is None:  # it may start anywhere
            initial, rise[0], fall[0] = low[0], high[0] - low[0], high[0] - low[0]
        band = Band("output", horizon.unit, ("min_power", "max_power"), low, high, -fall, rise)
        try:
            low, high, _ = band.reachable(horizon, initial)
        except InfeasibleError as error:
            raise InfeasibleError(f"with ramp = {self.ramp:g} it {error}") from None
        low[0], high[0] = max(low[0], initial - fall[0]), min(high[0], initial + rise[0])
        return np.maximum(low, 0), high

    def _segments(self, horizon: Horizon, low: Vector, high: Vector) -> dict[str, Any]:
        if self.cost is not None:
            raise InputError("cost_points: give either cost or cost_points, not both")
        outputs, costs = np.array(self.cost_points, float).reshape(-1, 2).T
        if outputs.size < 2 or (np.diff(outputs) <= 0).any():
            raise InputError("cost_points: expected two points or more, with rising outputs")
        slopes = np.diff(costs) / np.diff(outputs)
        falls = np.diff(slopes) < -ROUNDING * np.abs(slopes).max()
        if falls.any():
            where = outputs[falls.argmax() + 1]
            raise InputError(
                f"cost_points: not convex; the cost per unit falls at output {where:g}"
            )
        # The first and last segments go on past their ends.
        starts = np.append(-np.inf, outputs[1:-1])
        ends = np.append(outputs[1:-1], np.inf)
        base = np.append(0.0, outputs[1:-1])
        return {
            "low": np.clip(low[:, None], starts, ends) - base,
            "high": np.clip(high[:, None], starts, ends) - base,
            "linear": np.multiply.outer(horizon.lengths, slopes),
            "fixed": (costs[0] - slopes[0] * outputs[0]) * _planned_hours(horizon),
        }


def _planned_hours(horizon: Horizon) -> float:
    return horizon.hours * (horizon.slots - (horizon.elapsed or 0.0))
