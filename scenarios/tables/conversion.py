"""From a column's numbers to the scenario's unit, and whether that reading of them is plausible."""

import math
from typing import Literal, NamedTuple

import numpy as np

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.tables.registers import looks_cumulative
from peerwatt.scenarios.tables.source import Values
from peerwatt.scenarios.tables.table import ReadOptions
from peerwatt.scenarios.tables.units import Unit, parse_price_unit, parse_unit

Quantity = Literal["price", "power", "other"]
# What a typical value may be in the scenario's unit: with no unit stated, and with one.
_PLAUSIBLE = {
    ("price", "kW"): ((1e-3, 3), (1e-3, 10)),
    ("price", "MW"): ((1, 1e4), (1, 1e4)),
    ("power", "kW"): ((0, 500), (1e-3, 1e5)),
    ("power", "MW"): ((0, 1e5), (1e-6, 1e6)),
}


class Wanted(NamedTuple):
    quantity: Quantity
    target: str  # the scenario's unit of power
    unit: str | None  # this and the rest are the series' keys
    scale: float | None
    cumulative: bool | None


def conversion(
    wanted: Wanted, settings: ReadOptions, values: Values, notes: list[str]
) -> tuple[float, bool]:
    """The factor to the scenario's unit, and whether each row is an energy to spread over it."""
    scale, target = 1.0 if wanted.scale is None else wanted.scale, wanted.target
    if not math.isfinite(scale):
        raise InputError("scale must be finite")
    if wanted.cumulative and wanted.quantity == "price":
        raise InputError("cumulative is for a meter's running total, not for a price")
    unit, is_price = _unit(wanted, settings, values), wanted.quantity == "price"
    if wanted.quantity == "other":
        return scale, bool(wanted.cumulative)
    factor = 1.0 if unit is None else unit.price_factor(target) if is_price else unit.factor(target)
    is_energy = not is_price and (unit.is_energy if unit else bool(wanted.cumulative))
    if wanted.cumulative and not is_energy:
        raise InputError(
            f"{values.name!r} is a power, so it has no running total; if it is an energy, give "
            f"{settings.option('unit', 'kWh')}"
        )
    if unit and wanted.unit is None and (factor != 1 or is_energy):
        _note_conversion(wanted, settings, values.name, unit, notes)
    if not is_price and wanted.cumulative is None and (is_energy or unit is None):
        _check_not_cumulative(values, settings, is_energy, notes)
    if wanted.unit is None and wanted.scale is None and not wanted.cumulative:
        _note_implausible(wanted, settings, values, unit, factor, notes)
    return factor * scale, is_energy


def _unit(wanted: Wanted, settings: ReadOptions, values: Values) -> Unit | None:
    is_price = wanted.quantity == "price"
    if wanted.unit is None:
        return values.price_unit if is_price else values.unit
    unit = (parse_price_unit if is_price else parse_unit)(wanted.unit)
    if unit is None or wanted.quantity == "other":
        known = "EUR/kWh, EUR/MWh or ct/kWh" if is_price else "W, kW, MW, Wh, kWh or MWh"
        cause = (
            "is for prices and powers" if wanted.quantity == "other" else f"is a unit like {known}"
        )
        raise InputError(f"{settings.option('unit')} {cause}, not {wanted.unit!r}")
    return unit


def _note_conversion(
    wanted: Wanted, settings: ReadOptions, name: str, unit: Unit, notes: list[str]
) -> None:
    is_price, target = wanted.quantity == "price", wanted.target
    stated = unit.as_price if is_price else f"in {unit.name}"
    if wanted.scale is not None:
        as_stated = ("ct/" if unit.cents else "") + unit.name
        raise InputError(
            f"{name!r} is {stated}, and scale may be meant to convert "
            f"that; add {settings.option('unit', as_stated)} to convert first and then scale, "
            f"or {settings.option('unit', target + 'h' * is_price)} to scale alone"
        )
    into = f"per {target}h" if is_price else f"mean {target}" if unit.is_energy else target
    notes.append(f"{name!r} is {stated}; converted to {into}")


def _check_not_cumulative(
    values: Values, settings: ReadOptions, is_energy: bool, notes: list[str]
) -> None:
    """Without a unit, numbers that only rise may be anything. So that is only warned of."""
    numbers = values.profile.values if values.profile else values.by_row
    if (looks := looks_cumulative(numbers, values.name)) is False:
        return
    yes, no = (settings.number("cumulative", each) for each in ("true", "false"))
    words = f"{values.name!r} keeps rising, as a meter's running total does; "
    words += f"if it is one, give {yes}, and if not, {no}"
    if looks and is_energy:
        raise InputError(words)
    notes.append(words)


def _note_implausible(
    wanted: Wanted,
    settings: ReadOptions,
    values: Values,
    unit: Unit | None,
    factor: float,
    notes: list[str],
) -> None:
    sizes = np.abs(values.by_row[np.isfinite(values.by_row) & (values.by_row != 0)])
    low, high = _PLAUSIBLE[wanted.quantity, wanted.target][unit is not None]
    if sizes.size and not low <= (typical := float(np.median(sizes))) * factor <= high:
        is_price = wanted.quantity == "price"
        name = unit.name if unit else wanted.target + "h" * is_price
        taken = unit.as_price if unit and is_price else f"{'per' if is_price else 'in'} {name}"
        notes.append(
            f"{values.name!r} is typically {typical:.4g}, which is odd for a value {taken}; "
            f"{settings.option('unit')} says what it is in"
        )
