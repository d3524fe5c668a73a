"""A charger's meter values, whichever of them it sends."""

import math
from collections import defaultdict
from datetime import UTC, datetime
from typing import Any, NamedTuple

from peerwatt.node.net.replies import Json

ENERGY, POWER, CURRENT = "energy.active.import.register", "power.active.import", "current.import"
SHORTEST = 5.0  # seconds; over less, a counter's steps are too coarse to give a power
CLOCK_STEP = 3600.0  # seconds; a sample that is older than the last by more has a new clock


class Sample(NamedTuple):
    power: float | None  # kW
    energy: float | None  # kWh, on its counter
    seconds: float = 0.0  # over which the power is a mean
    highest: float = 0.0  # amps on its busiest phase, if it tells them apart


class Samples:
    """Those of one connection."""

    def __init__(self, volts: float) -> None:
        self._volts, self._newest = volts, -math.inf
        self._counter: tuple[float, float] | None = None  # when, and the energy

    def newest(self, entries: list[Json], now: float) -> Sample | None:
        """None if all are older than one that we have had. Raises ValueError for a bad number."""
        by_time: dict[float, list[Json]] = defaultdict(list)
        for entry in entries:
            by_time[_time(entry.get("timestamp"), now)] += entry["sampledvalue"]
        time = max(by_time, default=self._newest - 1)
        if not by_time or self._newest - CLOCK_STEP < time < self._newest:
            return None
        found = {each: _by_phase(by_time[time], each) for each in (POWER, ENERGY, CURRENT)}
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


def _by_phase(values: list[Json], measurand: str) -> dict[str, float]:
    """In kW, kWh or amps. A total has an empty phase."""
    by_phase = {}
    for each in values:
        phase, unit = str(each.get("phase") or "").upper()[:2], str(each.get("unit")).lower()
        wanted = str(each.get("measurand") or ENERGY).lower() == measurand
        if wanted and phase in ("", "L1", "L2", "L3") and each.get("format") != "SignedData":
            if isinstance(each["value"], bool) or not math.isfinite(value := float(each["value"])):
                raise ValueError
            by_phase[phase] = value if measurand == CURRENT or unit[:1] == "k" else value / 1000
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
