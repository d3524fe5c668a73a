"""The slots being planned, and series laid onto them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.errors import InputError, first_few
from peerwatt.protocol.live.rates import slot_edges
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.files.checking import within
from peerwatt.scenarios.schema import Series
from peerwatt.scenarios.tables.series import CsvSeries, Quantity, read_series
from peerwatt.scenarios.tables.zones import fixed, later, parse_zone


@dataclass
class Horizon:
    """`slots` slots of `hours` each, the first of which begins at `start`, if that is known."""

    slots: int
    hours: float
    origin: datetime | None = None  # the scenario's own start
    first: int = 0  # how many slots a rolling horizon has moved on since then
    rolling: bool = False
    unit: str = "kW"
    folder: Path = Path()
    urgency: float | None = None  # a price of energy above all others; None if nothing is costed
    warnings: list[str] = field(default_factory=list)
    # On a live site, the part of the first slot that has passed. Only what is left of it is
    # planned.
    elapsed: float | None = None
    worth: float | None = None  # for a best-effort plan: the dearest cost of a unit for one slot
    top_price: float = 0.0  # the tariff's highest
    tariff: tuple[Vector, Vector] | None = None  # its prices for import and for export
    timezone: str | None = None
    fairness: float = 0.0  # by this part a car's `shortfall_cost` grows as it loses all of its need
    cache: Path = Path()  # the folder for fetched prices

    @property
    def start(self) -> datetime | None:
        return self.moment(0)

    def moment(self, slot: int) -> datetime | None:
        """When this slot of the window begins, on the site's clock."""
        zone = parse_zone(self.timezone) if self.timezone else None
        return self.origin and later(self.origin, (self.first + slot) * self.hours, zone)

    def month(self, slot: int) -> int:
        """A number for the calendar month in which this slot of the window begins."""
        moment = self.moment(slot)
        return 12 * moment.year + moment.month if moment else 0

    @property
    def lengths(self) -> Any:
        """The hours that are planned in each slot: a vector, or one number if all are whole."""
        return self.hours if self.elapsed is None else np.diff(self.edges)

    @property
    def edges(self) -> Vector:
        """Where the planned part of each slot begins, and the last ends, in hours."""
        return slot_edges(0, self.elapsed or 0.0, self.slots) * self.hours

    @property
    def lenient(self) -> bool:
        """Whether a target that is out of reach is only warned of."""
        return self.rolling or self.worth is not None

    def series(
        self,
        key: str,
        value: Series | Vector,
        quantity: Quantity = "power",
        signed: bool = False,
        on_covered: Callable[[int], None] | None = None,
    ) -> Vector:
        """One number per slot. As a horizon rolls on, a list repeats."""
        if isinstance(value, np.ndarray):  # laid out already, with a measurement in it
            return value.copy()
        if isinstance(value, CsvSeries):
            if value.url:
                raise InputError(f"{key}: only grid.price and grid.export_price can have a url")
            with within(key):
                values, notes = read_series(
                    replace(value, timezone=value.timezone or self.timezone),
                    self.folder,
                    start=self.origin,
                    minutes=self.hours * 60,
                    slots=self.slots,
                    first=self.first,
                    extend=self.rolling,
                    quantity=quantity,
                    unit=self.unit,
                    on_covered=on_covered or (lambda _: None),
                )
            self.warnings += notes
        elif not isinstance(value, list):
            values = np.full(self.slots, float(value))
        elif len(value) == self.slots or (self.rolling and len(value) > self.slots):
            values = np.array(value, float)[(self.first + np.arange(self.slots)) % len(value)]
        else:
            raise InputError(f"{key}: {len(value)} values for {self.slots} slots")
        if not signed and values.min() < 0:
            slot = int(values.argmin())
            where = "" if isinstance(value, int | float) else f" in {self.name([slot])}"
            raise InputError(f"{key}: must not be negative, but is {values[slot]:g}{where}")
        if not signed and isinstance(value, list) and min(value) < 0:  # beyond this window
            entry = value.index(min(value))
            raise InputError(
                f"{key}: must not be negative, but entry {entry + 1} is {min(value):g}"
            )
        return values

    def offset(self, key: str, time: float | datetime) -> float:
        """Hours from the start of the first slot."""
        if isinstance(time, datetime):
            if self.origin is None:
                raise InputError(f"{key}: a date-time needs horizon.start; or give hours")
            if time.tzinfo and not self.origin.tzinfo:
                raise InputError(f"{key}: it has a UTC offset, so horizon.start needs one too")
            zone = parse_zone(self.timezone) if self.timezone else self.origin.tzinfo
            moment = fixed(time if time.tzinfo else time.replace(tzinfo=zone))
            time = (moment - self.origin) / timedelta(hours=1)
        return time - self.first * self.hours

    def name(self, slots: list[int]) -> str:
        """Words for some slots, counted from 0: "slots 2-4 (19:00-22:00), 7 (…)"."""
        runs = np.split(slots, np.flatnonzero(np.diff(slots) != 1) + 1)
        names = []
        for run in runs:
            text = f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}"
            if self.origin:
                begins, ends = (self.moment(int(k)) for k in (run[0], run[-1] + 1))
                day = "%d %b " if self.slots * self.hours > 24 else ""
                text += f" ({begins:{day}%H:%M}-{ends:%H:%M})"
            names.append(text)
        return f"slot{'s' * (len(slots) > 1)} {first_few(names, 6)}"
