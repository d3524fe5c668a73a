"""A state that must stay in a band: a charge, a temperature, a ramping output."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import InfeasibleError
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon

# Both are fractions of how far the state can move in one slot.
ROUNDING = 1e-6  # a state carried from the last plan may miss a bound by this much
SOLVER_ROOM = 1e-7  # a bound that only full power can keep is eased, or solvers would fail on it
JUST_REACHED = 1e-9  # a target this part above the most that is possible is rounding, and is met


@dataclass
class Band:
    """state' = keep × state + a change between `fall` and `rise`, within [low, high]."""

    what: str
    unit: str
    keys: tuple[str, str]  # those that set `low` and `high`
    low: Vector
    high: Vector
    fall: Vector
    rise: Vector
    keep: Vector | float = 1.0

    def outside(self, initial: float) -> tuple[bool, bool]:
        """Whether the state starts below the band, and whether it starts above."""
        rounding = ROUNDING * float((self.rise - self.fall).max())
        return initial < self.low[0] - rounding, initial > self.high[0] + rounding

    def reachable(self, horizon: Horizon, initial: float) -> tuple[Vector, Vector, float]:
        """Bounds that can be kept, and the highest state that the last slot can end in.

        A state that starts outside the band must return as fast as it can. One that cannot be
        kept inside later is infeasible, except on a rolling horizon, where the bound is eased.
        """
        low, high = self.low.copy(), self.high.copy()
        under, over = self.outside(initial)
        if under or over:
            key, bound = (self.keys[0], low[0]) if under else (self.keys[1], high[0])
            horizon.warnings.append(
                f"its {self.what} starts at {initial:g} {self.unit}, "
                f"{'below' if under else 'above'} {key} = {bound:g}; it returns as fast as it can"
            )
        room = SOLVER_ROOM * float((self.rise - self.fall).max())
        least = most = initial
        missed, keep = [], np.broadcast_to(self.keep, horizon.slots)
        for slot in range(horizon.slots):
            least, most = keep[slot] * least + self.fall[slot], keep[slot] * most + self.rise[slot]
            under, over = under and most < low[slot], over and least > high[slot]
            if most < low[slot] - room and not under:
                missed.append(
                    (slot, self.keys[0], low[slot], f"reaches {most:.4g} {self.unit} at most")
                )
            if least > high[slot] + room and not over:
                missed.append(
                    (slot, self.keys[1], high[slot], f"falls to {least:.4g} {self.unit} at best")
                )
            low[slot], high[slot] = min(low[slot], most - room), max(high[slot], least + room)
            least, most = max(least, low[slot]), min(most, high[slot])
        if missed:
            slot, key, bound, best = missed[0]
            words = (
                f"cannot keep {key} = {bound:g} in {horizon.name([slot])}: its {self.what} {best}"
            )
            if not horizon.lenient:
                raise InfeasibleError(words)
            horizon.warnings.append(words)
        return low, high, most


def returning(
    horizon: Horizon,
    band: Band,
    initial: float,
    bounds: tuple[Vector, Vector],
    furthest: Vector | float,
    energy: float,
) -> dict[str, Any]:
    """The parameters for `kept_within`, from the `reachable` bounds.

    A state that starts outside its band should return at full power, but the shared limits may not
    allow that. So a delay is penalised rather than forbidden, and the hard bound is `furthest`.
    `energy` is how much energy moves the state by one unit.
    """
    low, high = bounds
    under, over = band.outside(initial)
    if horizon.urgency is None or horizon.worth is not None or not (under or over):
        return {"low": low, "high": high}
    price = f"{horizon.urgency:g} per {horizon.unit}h and slot"
    horizon.warnings[-1] += f"; a delay that the shared limits force costs {price}"
    penalty = {"penalty": horizon.urgency * energy}
    if under:
        return {"low": np.minimum(low, furthest), "high": high, "wanted_low": low} | penalty
    return {"low": low, "high": np.maximum(high, furthest), "wanted_high": high} | penalty


def kept_within(state: Any, parameters: Mapping[str, Any]) -> tuple[Any, list[Any]]:
    """The cost and the constraints of a state's band."""
    cost = 0.0
    if "penalty" in parameters:
        out = (
            parameters["wanted_low"] - state
            if "wanted_low" in parameters
            else state - parameters["wanted_high"]
        )
        cost = parameters["penalty"] * cp.sum(cp.pos(out))
    return cost, [state >= parameters["low"], state <= parameters["high"]]


def previous(state: Any, initial: Any) -> Any:
    """Each slot's state at its start."""
    return cp.hstack([initial, state[:-1]]) if state.size > 1 else initial
