"""What every device model is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self, cast

from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.schema import TomlTable

Parameters = Mapping[str, Any]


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


class _NoKeys:
    def __getattr__(self, key: str) -> Any:
        raise TypeError(f"`build` reads self.{key}; pass it through `parameters` instead")


class Device(TomlTable, frozen=True, kw_only=True):
    """The keys of a model. `build` is apart from `parameters` so that like devices compile once."""

    shared: ClassVar[bool] = True  # whether `build` depends on the parameters alone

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

    def carry(self, horizon: Horizon, power: Vector) -> dict[str, Any]:
        """The keys that have changed once the first slots have passed at this power."""
        return {}
