"""The grid connection and the circuits, as a coupling: one block of rows for each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.problem import Limit, Vector
from peerwatt.scenarios.files.checking import convert, unknown, within
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.schema import PublicConfig, Series
from peerwatt.scenarios.tables.series import Quantity

GRID_KEYS = ("price", "export_price", "import_limit", "export_limit")
NAMED_WEIGHT = 0.01  # a slot with less weight than this in a proof of infeasibility is not named


class Block(NamedTuple):
    name: str
    circuit: str | None
    lower_key: str
    upper_key: str
    lower: Vector
    upper: Vector


def circuit_key(name: str) -> str:
    return f"circuit.{name}.limit"


def changeable(public: PublicConfig) -> dict[str, Series | None]:
    """The keys that an operator may change, as the file has them."""
    grid = {f"grid.{key}": getattr(public.grid, key) for key in GRID_KEYS}
    return grid | {circuit_key(each.name): each.limit for each in public.circuit}


def checked_changes(public: PublicConfig, values: Mapping[str, Any]) -> dict[str, Series | None]:
    """An operator's changes hold plain numbers only: the network may not name a file."""
    known, changes = changeable(public), {}
    for key, value in values.items():
        if key not in known:
            raise unknown("key", key, known)
        optional = key.startswith("grid.") and key != "grid.price"
        kind: Any = float | list[float] | None if optional else float | list[float]
        with within(key):
            changes[key] = convert(value, kind)
    return changes


class Tariff:
    def __init__(
        self, public: PublicConfig, horizon: Horizon, changes: Mapping[str, Series | None]
    ) -> None:
        self.horizon = horizon
        self._values = changeable(public) | dict(changes)
        nothing, free = np.zeros(horizon.slots), np.full(horizon.slots, np.inf)
        self.price = self._series("grid.price", nothing, "price")
        self.export_price = self._series("grid.export_price", self.price, "price")
        keys = "grid.export_limit", "grid.import_limit"
        grid = Block("grid", None, *keys, -self._series(keys[0], free), self._series(keys[1], free))
        self.blocks = [grid]
        peak = public.grid.objective == "peak"
        if peak:
            limited = np.isfinite([grid.lower, grid.upper]).any()
            self.blocks = [Block("peak", None, "", "", -free, free)] + [grid] * bool(limited)
        for each in public.circuit:
            key = circuit_key(each.name)
            limit = self._series(key, free)
            self.blocks.append(Block(f"circuit.{each.name}", each.name, key, key, -limit, limit))

        lower = np.concatenate([block.lower for block in self.blocks])
        upper = np.concatenate([block.upper for block in self.blocks])
        self.coupling = Coupling.between(lower, upper, horizon.slots * peak)
        if not peak:
            self.coupling.buy[: horizon.slots] = self.price * horizon.hours
            # Two separate changes may put the export price above the price. The bill stays convex.
            self.coupling.sell[: horizon.slots] = (
                np.minimum(self.export_price, self.price) * horizon.hours
            )

    def check(self) -> None:
        if slots := np.flatnonzero(self.export_price > self.price).tolist():
            raise InputError(f"grid.export_price: above grid.price in {self.horizon.name(slots)}")

    @property
    def limits(self) -> list[Limit]:
        slots, limits = self.horizon.slots, []
        for number, block in enumerate(self.blocks):
            rows = slice(number * slots, (number + 1) * slots)
            for sign, side, bound in ((1, "import", block.upper), (-1, "export", block.lower)):
                if np.isfinite(bound[0]):
                    limits.append(Limit(f"{block.name}/{side}", rows, sign))
        return limits

    def explain(self, direction: Vector, shortfall: float) -> str:
        """Words for a proof that the limits along `direction` fall short."""
        horizon, faults = self.horizon, []
        for block, rows in zip(self.blocks, direction.reshape(-1, horizon.slots), strict=True):
            for key, sign, verb in ((block.upper_key, 1, "draw"), (block.lower_key, -1, "supply")):
                if slots := np.flatnonzero(sign * rows > NAMED_WEIGHT).tolist():
                    faults.append(
                        f"{key} is too low for what the agents must {verb} in {horizon.name(slots)}"
                    )
        amount = f"{shortfall * horizon.hours:.4g} {horizon.unit}h"
        return f"{', and '.join(faults)}: short by at least {amount}"

    def _series(self, key: str, default: Vector, quantity: Quantity = "power") -> Vector:
        value = self._values[key]
        return (
            default
            if value is None
            else self.horizon.series(key, value, quantity, quantity == "price")
        )
