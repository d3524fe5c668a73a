"""An agent's fixed settings."""

from dataclasses import dataclass
from typing import Annotated, Literal

import msgspec

Positive = Annotated[float, msgspec.Meta(gt=0)]


class AlgorithmSettings(
    msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True
):
    """The `[algorithm]` table. Every agent must hold the same one."""

    name: str = "auto"
    tolerance: Annotated[float, msgspec.Meta(ge=1e-9, lt=1)] = 1e-4
    max_rounds: Annotated[int, msgspec.Meta(ge=1)] = 20000
    solver: Literal["auto", "cvxpy"] = "auto"
    # Each of these is derived from the data unless it is set.
    penalty: Positive | None = None
    step: Positive | None = None
    decay: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None
    mixing_steps: Annotated[int, msgspec.Meta(ge=1, le=2)] | None = None
    multiplier_bound: Positive | None = None


@dataclass(frozen=True)
class AgentSettings:
    """An agent's place in the network."""

    id: str
    algorithm: AlgorithmSettings  # with `auto` resolved
    period: int = 1
    directed: bool = False
    timeout: float = 10.0
