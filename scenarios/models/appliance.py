"""A dryer, a dishwasher or the like, which draws its `profile` once and in one block.

    p_t = Σ_k s_k × profile_(t−k),   Σ s_k = 1

s_k is 1 in the slot in which it starts. That slot begins at `earliest` or after, and the block ends
by `latest`. Once it has `begun`, nothing is left to decide.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import cvxpy as cp
import numpy as np
from msgspec import Meta

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.live.rates import ROUNDING
from peerwatt.protocol.problem import Vector
from peerwatt.protocol.state.allowances import shifted
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.device import (
    APPLIANCE,
    SLACK,
    SWITCHED,
    Device,
    Parameters,
    Resource,
    Time,
    between,
)
from peerwatt.scenarios.schema import NonNegative
from peerwatt.scenarios.solving.model import SWITCH
from peerwatt.scenarios.solving.mover import Dislike

JUST_BEGUN = 0.02  # of a slot; after that, a start waits for the next one
RUNNING = 0.5  # of its first power; a lower one, such as standby, is no start


class Appliance(Device, frozen=True, kw_only=True):
    rigid: ClassVar[bool] = True
    fixed_power: ClassVar[str] = "fixed"

    profile: Annotated[list[NonNegative], Meta(min_length=1)]
    earliest: Time = None
    latest: Time = None
    begun: Time = None

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        starts = self._starts(horizon)
        if not starts.any():
            return {"fixed": self._fixed(horizon)}
        parameters: dict[str, Any] = {"profile": np.array(self.profile), "starts": starts}
        reach = np.convolve(starts, np.ones(len(self.profile)))[: horizon.slots] > 0
        parameters["most"] = max(self.profile) * reach
        if horizon.worth is not None:
            parameters["slack_penalty"] = APPLIANCE * horizon.worth * sum(self.profile)
        return parameters | {SWITCHED: 1.0}

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        if "fixed" in parameters:
            return Resource(parameters["fixed"])
        profile, slots = parameters["profile"], horizon.slots
        length, start, power = profile.shape[0], cp.Variable(slots), cp.Variable(slots)
        padded = cp.hstack([np.zeros(length), start])
        drawn = sum(profile[k] * padded[length - k : length - k + slots] for k in range(length))
        limits = [start >= 0, start <= parameters["starts"], power == drawn]
        limits += [power >= 0, power <= parameters["most"]]
        states, runs = {}, cp.sum(start)
        if "slack_penalty" in parameters:
            states[SLACK] = skipped = cp.Variable(1)
            limits, runs = [*limits, skipped >= 0, skipped <= 1], runs + cp.sum(skipped)
        states |= {SWITCH: start} if SWITCHED in parameters else {}
        return Resource(power, constraints=[*limits, runs == 1], states=states)

    def dislikes(self, horizon: Horizon, parameters: Parameters) -> dict[str, Dislike]:
        return {} if "fixed" in parameters else {"power": Dislike(late=True)}

    def amended(self, horizon: Horizon, keys: Mapping[str, Any]) -> dict[str, Any]:
        """After a run, new keys ask for another."""
        if self.begun is None or "begun" in keys or not keys.keys() - {"phases"}:
            return {}
        if not self._fixed(horizon).any():
            return {"begun": None}
        if keys.get("profile", self.profile) != self.profile:
            raise InputError("profile: it is running; set begun to null to end that run")
        return {}

    def falls_short(self, horizon: Horizon, report: dict[str, Any]) -> bool:
        if short := bool(self._starts(horizon).any() and not any(report["power"])):
            horizon.warnings.append("does not run")
        return short

    def carry(self, horizon: Horizon, power: float, hours: float) -> dict[str, Any]:
        lead = int(np.argmax(np.array(self.profile) > 0))  # the slots in which it only waits
        if self.begun is not None or not power > RUNNING * self.profile[lead]:
            return {}
        return {"begun": (horizon.first - lead) * horizon.hours}

    def follow(self, horizon: Horizon, planned: Vector, present: int) -> Vector:
        return planned if self.begun is None else self._fixed(horizon)

    def _fixed(self, horizon: Horizon) -> Vector:
        if self.begun is None:
            return np.zeros(horizon.slots)
        slot = math.floor(horizon.offset("begun", self.begun) / horizon.hours + ROUNDING)
        return shifted(self.profile, -slot, horizon.slots)

    def _starts(self, horizon: Horizon) -> Vector:
        """1 for each slot in which it may start."""
        length, slots = len(self.profile), np.arange(horizon.slots)
        earliest, latest = between(horizon, earliest=self.earliest, latest=self.latest)
        first = math.ceil(earliest / horizon.hours - ROUNDING)
        end = math.floor(latest / horizon.hours + ROUNDING)
        room = min(end, horizon.slots) - max(first, 0)
        if horizon.rolling:  # what is left of its window shrinks, but that is not its owner's fault
            given = self.earliest is not None and self.latest is not None
            room = min(end - first, horizon.slots) if given else horizon.slots
        if length > room and self.begun is None:
            raise InputError(
                f"profile: it takes {length} slots, but only {max(room, 0)} whole slots of the "
                "horizon lie between earliest and latest"
            )
        if self.begun is not None or not any(self.profile):
            return np.zeros(horizon.slots)
        first = max(first, int((horizon.elapsed or 0.0) > JUST_BEGUN))
        if first + length > end and self.latest is not None:
            late = end > first
            horizon.warnings.append(f"cannot be done by latest, so it {_LATE[late]}")
            end = first + length if late else 0
        return np.where((slots >= first) & (slots + length <= min(end, horizon.slots)), 1.0, 0.0)


_LATE = {True: "starts as soon as it can", False: "does not run"}
