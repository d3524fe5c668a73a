"""A pglib-uc unit commitment case as dispatch with ramps: the on/off decisions are relaxed."""

from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.checking import LARGEST_NUMBER, Document
from peerwatt.scenarios.files.text import read_text
from peerwatt.scenarios.importers.costs import convex_hull, cost_keys
from peerwatt.scenarios.importers.imported import (
    Imported,
    agent_ids,
    island,
    scenario_name,
    series,
)
from peerwatt.scenarios.schema import MAX_SLOTS
from peerwatt.scenarios.tables.records import parse_json

# The bounds also refuse NaN and infinity, which Python's JSON lets through.
Number = Annotated[float, msgspec.Meta(ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
Power = Annotated[float, msgspec.Meta(ge=0, le=LARGEST_NUMBER)]
T = TypeVar("T")


class _Production(msgspec.Struct):
    mw: Power
    cost: Number


class _Thermal(msgspec.Struct):
    power_output_minimum: Power
    power_output_maximum: Power
    ramp_up_limit: Power
    ramp_down_limit: Power
    piecewise_production: Annotated[list[_Production], msgspec.Meta(min_length=1)]
    power_output_t0: Power | None = None
    ramp_startup_limit: Power = LARGEST_NUMBER
    ramp_shutdown_limit: Power = LARGEST_NUMBER
    must_run: bool | float = False


class _Renewable(msgspec.Struct):
    power_output_minimum: list[Power]
    power_output_maximum: list[Power]


class _Case(msgspec.Struct):
    time_periods: Annotated[int, msgspec.Meta(ge=1, le=MAX_SLOTS)]
    demand: list[Number]
    thermal_generators: dict[str, Any]
    renewable_generators: dict[str, Any] = {}
    reserves: list[Number] = []


def import_unit_commitment(path: Path, encoding: str | None = None) -> Imported:
    document = parse_json(read_text(path, encoding), path)
    case = _convert(document, _Case, f"{path}: not a pglib-uc case")
    _check_length(case.demand, case.time_periods, f"{path}: demand")
    names, devices = [], []
    for name, keys in case.thermal_generators.items():
        place = f"{path}: thermal generator {name!r}"
        unit = _convert(keys, _Thermal, place)
        names.append(name)
        devices.append(_thermal(unit, place))
    for name, keys in case.renewable_generators.items():
        place = f"{path}: renewable generator {name!r}"
        names.append(name)
        devices.append(_renewable(_convert(keys, _Renewable, place), case.time_periods, place))
    if not devices:
        raise InputError(f"{path}: has no generators")
    notes = [
        f"dispatch of {len(case.thermal_generators)} thermal and {len(case.renewable_generators)} "
        f"renewable generators over {case.time_periods} hours",
        "on/off decisions are relaxed: a unit that need not run may give anything from 0 to its "
        "maximum, at the convex hull of its costs; start-up costs, and minimum up and "
        "down times, are left out",
    ]
    if any(case.reserves):
        notes.append("the reserve requirement is left out")
    plants = {id_: [device] for id_, device in zip(agent_ids(names, notes), devices, strict=True)}
    return Imported(island(scenario_name(path), case.time_periods, case.demand, plants), notes)


def _convert(value: Any, shape: type[T], place: str) -> T:
    try:
        return msgspec.convert(value, shape, strict=False)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(f"{place}: {error}") from None


def _check_length(values: list[float], periods: int, place: str) -> None:
    if len(values) != periods:
        raise InputError(f"{place} has {len(values)} values for {periods} time_periods")


def _steps(unit: _Thermal) -> tuple[float, float]:
    """The most that its output can rise, and fall, in an hour.

    Its ramps bind only above its minimum. A start or a stop jumps by that minimum as well, up to a
    limit of its own.
    """
    jump = 0.0 if unit.must_run else unit.power_output_minimum
    up, down, most = unit.ramp_up_limit, unit.ramp_down_limit, unit.power_output_maximum
    return (
        max(up, min(unit.ramp_startup_limit, jump + up, most)),
        max(down, min(unit.ramp_shutdown_limit, jump + down, most)),
    )


def _thermal(unit: _Thermal, place: str) -> Document:
    if unit.power_output_minimum > unit.power_output_maximum:
        raise InputError(f"{place}: power_output_minimum is above power_output_maximum")
    points = [(point.mw, point.cost) for point in unit.piecewise_production]
    device: Document = {"model": "generator", "max_power": unit.power_output_maximum}
    if unit.must_run:
        device["min_power"] = unit.power_output_minimum
    else:
        points.append((0.0, 0.0))  # off
    ramp, down = _steps(unit)
    device |= {"ramp": ramp} | ({"ramp_down": down} if down != ramp else {})
    if unit.power_output_t0 is not None:
        # A unit that must run but is off starts with a jump, which its start-up ramp allows.
        device["initial"] = max(unit.power_output_t0, device.get("min_power", 0.0) - ramp)
    return device | cost_keys(convex_hull(points))


def _renewable(unit: _Renewable, periods: int, place: str) -> Document:
    low, high = unit.power_output_minimum, unit.power_output_maximum
    _check_length(low, periods, f"{place}: power_output_minimum")
    _check_length(high, periods, f"{place}: power_output_maximum")
    for period, (least, most) in enumerate(zip(low, high, strict=True), 1):
        if least > most:
            raise InputError(f"{place}: its minimum is above its maximum in period {period}")
    if any(low):
        return {"model": "generator", "max_power": series(high), "min_power": series(low)}
    return {"model": "solar", "available": series(high)}
