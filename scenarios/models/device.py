"""What every device model is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self, cast

from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.schema import TomlTable

Parameters = Mapping[str, Any]

# What a best-effort plan pays for missing a target, in multiples of `Horizon.worth` for a unit of
# power in one slot. The lowest is given up first. Each is above the range of the one before it.
FINAL_CHARGE = 4.0  # a battery's `final`; it is above any gain from buying low and selling high
PRICED_CAR = 8.0  # a car with a `shortfall_cost`, to which up to 4 more is added by that cost
CAR = 16.0  # any other car. This doubles as its shortfall grows to its whole need.
COMFORT = 40.0  # a thermostat's band, for each slot that it is outside
# A model that can miss a target reports by how much as this state, and takes its prices from the
# parameters "slack_penalty" and "slack_quadratic".
SLACK = "_slack"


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
    # What `POST /measurements` takes, each with the key that it replaces, if any.
    measures: ClassVar[dict[str, str | None]] = {"power": None}

    model: str
    name: str | None = None
    bus: str | None = None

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

    def review(self, horizon: Horizon, outcome: DevicePlan) -> dict[str, Any]:
        """What to report beside the power. It may add to `horizon.warnings`."""
        return {name: values.tolist() for name, values in outcome.states.items()}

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
