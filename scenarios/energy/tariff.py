"""The grid connection and the circuits, as a coupling.

Usually one block of rows stands for the connection, with its bill and both its limits, and one more
for each circuit. On a live site the bill and the limits count different things. The bill counts
energy, of which less is left in the present slot, and a limit counts the rate at the worst instant.
The bill and each side of each limit then have a block of their own.

A fuse is three limits, each on the power that one phase carries. A demand charge adds a leading
block, whose largest row is billed.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.problem import PHASES, Limit, Side, Vector
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.allowances import shifted
from peerwatt.protocol.state.series import FileSeries
from peerwatt.scenarios.files.checking import convert, unknown, within
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.schema import Circuit, PublicConfig, Series
from peerwatt.scenarios.tables import feeds
from peerwatt.scenarios.tables.series import CsvSeries, Quantity

GRID_KEYS = ("price", "export_price", "import_limit", "export_limit")
NAMED_WEIGHT = 0.01  # a slot with less weight than this in a proof of infeasibility is not named

# What a block's rows sum: the mean power, the energy as a mean over the whole slot, or the most or
# least that is drawn at any instant.
Measure = Literal["power", "energy", "most", "least"]


class Block(NamedTuple):
    name: str
    circuit: str | None
    lower_key: str
    upper_key: str
    lower: Vector
    upper: Vector
    measure: Measure = "power"
    phase: int = 0  # of a fuse


def circuit_key(name: str) -> str:
    return f"circuit.{name}.limit"


def fuse_blocks(public: PublicConfig, circuit: Circuit | None, slots: int) -> list[Block]:
    """For each phase of a circuit's fuse, or of the connection's. None if it has no fuse."""
    if (amps := (circuit or public.grid).fuse) is None:
        return []
    name = f"circuit.{circuit.name}" if circuit else "grid"
    bound = np.full(slots, amps * power_per_amp(public))
    keys = {phase: f"{name}.fuse on phase {phase}" for phase in PHASES}
    return [
        Block(
            f"{name}/{phase}",
            circuit.name if circuit else None,
            key,
            key,
            -bound,
            bound,
            phase=phase,
        )
        for phase, key in keys.items()
    ]


def power_per_amp(public: PublicConfig) -> float:
    return public.grid.voltage / {"kW": 1e3, "MW": 1e6}[public.unit]


def changeable(public: PublicConfig) -> dict[str, Series | None]:
    """The keys that an operator may change, as the file has them."""
    grid = {f"grid.{key}": getattr(public.grid, key) for key in GRID_KEYS}
    return grid | {circuit_key(each.name): each.limit for each in public.circuit}


def in_force(public: PublicConfig, changes: Mapping[str, Any]) -> dict[str, Any]:
    """A null is no limit or export price. For a price or a circuit, it is the config's value."""
    configured = changeable(public)
    optional = {f"grid.{key}" for key in GRID_KEYS[1:]}
    return configured | {k: v for k, v in changes.items() if v is not None or k in optional}


def check_changes(public: PublicConfig, horizon: Horizon, values: Mapping[str, Any]) -> None:
    """An operator's changes hold plain numbers only: the network may not name a file."""
    known = changeable(public)
    kind: Any = float | list[float] | None
    for key, value in values.items():
        if key not in known:
            raise unknown("key", key, known)
        with within(key):
            series = convert(value, kind)
        if series is not None:
            horizon.series(key, series, signed=_quantity(key) == "price")


def read_files(
    values: Mapping[str, Any], horizon: Horizon, agreed: Mapping[str, FileSeries]
) -> dict[str, FileSeries]:
    """Those of these series that come from files or feeds. One that cannot be read is left out."""
    copies = {}
    for key, value in values.items():
        if isinstance(value, CsvSeries) and value.url:
            if fed := _fed(value, horizon, agreed.get(key)):
                copies[key] = fed
        elif isinstance(value, CsvSeries):
            covered: list[int] = []
            with suppress(InputError):
                quantity = _quantity(key)
                series = horizon.series(key, value, quantity, quantity == "price", covered.append)
                copies[key] = FileSeries(horizon.first, series.tolist(), covered[0])
    return copies


def _fed(spec: CsvSeries, horizon: Horizon, agreed: FileSeries | None) -> FileSeries | None:
    """The newer of the prices that we fetched, and of those that we last planned with."""
    cached = feeds.load(horizon.cache, spec)
    if cached.prices and cached.fetched >= (agreed.fetched if agreed else 0):
        assert horizon.start is not None
        edges = horizon.start.timestamp() + 3600 * horizon.hours * np.arange(horizon.slots + 1)
        values, covered = feeds.by_slot(cached, spec, edges, horizon.unit)
        return FileSeries(horizon.first, values.tolist(), covered, cached.fetched)
    if not (agreed and agreed.fetched):
        return None
    moved, size = max(horizon.first - agreed.window, 0), len(agreed.values)
    day, slots = min(max(round(24 / horizon.hours), 1), size), moved + np.arange(horizon.slots)
    values = np.take(
        agreed.values, np.where(slots < size, slots, size - day + (slots - size) % day)
    )
    return FileSeries(
        horizon.first, values.tolist(), max(agreed.covered - moved, 0), agreed.fetched
    )


def _quantity(key: str) -> Quantity:
    return "price" if key in ("grid.price", "grid.export_price") else "power"


class Tariff:
    def __init__(
        self,
        public: PublicConfig,
        horizon: Horizon,
        changes: Mapping[str, Series | None],
        agreed: Mapping[str, FileSeries] | None = None,
        instant: bool = False,
    ) -> None:
        """`agreed` has what the members agreed that their files say."""
        self.horizon, self.instant = horizon, instant
        self._values, self._agreed = in_force(public, changes), agreed or {}
        self.unfed: list[str] = []  # the prices whose feed has given none yet, which are flat
        self._meters = public.meters
        nothing, free = np.zeros(horizon.slots), np.full(horizon.slots, np.inf)
        self.price = self._series("grid.price", nothing)
        self.export_price = self._series("grid.export_price", self.price)
        keys = "grid.export_limit", "grid.import_limit"
        grid = Block("grid", None, *keys, -self._series(keys[0], free), self._series(keys[1], free))
        self._guarded = [grid, *fuse_blocks(public, None, horizon.slots)]
        for each in public.circuit:
            key = circuit_key(each.name)
            limit = self._series(key, free)
            self._guarded.append(Block(f"circuit.{each.name}", each.name, key, key, -limit, limit))
            self._guarded += fuse_blocks(public, each, horizon.slots)
        self._peak = public.grid.objective == "peak"
        self.fair = public.grid.fair and not self._peak
        self.demand_charge = 0.0 if self._peak else public.grid.demand_charge
        month, highest = self._values.get(shared.PEAK, (None, 0.0))
        this_month = month is not None and month == horizon.month(0)
        self.paid_peak = max(public.grid.paid_peak, highest * this_month)
        peak = [Block("peak", None, "", "", -free, free)] * bool(self._peak or self.demand_charge)
        limited = [each for each in self._guarded[1:] if each.upper[0] < np.inf]
        needed = not self._peak or np.isfinite([grid.lower, grid.upper]).any()
        self.blocks = peak + [grid] * bool(needed) + limited

    @cached_property
    def rows(self) -> list[Block]:
        """The blocks of the coupling."""
        if self.horizon.elapsed is None and not self.instant:
            return self.blocks
        free = np.full(self.horizon.slots, np.inf)
        bill = Block("grid", None, "", "", -free, free, "energy")
        rows = [self.blocks[0] if self._peak else bill]
        rows = [bill._replace(name="peak")] * bool(self.demand_charge) + rows
        for block in map(self._less_unmodelled, self._guarded):
            sides = [
                block._replace(lower=-free, measure="most"),
                block._replace(upper=free, measure="least"),
            ]
            parts = sides if self.instant else [block]
            rows += [part for part in parts if np.isfinite([part.lower, part.upper]).any()]
        return rows

    def _less_unmodelled(self, block: Block) -> Block:
        if not (meter := self._meter(block)):
            return block
        upper, lower = (
            (bound - shared.unmodelled(self._values, meter, key)).clip(0)
            for key, _, bound in _sides(block)
        )
        return block._replace(upper=upper, lower=-lower)

    def _meter(self, block: Block) -> str:
        name = "grid" if block.circuit is None else f"circuit.{block.circuit}"
        return name if name in self._meters else ""

    @cached_property
    def coupling(self) -> Coupling:
        slots, hours = self.horizon.slots, self.horizon.hours
        lower = np.concatenate([block.lower for block in self.rows])
        upper = np.concatenate([block.upper for block in self.rows])
        coupling = Coupling.between(lower, upper, slots * self._peak)
        if self._peak:
            return coupling
        billed = slice(slots, 2 * slots) if self.demand_charge else slice(slots)
        coupling.buy[billed] = self.price * hours
        coupling.sell[billed] = np.minimum(self.export_price, self.price) * hours  # to stay convex
        if not self.demand_charge:
            return coupling
        return replace(
            coupling, peak=slots, peak_price=self.demand_charge, paid_peak=self.paid_peak
        )

    @property
    def warnings(self) -> list[str]:
        if self._peak or not (slots := np.flatnonzero(self.export_price > self.price).tolist()):
            return []
        return [
            f"grid.export_price is above grid.price in {self.horizon.name(slots)}, which is "
            "planned as if the two were equal; the bill is the true one"
        ]

    @property
    def limits(self) -> list[Limit]:
        slots = self.horizon.slots
        return [
            Limit(key, slice(number * slots, (number + 1) * slots), sign)
            for number, block in enumerate(self.rows)
            for key, sign, bound in _sides(block)
            if np.isfinite(bound[0])
        ]

    def circuit_limit(self, name: str) -> Vector:
        """If it has only a fuse, the most that its three phases carry together."""
        own, *phases = [block.upper for block in self._guarded if block.circuit == name]
        return own if own[0] < np.inf else np.sum(phases, axis=0)

    def sides(self, circuits: Collection[str]) -> list[tuple[Side, Vector]]:
        """With their limits, infinite or not, for an agent that is on these circuits."""
        return [
            (
                Side(
                    key,
                    sign,
                    block.circuit is None or block.circuit in circuits,
                    block.phase,
                    self._meter(block),
                ),
                bound,
            )
            for block in self._guarded
            for key, sign, bound in _sides(block)
        ]

    def explain(self, direction: Vector, shortfall: float) -> str:
        """Words for a proof that the limits along `direction` fall short."""
        horizon, faults = self.horizon, []
        for block, rows in zip(self.rows, direction.reshape(-1, horizon.slots), strict=True):
            for key, sign, verb in ((block.upper_key, 1, "draw"), (block.lower_key, -1, "supply")):
                if slots := np.flatnonzero(sign * rows > NAMED_WEIGHT).tolist():
                    faults.append(
                        f"{key} is too low for what the agents must {verb} in {horizon.name(slots)}"
                    )
        amount = f"{shortfall * horizon.hours:.4g} {horizon.unit}h"
        if self.rows is not self.blocks:  # a rate may be for only a part of its slot
            amount = f"{shortfall:.4g} {horizon.unit}, summed over those slots"
        metered = any(value for key, value in self._values.items() if shared.UNMODELLED in key)
        beside = ", beside the load that only the meter sees" * metered
        return f"{', and '.join(faults)}{beside}: short by at least {amount}"

    def _series(self, key: str, default: Vector) -> Vector:
        value, horizon, quantity = self._values[key], self.horizon, _quantity(key)
        if value is None:
            return default
        if isinstance(value, CsvSeries) and value.url and quantity == "price":
            known = self._agreed.get(key)
            is_current = known and known.fetched and known.window == horizon.first
            fed = known if is_current else _fed(value, horizon, known)
            self.unfed += [key] * (fed is None)
            return np.array(fed.values) if fed else np.full(horizon.slots, value.add)
        agreed = self._agreed.get(key) if isinstance(value, CsvSeries) else None
        if agreed is None:
            return horizon.series(key, value, quantity, quantity == "price")
        kept = shifted(agreed.values, horizon.first - agreed.window, horizon.slots, np.nan)
        ours: Vector | float = agreed.values[-1]  # for slots beyond it, if our file has gone
        if np.isnan(kept).any():
            with suppress(InputError):
                ours = horizon.series(key, value, quantity, quantity == "price")
        return np.where(np.isnan(kept), ours, kept)


def _sides(block: Block) -> list[tuple[str, int, Vector]]:
    return [(f"{block.name}/import", 1, block.upper), (f"{block.name}/export", -1, -block.lower)]
