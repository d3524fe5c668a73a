"""What every device model is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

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


class Device(TomlTable, frozen=True, kw_only=True):
    """The keys of a model. `build` is apart from `parameters` so that like devices compile once."""

    shared: ClassVar[bool] = True  # whether `build` depends on the parameters alone

    model: str
    name: str | None = None
    bus: str | None = None

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        """Check the keys and work out what `build` needs. A peak objective is not `costed`."""
        raise NotImplementedError

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        """The model. Each parameter may be a number, an array or a cvxpy Parameter."""
        raise NotImplementedError

    def review(self, horizon: Horizon, outcome: DevicePlan) -> dict[str, Any]:
        """What to report beside the power. It may add to `horizon.warnings`."""
        return {name: values.tolist() for name, values in outcome.states.items()}

    def carry(self, horizon: Horizon, power: Vector) -> dict[str, Any]:
        """The keys that have changed once the first slots have passed at this power."""
        return {}
