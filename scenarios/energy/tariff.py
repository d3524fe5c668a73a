"""The grid connection and the circuits, as a coupling.

Usually one block of rows stands for the connection, with its bill and both its limits, and one more
for each circuit. On a live site the bill and the limits count different things. The bill counts
energy, of which less is left in the present slot, and a limit counts the rate at the worst instant.
The bill and each side of each limit then have a block of their own.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.problem import Limit, Side, Vector
from peerwatt.protocol.state.allowances import shifted
from peerwatt.protocol.state.series import FileSeries
from peerwatt.scenarios.files.checking import convert, unknown, within
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.schema import PublicConfig, Series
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


def circuit_key(name: str) -> str:
    return f"circuit.{name}.limit"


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


def read_files(values: Mapping[str, Any], horizon: Horizon) -> dict[str, FileSeries]:
    """Those of these series that come from files. One that cannot be read is left out."""
    copies = {}
    for key, value in values.items():
        if isinstance(value, CsvSeries):
            covered: list[int] = []
            with suppress(InputError):
                quantity = _quantity(key)
                series = horizon.series(key, value, quantity, quantity == "price", covered.append)
                copies[key] = FileSeries(horizon.first, series.tolist(), covered[0])
    return copies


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
        nothing, free = np.zeros(horizon.slots), np.full(horizon.slots, np.inf)
        self.price = self._series("grid.price", nothing)
        self.export_price = self._series("grid.export_price", self.price)
        keys = "grid.export_limit", "grid.import_limit"
        grid = Block("grid", None, *keys, -self._series(keys[0], free), self._series(keys[1], free))
        self.blocks = [grid]
        self._peak = public.grid.objective == "peak"
        if self._peak:
            limited = np.isfinite([grid.lower, grid.upper]).any()
            self.blocks = [Block("peak", None, "", "", -free, free)] + [grid] * bool(limited)
        self._guarded = [grid]
        for each in public.circuit:
            key = circuit_key(each.name)
            limit = self._series(key, free)
            self.blocks.append(Block(f"circuit.{each.name}", each.name, key, key, -limit, limit))
            self._guarded.append(self.blocks[-1])

    @cached_property
    def rows(self) -> list[Block]:
        """The blocks of the coupling."""
        if self.horizon.elapsed is None and not self.instant:
            return self.blocks
        free = np.full(self.horizon.slots, np.inf)
        rows = [
            self.blocks[0] if self._peak else Block("grid", None, "", "", -free, free, "energy")
        ]
        for block in self._guarded:
            sides = [
                block._replace(lower=-free, measure="most"),
                block._replace(upper=free, measure="least"),
            ]
            parts = sides if self.instant else [block]
            rows += [part for part in parts if np.isfinite([part.lower, part.upper]).any()]
        return rows

    @cached_property
    def coupling(self) -> Coupling:
        slots, hours = self.horizon.slots, self.horizon.hours
        lower = np.concatenate([block.lower for block in self.rows])
        upper = np.concatenate([block.upper for block in self.rows])
        coupling = Coupling.between(lower, upper, slots * self._peak)
        if not self._peak:
            coupling.buy[:slots] = self.price * hours
            # Two separate changes may put the export price above the price. The bill stays convex.
            coupling.sell[:slots] = np.minimum(self.export_price, self.price) * hours
        return coupling

    def check(self) -> None:
        if slots := np.flatnonzero(self.export_price > self.price).tolist():
            raise InputError(f"grid.export_price: above grid.price in {self.horizon.name(slots)}")

    @property
    def limits(self) -> list[Limit]:
        slots = self.horizon.slots
        return [
            Limit(key, slice(number * slots, (number + 1) * slots), sign)
            for number, block in enumerate(self.rows)
            for key, sign, bound in _sides(block)
            if np.isfinite(bound[0])
        ]

    def sides(self, circuits: Collection[str]) -> list[tuple[Side, Vector]]:
        """With their limits, infinite or not, for an agent that is on these circuits."""
        return [
            (Side(key, sign, block.circuit is None or block.circuit in circuits), bound)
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
        return f"{', and '.join(faults)}: short by at least {amount}"

    def _series(self, key: str, default: Vector) -> Vector:
        value, horizon, quantity = self._values[key], self.horizon, _quantity(key)
        if value is None:
            return default
        agreed = self._agreed.get(key) if isinstance(value, CsvSeries) else None
        if agreed is None:
            return horizon.series(key, value, quantity, quantity == "price")
        known = shifted(agreed.values, horizon.first - agreed.window, horizon.slots, np.nan)
        ours: Vector | float = agreed.values[-1]  # for slots beyond it, if our file has gone
        if np.isnan(known).any():
            with suppress(InputError):
                ours = horizon.series(key, value, quantity, quantity == "price")
        return np.where(np.isnan(known), ours, known)


def _sides(block: Block) -> list[tuple[str, int, Vector]]:
    return [(f"{block.name}/import", 1, block.upper), (f"{block.name}/export", -1, -block.lower)]
