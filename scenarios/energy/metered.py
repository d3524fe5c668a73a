"""Readings from the world: what a meter says of its limit, and whether a figure can be true."""

from itertools import product
from typing import Any

import numpy as np

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.problem import PHASES
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy.readings import Measurement
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.energy.tariff import power_per_amp
from peerwatt.scenarios.files.checking import convert
from peerwatt.scenarios.models.battery import Battery
from peerwatt.scenarios.models.device import Device
from peerwatt.scenarios.schema import PublicConfig, TomlTable

# No wire carries this many times its limit, so such a figure is a fault or in the wrong unit.
ABSURD = 20
# In kW: the least that a site is taken to carry, and what one with no limit is.
SMALLEST_SITE, UNLIMITED_SITE = 10.0, 500.0
OVERFULL = 1.5  # times a battery's capacity
TEMPERATURES = (-100.0, 400.0)  # wide enough for any scale, kelvins too
# Many meters give currents without a sign. If the power is below this part of what the currents
# would draw, some of them flow out.
POWER_FACTOR = 0.7
# Directions that fit the power within this part of the currents may all be true. A phase then
# counts as drawing if it does in any of them.
DOUBT = 0.1


class MeterReading(TomlTable, frozen=True, kw_only=True):
    power: float | None = None
    currents: tuple[float, float, float] | None = None
    circuit: str | None = None


def meter_name(circuit: str | None) -> str:
    return "grid" if circuit is None else f"circuit.{circuit}"


def has_fuse(public: PublicConfig, meter: str) -> bool:
    fuses = {meter_name(each.name): each.fuse for each in public.circuit}
    return bool(fuses.get(meter, public.grid.fuse))


def read_meter(site: Site, ledger: Ledger, body: Any) -> tuple[str, dict[int, float]]:
    """The meter's name, and its power on each phase. All of it together is phase 0."""
    reading, public = convert(body, MeterReading), site.public
    name, power = meter_name(reading.circuit), reading.power
    if (hearer := public.meters.get(name)) != site.config.id:
        raise InputError(f"{name}.meter is {hearer or 'not set'}, so this agent takes no reading")
    if reading.currents is None:
        if has_fuse(public, name):
            raise InputError(f"currents: missing; {name}.fuse needs the amps on its three phases")
        if power is None:
            raise InputError("expected power, currents or both")
    phases = np.multiply(reading.currents or (0, 0, 0), power_per_amp(public))
    if power is not None and phases.min() >= 0 and power < POWER_FACTOR * phases.sum():
        signs = np.array(list(product((1, -1), repeat=3)))
        misfit = np.abs(signs @ phases - power)
        phases = phases * signs[misfit <= misfit.min() + DOUBT * phases.sum()].max(axis=0)
    _check_power(site, ledger, "currents", float(np.abs(phases).sum()))
    _check_power(site, ledger, "power", power or 0.0)
    total = float(phases.sum()) if power is None else power
    return name, {0: total} | dict(zip(PHASES, phases.tolist(), strict=True))


def check_measurement(site: Site, ledger: Ledger, device: Device, measured: Measurement) -> None:
    _check_power(site, ledger, "power", measured.power or 0.0)
    if isinstance(device, Battery) and (measured.charge or 0) > OVERFULL * device.capacity:
        raise InputError(
            f"charge: {measured.charge:g} is far above the capacity; is it in {site.public.unit}h?"
        )
    if not TEMPERATURES[0] <= (measured.temperature or 0) <= TEMPERATURES[1]:
        raise InputError(f"temperature: {measured.temperature:g} is absurd")


def _check_power(site: Site, ledger: Ledger, key: str, power: float) -> None:
    unit = site.public.unit
    size = SMALLEST_SITE if unit == "kW" else SMALLEST_SITE / 1000
    if abs(power) <= ABSURD * size:
        return
    window, sizes = shared.count(ledger.shared, shared.WINDOW), []
    for known in (ledger, Ledger(ledger.own, {})):  # a cut leaves the config's limit plausible
        sizes += [
            limit.max() * (len(PHASES) if side.phase else 1)
            for side, limit in site.all_limits(known, window)
            if side.sign > 0 and side.key.startswith("grid/") and limit[0] < np.inf
        ]
    if abs(power) > ABSURD * max(sizes, default=UNLIMITED_SITE):
        raise InputError(f"{key}: {power:g} {unit} is absurd for this site; is its scale right?")
