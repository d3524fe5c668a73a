"""A charger's meter values, whichever of them it sends."""

import math
from collections import defaultdict
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

from peerwatt.node.net.replies import Json
from peerwatt.protocol.errors import InputError

ENERGY, POWER, CURRENT = "energy.active.import.register", "power.active.import", "current.import"
# By measurand and unit: the factor to kW, kWh or amps. The empty unit is the default.
UNITS = {
    ENERGY: {"": 1e-3, "wh": 1e-3, "kwh": 1.0},
    POWER: {"": 1e-3, "w": 1e-3, "kw": 1.0},
    CURRENT: {"": 1.0, "a": 1.0, "amp": 1.0},
}
NOISE = 0.1  # kW, kWh or amps; an idle meter may read this far below 0
SHORTEST = 5.0  # seconds; over less, a counter's steps are too coarse to give a power
CLOCK_STEP = 3600.0  # seconds; a sample that is older than the last by more has a new clock


class Sample(NamedTuple):
    power: float | None  # kW
    energy: float | None  # kWh, on its counter
    seconds: float = 0.0  # over which the power is a mean
    highest: float = 0.0  # amps on its busiest phase, if it tells them apart


class Samples:
    """Those of one connection."""

    def __init__(self, volts: float, refuse: Callable[[InputError], None]) -> None:
        self._volts, self._refuse, self._newest = volts, refuse, -math.inf
        self._counter: tuple[float, float] | None = None  # when, and the energy

    def newest(self, entries: list[Json], now: float) -> Sample | None:
        """None if all are older than one that we have had. Raises ValueError for a bad number."""
        by_time: dict[float, list[Json]] = defaultdict(list)
        for entry in entries:
            by_time[_time(entry.get("timestamp"), now)] += entry["sampledvalue"]
        time = max(by_time, default=self._newest - 1)
        if not by_time or self._newest - CLOCK_STEP < time < self._newest:
            return None
        found = {each: self._sound(by_time[time], each) for each in (POWER, ENERGY, CURRENT)}
        power, energy, amps = (_total(values, each) for each, values in found.items())
        currents = [value for phase, value in found[CURRENT].items() if phase]
        currents += [1000 * value / self._volts for phase, value in found[POWER].items() if phase]
        self._newest, seconds = time, 0.0
        if power is None and amps is not None:
            power = amps * self._volts / 1000
        if energy is not None:
            since, before = self._counter or (-math.inf, math.inf)
            if not 0 <= time - since < SHORTEST:
                self._counter = time, energy
                if power is None and energy >= before and time > since:
                    power, seconds = (energy - before) * 3600 / (time - since), time - since
        return Sample(power, energy, seconds, max(currents, default=0.0))

    def _sound(self, values: list[Json], measurand: str) -> dict[str, float]:
        """A measurand that cannot be true is left out, and the others still count."""
        try:
            return _by_phase(values, measurand)
        except InputError as error:
            self._refuse(error)
            return {}


def _by_phase(values: list[Json], measurand: str) -> dict[str, float]:
    """In kW, kWh or amps. A total has an empty phase."""
    by_phase = {}
    for each in values:
        phase, unit = str(each.get("phase") or "").upper()[:2], str(each.get("unit") or "")
        wanted = str(each.get("measurand") or ENERGY).lower() == measurand
        if wanted and phase in ("", "L1", "L2", "L3") and each.get("format") != "SignedData":
            if isinstance(each["value"], bool) or not math.isfinite(value := float(each["value"])):
                raise ValueError
            if not (factor := UNITS[measurand].get(unit.lower())):
                raise InputError(f"{measurand.title()} cannot be in {unit[:20]}")
            if value * factor < -NOISE:
                raise InputError(f"{measurand.title()} is {value:g}, and cannot be negative")
            by_phase[phase] = max(value * factor, 0.0)
    return by_phase


def _total(by_phase: dict[str, float], measurand: str) -> float | None:
    phases = [value for phase, value in by_phase.items() if phase]
    if "" in by_phase and not (measurand == CURRENT and phases):
        return by_phase[""]
    return sum(phases) if phases else None


def _time(text: Any, now: float) -> float:
    try:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (TypeError, ValueError, OverflowError):
        return now
