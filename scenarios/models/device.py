"""What every device model is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.live.rates import presence
from peerwatt.protocol.problem import PHASES, Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.schema import Ocpp, TomlTable, Topic
from peerwatt.scenarios.solving.mover import Dislike

Parameters = Mapping[str, Any]
Time = float | datetime | None  # a number is hours from the horizon's start
TIME_KEYS = ("arrive", "depart", "earliest", "latest", "begun")
DRIVER_KEYS = ("ocpp", "measure")
PLAIN_LISTS = ("phases", "profile")  # keys whose lists are not by slot of the horizon

# What a best-effort plan pays for missing a target, in multiples of `Horizon.worth` for a unit of
# power in one slot. The lowest is given up first. Each is above the range of the one before it.
FINAL_CHARGE = 4.0  # a battery's `final`; it is above any gain from buying low and selling high
PRICED_CAR = 8.0  # a car with a `shortfall_cost`, to which up to 4 more is added by that cost
CAR = 16.0  # any other car. This doubles as its shortfall grows to its whole need.
APPLIANCE = 36.0  # an appliance that has not begun
COMFORT = 40.0  # a thermostat's band, for each slot that it is outside
# A model that can miss a target reports by how much as this state, and takes its prices from the
# parameters "slack_penalty" and "slack_quadratic".
SLACK = "_slack"
DISCHARGING = "_discharging"  # a state of any model that has a stay and can supply
# A model with on/off decisions has parameters that begin so. It reports its switches as the state
# `SWITCH`, between 0 and 1. Without those parameters, it must allow all that it does with them.
SWITCHED = "switched"


@dataclass
class Resource:
    """A device, in cvxpy.

    `power` is affine, with one entry per slot, and positive when drawn. `cost` is a convex scalar
    for the whole horizon. `states` are affine expressions to report beside the power.
    """

    power: Any
    cost: Any = 0.0
    constraints: Sequence[Any] = ()
    states: Mapping[str, Any] = field(default_factory=dict)


class DevicePlan(NamedTuple):
    """A device's part of a plan."""

    power: Vector
    states: dict[str, Vector]


class Levels(NamedTuple):
    values: list[float]  # now, and then at the end of each slot of the report
    tolerance: float  # a state further than this from its plan is worth a new plan


class _NoKeys:
    def __getattr__(self, key: str) -> Any:
        raise TypeError(f"`build` reads self.{key}; pass it through `parameters` instead")


class Device(TomlTable, frozen=True, kw_only=True):
    """The keys of a model. `build` is apart from `parameters` so that like devices compile once."""

    shared: ClassVar[bool] = True  # whether `build` depends on the parameters alone
    flexible: ClassVar[bool] = False  # whether the guard may move its power toward 0
    fixed_power: ClassVar[str] = ""  # the parameter that, if given, is its power
    needed: ClassVar[tuple[str, ...]] = ()  # keys that have no default, though others can stand in
    rigid: ClassVar[bool] = False  # whether its switches leave it no freedom
    # What `POST /measurements` takes, each with the key that it replaces, if any.
    measures: ClassVar[dict[str, str | None]] = {"power": None}

    model: str
    name: str | None = None
    bus: str | None = None
    phases: tuple[int, ...] = PHASES
    ocpp: Ocpp | None = None
    measure: dict[str, Topic] | None = None

    def __post_init__(self) -> None:
        check_phases(list(self.phases))

    @property
    def least(self) -> float:
        """It draws nothing, or at least this."""
        return 0.0

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        """Check the keys and work out what `build` needs. `costed` is false for a peak."""
        raise NotImplementedError

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        """The model. Each parameter may be a number, an array or a cvxpy Parameter.

        All devices of one model share what this compiles to, so it may read only `parameters` and
        the number of slots. Reading a key of `self` raises, unless `shared` is false.
        """
        raise NotImplementedError

    def resource(self, horizon: Horizon, parameters: Parameters) -> Resource:
        """`build`, with our keys hidden, so that they cannot leak into another device's model."""
        return type(self).build(cast(Self, _NoKeys()) if self.shared else self, horizon, parameters)

    def dislikes(self, horizon: Horizon, parameters: Parameters) -> dict[str, Dislike]:
        """What it would rather keep small, at no cost: its "power", or a state."""
        return {}

    def amended(self, horizon: Horizon, keys: Mapping[str, Any]) -> dict[str, Any]:
        """The keys that change along with these, when its owner sets them."""
        return {}

    def review(self, horizon: Horizon, outcome: DevicePlan) -> dict[str, Any]:
        """What to report beside the power. It may add to `horizon.warnings`."""
        return {name: each.tolist() for name, each in outcome.states.items() if name[0] != "_"}

    def falls_short(self, horizon: Horizon, report: dict[str, Any]) -> bool:
        """Whether the plan that `review` reported on misses its target. It may add a warning."""
        return False

    def stay(self, horizon: Horizon) -> tuple[float, float] | None:
        """When it comes and goes, in hours from the first slot's start. None if it never does."""
        return None

    def carry(self, horizon: Horizon, power: float, hours: float) -> dict[str, Any]:
        """The keys that have changed after some hours of the first slot at this mean power.

        `horizon.elapsed` is the part of the slot that has then passed.
        """
        return {}

    def levels(self, report: dict[str, Any]) -> Levels | None:
        """Its state, if it has one that a measurement may contradict."""
        return None

    def forecast(self, horizon: Horizon) -> Vector | None:
        """The power that it cannot choose, or the most that it can supply. None if neither."""
        return None

    def with_forecast(self, forecast: Vector) -> Self:
        raise NotImplementedError

    def follow(self, horizon: Horizon, planned: Vector, present: int) -> Vector:
        """What it will really draw if it is told this. Its state is that in slot `present`."""
        return planned

    def unplugged(self) -> Self:
        raise NotImplementedError


def are_phases(value: Any) -> bool:
    if not (isinstance(value, list | tuple) and all(type(each) is int for each in value)):
        return False
    return 0 < len(value) == len({*value} & {*PHASES})


def check_phases(value: Any) -> None:
    if not are_phases(value):
        raise InputError(f"phases: expected some of 1, 2 and 3, once each, not {value}")


def between(horizon: Horizon, **times: Time) -> tuple[float, float]:
    """Two keys as hours from the first slot's start. They default to the window's ends."""
    (first_key, first), (last_key, last) = times.items()
    begin = 0.0 if first is None else horizon.offset(first_key, first)
    end = horizon.slots * horizon.hours if last is None else horizon.offset(last_key, last)
    if end < begin and first is not None and last is not None:
        raise InputError(f"{last_key}: {last} is before {first_key} = {first}")
    return begin, end


def part_due(horizon: Horizon, arrive: float, depart: float) -> float:
    """If a rolling window covers a third of what is left of a stay, a third is due in it."""
    if not horizon.rolling:
        return 1.0
    edges = horizon.edges
    left = depart - max(arrive, edges[0])
    covered = float(presence(arrive, depart, edges) @ np.diff(edges))
    return min(covered / left, 1.0) if left > 0 else 0.0
