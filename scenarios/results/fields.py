"""The fields of a result, as `result.json` holds them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import msgspec
import numpy as np

from peerwatt.protocol.progress import Check
from peerwatt.scenarios.tables.zones import later, parse_zone

FORMAT = 1
EXIT_CODES = {"converged": 0, "feasible": 0, "infeasible": 3, "not-converged": 4}
# A plan is exact only to its tolerance, so figures within a multiple of it count as equal.
CLOSENESS_PER_TOLERANCE = 10
MIN_CLOSENESS, MAX_CLOSENESS = 1e-3, 0.02  # at any tolerance, 0.1% is equal and over 2% is not


class AgentResult(msgspec.Struct, omit_defaults=True):
    power: list[float]
    cost: float
    devices: list[dict[str, Any]] = []  # each with its model, power and states
    values: dict[str, Any] = {}  # a general problem's variables, by name
    bill: float | None = None  # its part of the grid bill
    demand_charge: float | None = None  # the part of `bill` that is for the peak
    bill_alone: float | None = None  # on a connection of its own
    cost_alone: float | None = None


class FuseResult(msgspec.Struct):
    amps: float
    power_per_amp: float
    currents: list[list[float]]  # by phase and slot
    prices: list[list[float]]  # the same, for a unit of energy on that phase


class CircuitResult(msgspec.Struct, omit_defaults=True):
    members: list[str]
    limit: list[float]
    power: list[float]
    price: list[float]  # on top of the grid's
    fuse: FuseResult | None = None


class LineResult(msgspec.Struct):
    start: str = msgspec.field(name="from")
    end: str = msgspec.field(name="to")
    limit: float | None
    flow: list[float]


class GridResult(msgspec.Struct, omit_defaults=True):
    objective: str
    price: list[float]
    export_price: list[float]
    import_limit: list[float] | None
    export_limit: list[float] | None
    fuse: FuseResult | None = None
    demand_charge: float = 0.0
    paid_peak: float = 0.0
    limit_price: list[float] | None = None  # the price, without the fuse's or the peak's

    def bill(self, total: Sequence[float], hours: float, as_planned: bool = False) -> float:
        """`as_planned` takes an export price above the price to be equal to it."""
        sell = np.minimum(self.export_price, self.price) if as_planned else self.export_price
        energy = float(np.where(np.array(total) > 0, self.price, sell) @ total) * hours
        return energy + self.demand_charge * max(max(total) - self.paid_peak, 0.0)

    @property
    def island(self) -> bool:
        return all(
            limit is not None and not any(limit) for limit in (self.import_limit, self.export_limit)
        )


class HorizonResult(msgspec.Struct, omit_defaults=True):
    slots: int
    minutes: float
    start: datetime | None
    timezone: str | None = None

    def moment(self, slot: int) -> datetime | None:
        """When this slot begins, on the site's clock."""
        zone = parse_zone(self.timezone) if self.timezone else None
        return self.start and later(self.start, slot * self.minutes / 60, zone)


class Reference(msgspec.Struct, omit_defaults=True):
    objective: float | None  # None if the central solve found no plan
    error: float | None
    agrees: bool
    unfinished: bool = False  # its search of on/off decisions ended before it had a proof


class ResultFields(msgspec.Struct, kw_only=True):
    """docs/results.md describes each field."""

    format: int = FORMAT
    status: str
    algorithm: str
    rounds: int
    seconds: float
    objective: float | None
    gap: float | None
    violation: float | None
    price: list[float]
    agents: dict[str, AgentResult]
    warnings: list[str]
    reason: str | None
    reference: Reference | msgspec.UnsetType = msgspec.UNSET
    name: str = ""
    unit: str = "kW"
    tolerance: float = 1e-4
    bytes_sent: int = 0
    horizon: HorizonResult | None = None  # None for a problem that is not about energy
    grid: GridResult | None = None
    circuits: dict[str, CircuitResult] = {}
    lines: dict[str, LineResult] = {}
    bus_prices: dict[str, list[float]] = {}
    trace: list[Check] = []
    best_effort: bool = False
    hops: int | None = None
    price_margin: float | None = None  # the most that leaving the plan could save at `price`
    estimated: bool = False  # the plan misses a limit a little, so `gap` counts an estimate

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def agreed(self) -> bool:
        """Whether it is a plan to follow: `converged`, or `feasible` with on/off decisions."""
        return self.status in ("converged", "feasible")

    @property
    def closeness(self) -> float:
        """Two figures that differ by less than this part count as equal."""
        return min(max(MIN_CLOSENESS, CLOSENESS_PER_TOLERANCE * self.tolerance), MAX_CLOSENESS)

    @property
    def total(self) -> list[float]:
        """All agents' power, by slot."""
        return [sum(slot) for slot in zip(*(a.power for a in self.agents.values()), strict=True)]

    @property
    def times(self) -> list[datetime] | None:
        """When each slot begins, if the horizon has a start."""
        horizon = self.horizon
        if horizon is None or horizon.start is None:
            return None
        return [moment for slot in range(horizon.slots) if (moment := horizon.moment(slot))]

    def table(self) -> dict[str, list[Any]]:
        """The schedule, column by column: `pandas.DataFrame(result.table())` takes it as it is.

        The columns that are not agents have a space in their names, which no id has.
        """
        total = self.total
        columns: dict[str, list[Any]] = {"slot number": list(range(len(total)))}
        if total and (times := self.times):
            columns["start time"] = times
        columns |= {name: agent.power for name, agent in self.agents.items()}
        if self.horizon:
            columns |= {f"total {self.unit}": total, f"price per {self.unit}h": self.price}
        return columns

    def bills(self) -> dict[str, list[Any]]:
        """One row for each agent, column by column. Empty if the problem is not about energy."""
        if self.horizon is None:
            return {}
        agents, hours = self.agents.values(), self.horizon.minutes / 60
        return {
            "agent": list(self.agents),
            f"energy {self.unit}h": [sum(each.power) * hours for each in agents],
            "bill": [each.bill for each in agents],
            "of which demand charge": [each.demand_charge or 0.0 for each in agents],
            "own cost": [each.cost for each in agents],
            "bill alone": [each.bill_alone for each in agents],
            "own cost alone": [each.cost_alone for each in agents],
        }

    def to_json(self) -> str:
        return msgspec.json.encode(self).decode()

    def __repr__(self) -> str:
        shown = ("status", "algorithm", "rounds", "objective", "gap", "violation", "reason")
        return f"Result({', '.join(f'{key}={getattr(self, key)!r}' for key in shown)})"
