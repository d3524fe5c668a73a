"""What clients read of a node's replies. Other keys are ignored; wrong types are refused."""

from typing import Any

import msgspec

Json = dict[str, Any]


class NeighbourReply(msgspec.Struct):
    id: str
    direction: str
    connected: bool
    round_trip: float | None = None
    problem: str | None = None


class ProblemReply(msgspec.Struct):
    source: str
    problem: str
    kind: str = ""


class MeterReply(msgspec.Struct):
    meter: str
    age: float | None
    stale: bool


class StatusReply(msgspec.Struct):
    id: str
    state: str
    algorithm: str
    epoch: int
    round: int
    members: int
    gap: float | None
    violation: float | None
    waiting_for: list[str]
    neighbours: list[NeighbourReply]
    expected_members: int | None = None
    tolerance: float | None = None
    reason: str | None = None
    plan_epoch: int | None = None
    left: bool = False
    problems: list[ProblemReply] = []
    unit: str | None = None
    plan_age: float | None = None
    replan_seconds: float | None = None
    overload: float = 0.0
    cut: float = 0.0
    best_effort: bool = False
    fallback: bool = False
    meters: list[MeterReply] = []


class DeviceReply(msgspec.Struct):
    model: str
    power: list[float]
    name: str | None = None
    arrive: float | list[Any] | None = None
    depart: float | list[Any] | None = None
    shortfall: float | list[Any] = 0.0

    def __post_init__(self) -> None:
        """An own model may have states of these names, which mean nothing to us."""
        if any(isinstance(each, list) for each in (self.arrive, self.depart, self.shortfall)):
            self.arrive, self.depart, self.shortfall = None, None, 0.0


class ScheduleReply(msgspec.Struct):
    power: list[float]
    price: list[float]
    interim: bool = False
    short: bool = False
    cut: float = 0.0
    fallback: bool = False
    warnings: list[str] = []
    devices: list[DeviceReply] = []
    bus_prices: dict[str, list[float]] = {}
    values: dict[str, Any] = {}
    times: list[str] = []


class GridReply(msgspec.Struct):
    """Empty for a problem that is not about energy."""

    name: str = ""
    objective: str = "cost"
    unit: str = "kW"
    minutes: float = 60
    times: list[str] = []
    timezone: str | None = None
    price: list[float] = []
    export_price: list[float] = []
    import_limit: list[float] | None = None
    export_limit: list[float] | None = None
    circuits: dict[str, list[float]] = {}
    now: float | None = None
    rolling: bool = False
    meters: dict[str, str] = {}


class LimitReply(msgspec.Struct):
    place: str
    direction: str
    phase: int | None
    unit: str
    limit: list[float] | None
    planned: list[float] | None
    overload: list[float]
    unmodelled: float
    measured: float | None
    meter: str | None


class LimitsReply(msgspec.Struct):
    limits: list[LimitReply] = []


class TraceReply(msgspec.Struct):
    round: list[int] = []
    gap: list[float | None] = []
    violation: list[float | None] = []
