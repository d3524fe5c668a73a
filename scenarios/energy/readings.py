"""Keeping an agent's devices true to the world: measurements, and the passing of time.

A measured state replaces the device's key at once. A measured power or plug is kept beside the keys
as the device's reading, so that it changes no forecast and no target. Times are in slots since the
horizon's start.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.live import rates
from peerwatt.protocol.live.owner import MeanPower
from peerwatt.protocol.problem import Vector
from peerwatt.protocol.state.ledger import Plan
from peerwatt.scenarios.energy.account import Account, Booked
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models import parse_device
from peerwatt.scenarios.models.device import Device
from peerwatt.scenarios.models.ev import Ev
from peerwatt.scenarios.models.load import Stuck
from peerwatt.scenarios.schema import NonNegative, TomlTable

# A measured power counts as true for this many seconds, but for a tenth of a slot at most. A state
# is carried at that power for so long, and a slot that begins within that time takes it over.
FRESH, FRESH_PART = 60.0, 0.1
MAX_CARRIED = 10  # states are carried through this many horizons; after that they are a guess
# A power is worth a new plan if it is off its forecast by this part of the tightest limit. With no
# limit, it must be off by a tenth of the forecast, and by 0.1 kW.
OFF_LIMIT, OFF_FORECAST, OFF_LEAST = 0.02, 0.1, {"kW": 0.1, "MW": 1e-4}
HELD = 0.05  # a source that is this near its setpoint is being held to it
ROUNDING = 1e-7  # of the largest power; a device that differs from its plan by less follows it

# A counter that runs faster than this many times the car's `max_power`, plus one step of so many
# kWh, has been replaced or misread.
COUNTER_SPEED, COUNTER_STEP = 2.0, 1.0

# Any of these keys:
#   power, time, held    the last measured power
#   plugged
#   booked               a car's energy counter when it was last read, and the `Account.mark` then
#   received             the car's `received` then, unless its need has been set since
#   stuck                a list of [time, the power that it may draw from then on]
#   met, session, began  a charger's
Reading = dict[str, Any]


class Measurement(TomlTable, frozen=True, kw_only=True):
    power: float | None = None
    charge: NonNegative | None = None
    temperature: float | None = None
    plugged: bool | None = None
    delivered: NonNegative | None = None


def padded(readings: Sequence[Reading], devices: int) -> list[Reading]:
    return [*readings[:devices], *[{}] * (devices - len(readings))]


def as_measured(device: Device, reading: Reading, horizon: Horizon) -> Device:
    """The device to plan for."""
    if steps := reading.get("stuck"):
        power: Any = _highest(steps, horizon)
        labels = {key: getattr(device, key) for key in ("model", "name", "bus", "phases")}
        return Stuck(power=power, least_power=device.least, **labels)
    if not reading.get("plugged", True):
        return device.unplugged()
    if "power" not in reading or (forecast := device.forecast(horizon)) is None:
        return device
    # A source that keeps to its setpoint could never report more. It starts each slot afresh.
    for time in (reading["time"], reading["time"] + _fresh(horizon) * (not reading.get("held"))):
        if 0 <= (slot := math.floor(time) - horizon.first) < horizon.slots:
            forecast[slot] = reading["power"]
    return device.with_forecast(forecast)


def _highest(steps: list[list[float]], horizon: Horizon) -> Vector:
    """By slot. The first step also holds for all time before it."""
    times, powers = np.array(steps).T
    slots = horizon.first + np.arange(horizon.slots).reshape(-1, 1)
    begun, ended = np.append(-np.inf, times[1:]) < slots + 1, np.append(times[1:], np.inf) <= slots
    highest: Vector = (powers * (begun & ~ended)).max(axis=1)
    return highest


def noted(own: dict[str, Any], index: int, **keys: Any) -> dict[str, Any]:
    """`own`, with these keys in a device's reading. None removes one."""
    readings = padded(own["readings"], len(own["devices"]))
    readings[index] = {
        k: value for k, value in (readings[index] | keys).items() if value is not None
    }
    return own | {"readings": readings}


def _counted(
    own: dict[str, Any], horizon: Horizon, index: int, car: Ev, reading: Reading, counter: float
) -> tuple[dict[str, float], Account]:
    """The car's keys and the account, with what its counter counted in place of what we carried."""
    account, now = Account.of(own), own["time"] or 0.0
    if "booked" not in reading:
        return {}, account
    last, *marked = reading["booked"]
    counted, hours = counter - last, (now - marked[0]) * horizon.hours
    step = COUNTER_STEP * {"kW": 1, "MW": 1e-3}[horizon.unit]
    if not 0 <= counted <= COUNTER_SPEED * car.max_power * hours + step:
        return {}, account
    account = account.counted(index, marked, now, counted / horizon.hours)
    if "received" not in reading:
        return {}, account
    carried = car.received - reading["received"]
    more = float(np.clip(counted * car.efficiency - carried, -car.received, car.energy))
    return {"energy": car.energy - more, "received": car.received + more}, account


def taken(
    own: dict[str, Any], horizon: Horizon, index: int, measured: Measurement, setpoint: float | None
) -> dict[str, Any]:
    """`own`, with a measurement of one device."""
    tables, readings = list(own["devices"]), padded(own["readings"], len(own["devices"]))
    device, reading = parse_device(tables[index]), dict(readings[index])
    for name, key in device.measures.items():
        if key and (value := getattr(measured, name)) is not None:
            # Carrying it for no time writes down the targets whose default is the state.
            tables[index] = tables[index] | device.carry(horizon, 0.0, 0.0) | {key: value}
    if measured.plugged is not None:
        reading["plugged"] = measured.plugged
    if measured.delivered is not None and isinstance(device, Ev):
        keys, account = _counted(own, horizon, index, device, reading, measured.delivered)
        tables[index], own = tables[index] | keys, own | account.stored
        reading["booked"] = [measured.delivered, *account.mark(index, own["time"] or 0.0)]
        reading["received"] = keys.get("received", device.received)
    if (power := measured.power) is not None:
        forecast = as_measured(device, reading, horizon).forecast(horizon)
        held = curtailed = False
        if device.flexible and forecast is not None and setpoint is not None:
            near = HELD * abs(forecast[0])
            held, curtailed = bool(abs(power - setpoint) <= near), setpoint > forecast[0] + near
        if not (held and curtailed):  # what a curtailed source gives is not all that it has
            reading |= {"power": power, "time": own["time"] or 0.0, "held": held}
    readings[index] = reading
    return own | {"devices": tables, "readings": readings}


def carried(
    own: dict[str, Any],
    horizon_at: Callable[[int], Horizon],
    served: MeanPower,
    safe_power: float,
    now: float,
    beside: float = 0.0,
) -> dict[str, Any]:
    """`own`, with each device's state carried forward at the power served, or measured.

    It books their energy too, and the unmodelled power `beside` them.
    """
    since, tables = own["time"], list(own["devices"])
    if since is not None and now <= since:
        return own
    readings = padded(own["readings"], len(tables))
    start = now if since is None else max(since, now - MAX_CARRIED * horizon_at(0).slots)
    account = Account.of(own | {"time": start})
    while start < now:
        horizon = horizon_at(math.floor(start))
        end = min(now, horizon.first + 1)
        powers, horizon.elapsed = served(start, end), end - horizon.first
        if powers is None or powers.size != len(tables):
            powers = (
                np.zeros(len(tables))
                if powers is not None or len(tables) != 1
                else (safe_power * _presence(tables[0], readings[0], horizon, start, end))
            )
        more = Booked(horizon.first, [], [], beside * (end - start))
        for index, (power, reading) in enumerate(zip(powers.tolist(), readings, strict=True)):
            fresh = 0.0
            if "power" in reading:
                fresh = max(min(end, reading["time"] + _fresh(horizon)) - start, 0.0)
                power += (reading["power"] - power) * fresh / (end - start)
            more.energy.append(power * (end - start))
            more.measured.append(fresh if power or reading.get("plugged", True) else end - start)
            try:
                changed = parse_device(tables[index]).carry(
                    horizon, power, (end - start) * horizon.hours
                )
            except InputError:  # a data file has gone; the epoch that follows reports it
                continue
            tables[index] = tables[index] | changed
        account, start = account.added(more, since), end
    return own | {"time": now, "devices": tables} | account.stored


def measured_power(reading: Reading, horizon: Horizon, now: float) -> float | None:
    """If it is fresh."""
    fresh = "power" in reading and now - reading["time"] <= _fresh(horizon)
    return float(reading["power"]) if fresh else None


def followed(own: dict[str, Any], horizon: Horizon, plan: Plan) -> Vector:
    """What each device will really draw under this plan."""
    power, present = rates.planned(plan), max(math.floor(own["time"] or 0.0) - plan.window, 0)
    for index, device in enumerate(_planned_devices(own, horizon, plan)):
        try:
            actual = device.follow(horizon, power[index], present)
        except InputError:
            continue
        planned = plan.devices[index]
        if device.flexible and (device.phases != planned.phases or device.least > planned.least):
            actual = 0 * actual  # the plan may overload its new phases, or starve it
        differs = np.abs(actual - power[index]) > ROUNDING * np.abs(actual).max()
        power[index] = np.where(differs, actual, power[index])
    return power


def assumptions(
    device: Device, reading: Reading, horizon: Horizon, report: dict[str, Any]
) -> dict[str, Any]:
    """What a plan takes to be true of a device."""
    forecast, levels = device.forecast(horizon), device.levels(report)
    assumed: dict[str, Any] = {"plugged": reading.get("plugged", True)}
    assumed |= {"stuck": reading["stuck"]} if "stuck" in reading else {}
    assumed |= {} if forecast is None else {"forecast": forecast.tolist()}
    return assumed | ({"levels": levels.values} if levels else {})


def departs(
    own: dict[str, Any], horizon: Horizon, plan: Plan, limits: list[Vector], now: float
) -> bool:
    """Whether some device is far enough from what the plan assumed to be worth a new one."""
    devices, slot = _planned_devices(own, horizon, plan), max(math.floor(now) - plan.window, 0)
    if not devices or slot >= horizon.slots or "assumed" not in plan.details:
        return True
    edges = rates.slot_edges(plan.window, plan.elapsed, horizon.slots)
    readings = padded(own["readings"], len(devices))
    for device, reading, assumed in zip(devices, readings, plan.details["assumed"], strict=True):
        if reading.get("plugged", True) != assumed["plugged"]:
            return True
        if reading.get("stuck") != assumed.get("stuck"):
            return True
        if levels := device.levels({}):
            expected = np.interp(now, edges, assumed["levels"])
            if abs(levels.values[0] - expected) > levels.tolerance:
                return True
        if (forecast := device.forecast(horizon)) is not None:
            expected = assumed["forecast"][slot]
            free = max(OFF_FORECAST * abs(expected), OFF_LEAST[horizon.unit])
            matters = min(
                (OFF_LIMIT * limit[slot] for limit in limits if limit[slot]), default=free
            )
            if abs(forecast[slot] - expected) > matters:
                return True
    return False


def _planned_devices(own: dict[str, Any], horizon: Horizon, plan: Plan) -> list[Device]:
    """The devices as measured. None at all if the plan is for other ones."""
    tables = own["devices"]
    if [table["model"] for table in tables] != [each["model"] for each in plan.details["devices"]]:
        return []
    readings = padded(own["readings"], len(tables))
    try:
        return [
            as_measured(parse_device(table), reading, horizon)
            for table, reading in zip(tables, readings, strict=True)
        ]
    except InputError:
        return []


def _presence(
    table: dict[str, Any], reading: Reading, horizon: Horizon, start: float, end: float
) -> Vector:
    """The part of this time that a device is there to draw its safe power."""
    arrive, depart = parse_device(table).stay(horizon) or (None, None)
    edges = (np.array([start, end]) - horizon.first) * horizon.hours
    there: Vector = rates.presence(arrive, depart, edges) * reading.get("plugged", True)
    return there


def _fresh(horizon: Horizon) -> float:
    return min(FRESH / 3600 / horizon.hours, FRESH_PART)
