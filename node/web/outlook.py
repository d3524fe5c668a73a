"""What an owner asks of each device: what now, what next, will it be ready, and at what cost."""

import re

from peerwatt.node.net.replies import Json
from peerwatt.node.web.goals import Goals
from peerwatt.node.web.page_times import PageTimes
from peerwatt.node.web.wording import money, rough
from peerwatt.protocol.live.served import Served
from peerwatt.protocol.live.standing import Standing
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy import estimate, readings
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.models import parse_device
from peerwatt.scenarios.models.appliance import Appliance
from peerwatt.scenarios.models.battery import Battery
from peerwatt.scenarios.models.device import Device, Time
from peerwatt.scenarios.models.ev import Ev
from peerwatt.scenarios.results.labels import device_labels

# By model: the words for drawing, for supplying, and for neither.
VERBS = {
    "ev": ("charge at", "", "wait"),
    "battery": ("charge at", "discharge at", "rest"),
    "thermostat": ("run at", "", "stay off"),
    "appliance": ("run at", "", "stay off"),
}
OTHER_VERBS = ("draw", "supply", "rest")
SAME = 0.05  # of a device's highest power; a smaller step is not worth telling
NOTHING = 1e-6  # of a unit of power


class Outlook:
    """Times are in slots since the horizon's start."""

    def __init__(
        self, site: Site, ledger: Ledger, served: Served | None, limits: list[Standing], now: float
    ) -> None:
        self._site, self._ledger, self._limits = site, ledger, limits
        self._times = times = PageTimes(site, ledger, now)
        self._horizon, self._time, self._unit = times.horizon, times.now, site.public.unit
        tables = ledger.own["devices"]
        self._devices = [parse_device(table) for table in tables]
        self._readings = readings.padded(ledger.own["readings"], len(tables))
        reports = served.plan.details.get("devices", []) if served else []
        fits = [each["model"] for each in reports] == [table["model"] for table in tables]
        self._served = served if served and fits and served.slot(self._time) is not None else None

    def shown(self) -> Json:
        devices, served = list[Json](), self._served
        for index, label in enumerate(device_labels(self._ledger.own["devices"])):
            device = self._devices[index]
            label = label if device.name else re.sub(r"^ev\b", "car", label).capitalize()
            devices.append({"label": label, "fields": self._fields(device)})
            # A fixed horizon that has begun would plan "at once" in the past.
            begun = self._times.has_present and not self._site.rolls
            if isinstance(device, Ev) and self._site.public.grid.objective == "cost" and not begun:
                devices[-1]["charge_now"] = device.charge_now
        if served:
            bills = estimate.bill_ahead(self._site, self._ledger, served, self._times.since)
            steps = served.steps(self._time)
            goals = Goals(self._site, self._times, served, self._limits)
            for index, shown in enumerate(devices):
                shown |= self._doing(index, [(time, float(each[index])) for time, each in steps])
                shown["goal"] = self._goal(index, goals)
                shown["cost"] = self._cost(index, float(bills[index]), served)
        now = self._times.local(self._time) if self._times.has_present else None
        return {"devices": devices, "now": now, "from_start": self._horizon.origin is None}

    def _doing(self, index: int, steps: list[tuple[float, float]]) -> Json:
        device, reading = self._devices[index], self._readings[index]
        least = max(SAME * max(abs(power) for _, power in steps), NOTHING)
        power = steps[0][1]
        changes = [(time, each) for time, each in steps if abs(each - power) > least]
        now, note, then = self._order(device, power), "", "No change is planned"
        if changes:
            time, after = changes[0]
            ends = isinstance(device, Ev) and not any(p > least for t, p in steps if t >= time)
            what = "Stop at" if ends else f"{self._order(device, after)} from"
            then = f"{what} {self._times.at(time)}"
        if (seen := readings.measured_power(reading, self._horizon, self._time)) is not None:
            note = f"Measured: {rough(abs(seen))} {self._unit}."
        if "stuck" in reading:
            now, note = "Not following", f"It may draw up to {rough(power)} {self._unit}. {note}"
        elif not reading.get("plugged", True):
            now = "Not charging" if reading.get("session") else "Not plugged in"
        elif (stay := self._times.stay(device)) and not stay[0] <= self._time < stay[1]:
            now = f"Arrives at {self._times.at(stay[0])}" if self._time < stay[0] else "Has left"
        elif isinstance(device, Ev) and not device.energy:
            now = "Done"
        return {"now": {"value": now, "note": note}, "next": {"value": then}}

    def _order(self, device: Device, power: float) -> str:
        draw, supply, rest = VERBS.get(device.model, OTHER_VERBS)
        if abs(power) <= NOTHING:
            return rest.capitalize()
        return f"{(draw if power > 0 else supply).capitalize()} {rough(abs(power))} {self._unit}"

    def _goal(self, index: int, goals: Goals) -> Json | None:
        if not self._readings[index].get("plugged", True) or "stuck" in self._readings[index]:
            return None
        goal = goals.of(index, self._devices[index])
        return goal._asdict() if goal else None

    def _cost(self, index: int, bill: float, served: Served) -> Json | None:
        if not bill or "stuck" in self._readings[index]:
            return None
        stay = self._times.stay(self._devices[index])
        end = served.plan.window + len(served.plan.power)
        until = self._times.at(min(stay[1], end) if stay and stay[1] > self._time else end)
        span = f"From now until {until}" if self._site.rolls else "For the whole plan"
        paid = money(bill).startswith("-")
        note = f"{span}, as its part of the grid bill."
        return {"question": "Earns" if paid else "Costs", "value": money(abs(bill)), "note": note}

    def _fields(self, device: Device) -> list[Json]:
        """The keys that the page lets an owner change."""
        energy = f"({self._unit}h)"
        if isinstance(device, Ev):
            need = _amount("energy", f"Energy still needed {energy}", device.energy)
            return [need, self._time_field("depart", "Departure", device.depart)]
        if isinstance(device, Battery):
            leaves = [self._time_field("depart", "Departure", device.depart)]
            final = _amount("final", f"Charge to end with {energy}", device.target)
            return [final, *(leaves if self._times.stay(device) else ())]
        if isinstance(device, Appliance):
            return [self._time_field("latest", "Done by", device.latest)]
        return []

    def _time_field(self, key: str, label: str, value: Time) -> Json:
        horizon = self._horizon
        hours = None if value is None else horizon.offset(key, value)
        if horizon.origin is None:
            return _amount(key, f"{label} (hours from the start)", hours)
        local = "" if hours is None else self._times.local(horizon.first + hours / horizon.hours)
        return {"key": key, "label": label, "type": "datetime-local", "value": local}


def _amount(key: str, label: str, value: float | None) -> Json:
    shown = "" if value is None else f"{float(f'{value:.4g}'):.10g}"
    return {"key": key, "label": label, "type": "number", "value": shown}
