"""The tables of a scenario file. docs/scenarios.md says what each key means."""

import hashlib
import re
from datetime import UTC, datetime, tzinfo
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.settings import AlgorithmSettings
from peerwatt.protocol.settings import Positive as Positive
from peerwatt.scenarios.tables.series import CsvSeries
from peerwatt.scenarios.tables.zones import fixed, parse_zone

FORMAT = 1
LEAST_ROLLING_MINUTES = 0.001  # no plan is made sooner, and far less would overflow the window
MAX_SLOTS = 10_000
# A rolling horizon with no start counts its slots, and its lists, from this Monday's midnight.
CLOCK_ORIGIN = datetime(2024, 1, 1)

Series = float | list[float] | CsvSeries
NonNegative = Annotated[float, Meta(ge=0)]
Fraction = Annotated[float, Meta(gt=0, le=1)]
Name = Annotated[str, Meta(min_length=1, max_length=200)]
Shape = Literal["regular", "ring", "line", "grid", "star", "complete", "random"]

# Ids become folder names, host names, certificate names and CSV headers.
_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,62}")


def check_id(name: object) -> None:
    if not isinstance(name, str) or not _ID.fullmatch(name):
        raise InputError(
            f"{name!r} cannot be an id: use text of up to 63 ASCII letters, digits, '-', '_' and "
            "'.', starting with a letter or digit"
        )


class TomlTable(
    msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, kw_only=True
):
    pass


class HorizonTable(TomlTable, frozen=True, kw_only=True):
    slots: Annotated[int, Meta(ge=1, le=MAX_SLOTS)] = 1
    minutes: Annotated[float, Meta(gt=0, le=527_040)] = 60
    start: datetime | None = None
    rolling: bool = False
    timezone: str | None = None

    def __post_init__(self) -> None:
        if self.rolling and self.minutes < LEAST_ROLLING_MINUTES:
            raise ValueError(f"minutes: a rolling slot needs at least {LEAST_ROLLING_MINUTES}")

    @property
    def zone(self) -> tzinfo | None:
        return None if self.timezone is None else parse_zone(self.timezone)

    @property
    def origin(self) -> datetime | None:
        """When slot 0 begins, with a UTC offset if that is known."""
        if self.start is None:
            return fixed(CLOCK_ORIGIN.replace(tzinfo=self.zone or UTC)) if self.rolling else None
        return self.start if self.start.tzinfo else fixed(self.start.replace(tzinfo=self.zone))


class Grid(TomlTable, frozen=True, kw_only=True):
    objective: Literal["cost", "peak"] = "cost"
    price: Series = 0.0
    export_price: Series | None = None
    import_limit: Series | None = None
    export_limit: Series | None = None
    instant: bool | None = None
    fuse: Positive | None = None
    voltage: Positive = 230.0
    demand_charge: NonNegative = 0.0
    paid_peak: NonNegative = 0.0
    fair: bool = False
    meter: str | None = None
    meter_timeout: Positive = 15.0


class Circuit(TomlTable, frozen=True, kw_only=True):
    name: Name
    limit: Series | None = None
    fuse: Positive | None = None
    meter: str | None = None
    members: list[str] = []


class Network(TomlTable, frozen=True, kw_only=True):
    shape: Shape | None = None
    seed: int = 0
    links: list[tuple[str, str]] | None = None
    directed: bool = False
    phases: list[list[tuple[str, str]]] | None = None
    timeout: Annotated[float, Meta(ge=0.1)] = 10.0


class Line(TomlTable, frozen=True, kw_only=True):
    start: Name = msgspec.field(name="from")
    end: Name = msgspec.field(name="to")
    name: Name | None = None
    kind: Literal["ac", "dc"] = "ac"
    reactance: float | None = None
    limit: Positive | None = None
    shift: float = 0.0
    min_flow: float | None = None
    max_flow: float | None = None
    loss: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    fixed_loss: float = 0.0


class ConsensusTable(TomlTable, frozen=True, kw_only=True):
    size: Annotated[int, Meta(ge=1, le=MAX_SLOTS)]
    min: float | list[float]
    max: float | list[float]
    inequalities: Annotated[int, Meta(ge=0, le=MAX_SLOTS)] = 0
    equalities: Annotated[int, Meta(ge=0, le=MAX_SLOTS)] = 0


class PublicConfig(TomlTable, frozen=True, kw_only=True):
    """The part of a scenario that every agent knows."""

    format: int
    name: Annotated[str, Meta(max_length=200)] = ""
    description: str = ""
    unit: Literal["kW", "MW"] = "kW"
    horizon: HorizonTable = HorizonTable()
    grid: Grid = Grid()
    circuit: list[Circuit] = []
    consensus: ConsensusTable | None = None
    algorithm: AlgorithmSettings = AlgorithmSettings()

    @property
    def meters(self) -> dict[str, str]:
        """The agent that hears each meter, by the name of its limit."""
        limits = {f"circuit.{each.name}": each.meter for each in self.circuit}
        return {
            name: agent for name, agent in ({"grid": self.grid.meter} | limits).items() if agent
        }

    @property
    def feeds(self) -> dict[str, CsvSeries]:
        prices = {"grid.price": self.grid.price, "grid.export_price": self.grid.export_price}
        return {
            key: each for key, each in prices.items() if isinstance(each, CsvSeries) and each.url
        }

    def fingerprint(self, *more: Any) -> str:
        """Equal for agents that may plan together."""
        circuits = [
            (each.name, each.limit, *filter(None, (each.fuse, each.meter))) for each in self.circuit
        ]
        parts = (self.name, self.unit, self.horizon, self.grid, circuits, self.consensus)
        packed = msgspec.json.encode((*parts, self.algorithm, *more))
        return hashlib.sha256(packed).hexdigest()[:32]


class ScenarioFile(PublicConfig, frozen=True, kw_only=True):
    network: Network = Network()
    line: list[Line] = []
    agent: list[Any] = []


class Area(TomlTable, frozen=True, kw_only=True):
    """One agent's part of a power grid."""

    buses: dict[str, float]  # with a bound on each angle, in radians, that no plan exceeds
    line: list[Line]  # all that touch its buses, each with a name
    across: dict[str, str]  # the agent at the far end of each tie line, by the line's name
    reactance: Positive  # the whole grid's median; it sets the unit of angles


class Ocpp(TomlTable, frozen=True, kw_only=True):
    id: Annotated[str, Meta(pattern=r"^[A-Za-z0-9*=_+|@.-]{1,48}\Z")]
    energy: NonNegative = 20.0  # what a new session is taken to need, and within how many hours
    hours: Positive = 8.0
    open: bool = False
    start: bool = True


class Topic(TomlTable, frozen=True, kw_only=True):
    """Where a value is heard over MQTT."""

    topic: Annotated[str, Meta(min_length=1, max_length=1000)]
    path: str | None = None
    scale: float = 1.0
    minus: "Topic | None" = None

    def __post_init__(self) -> None:
        if {"+", "#", "\0"} & set(self.topic):
            raise InputError(f"topic: {self.topic!r} must be one topic, with no + or #")


class MeterTopics(TomlTable, frozen=True, kw_only=True):
    circuit: str | None = None
    power: Topic | None = None
    currents: tuple[Topic, Topic, Topic] | None = None


class Broker(TomlTable, frozen=True, kw_only=True):
    url: str
    username: str | None = None
    password_file: str | None = None
    ca: str | None = None


class AgentConfig(TomlTable, frozen=True, kw_only=True):
    """The part of a scenario that only one agent knows."""

    id: str
    device: list[dict[str, Any]] = []
    circuits: list[str] = []
    safe_power: float = 0.0
    area: Area | None = None
    mqtt: Broker | None = None
    meter: MeterTopics | list[MeterTopics] | None = None

    @property
    def meter_topics(self) -> list[MeterTopics]:
        return [self.meter] if isinstance(self.meter, MeterTopics) else self.meter or []
