"""What an owner asks of each device: what now, what next, will it be ready, and at what cost."""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np

from peerwatt.node.net.replies import Json
from peerwatt.node.web import wording
from peerwatt.node.web.wording import money, rough
from peerwatt.protocol.live import rates
from peerwatt.protocol.live.served import Served
from peerwatt.protocol.live.standing import Standing
from peerwatt.protocol.problem import Vector, on_phase
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.allowances import shifted
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy import estimate, readings
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.models import parse_device
from peerwatt.scenarios.models.appliance import Appliance
from peerwatt.scenarios.models.battery import Battery
from peerwatt.scenarios.models.device import Device, Time
from peerwatt.scenarios.models.ev import Ev
from peerwatt.scenarios.models.thermostat import COMFORTABLE, Thermostat
from peerwatt.scenarios.results.labels import device_labels
from peerwatt.scenarios.tables.zones import later, parse_zone

# By model: the words for drawing, for supplying, and for neither.
VERBS = {
    "ev": ("charge at", "", "wait"),
    "battery": ("charge at", "discharge at", "rest"),
    "thermostat": ("run at", "", "stay off"),
    "appliance": ("run at", "", "stay off"),
}
OTHER_VERBS = ("draw", "supply", "rest")
SAME = 0.05  # of a device's highest power; a smaller step is not worth telling
NEARLY = 0.01  # a limit that is within this part binds, and a need that is within it is met
NOTHING = 1e-6  # of a unit of power


class Goal(NamedTuple):
    value: str
    note: str = ""
    met: bool = True


class Outlook:
    """Times are in slots since the horizon's start."""

    def __init__(
        self, site: Site, ledger: Ledger, served: Served | None, limits: list[Standing], now: float
    ) -> None:
        self._site, self._ledger, self._limits = site, ledger, limits
        self._horizon = site.horizon(shared.count(ledger.shared, shared.WINDOW))
        self._present, self._unit = site.present(now), site.public.unit
        self._time = self._horizon.first if self._present is None else self._present
        # A fixed horizon's energy is not carried forward, so goals and bills count all of it.
        self._since = self._time if site.rolls else self._horizon.first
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
            begun = self._present is not None and not self._site.rolls
            if isinstance(device, Ev) and self._site.public.grid.objective == "cost" and not begun:
                devices[-1]["charge_now"] = device.charge_now
        if served:
            bills = estimate.bill_ahead(self._site, self._ledger, served, self._since)
            steps = served.steps(self._time)
            for index, shown in enumerate(devices):
                shown |= self._doing(index, [(time, float(each[index])) for time, each in steps])
                shown["goal"] = (goal := self._goal(index, served)) and goal._asdict()
                shown["cost"] = self._cost(index, float(bills[index]), served)
        now = self._present is not None
        shown = {"devices": devices, "now": self._local(self._time) if now else None}
        return shown | {"from_start": self._horizon.origin is None}

    def _doing(self, index: int, steps: list[tuple[float, float]]) -> Json:
        device, reading = self._devices[index], self._readings[index]
        least = max(SAME * max(abs(power) for _, power in steps), NOTHING)
        power = steps[0][1]
        changes = [(time, each) for time, each in steps if abs(each - power) > least]
        now, note, then = self._order(device, power), "", "No change is planned"
        if changes:
            time, after = changes[0]
            ends = isinstance(device, Ev) and not any(p > least for t, p in steps if t >= time)
            then = f"{'Stop at' if ends else self._order(device, after) + ' from'} {self._at(time)}"
        if (seen := readings.measured_power(reading, self._horizon, self._time)) is not None:
            note = f"Measured: {rough(abs(seen))} {self._unit}."
        if "stuck" in reading:
            now, note = "Not following", f"It may draw up to {rough(power)} {self._unit}. {note}"
        elif not reading.get("plugged", True):
            now = "Not charging" if reading.get("session") else "Not plugged in"
        elif (stay := self._stay(device)) and not stay[0] <= self._time < stay[1]:
            now = f"Arrives at {self._at(stay[0])}" if self._time < stay[0] else "Has left"
        elif isinstance(device, Ev) and not device.energy:
            now = "Done"
        return {"now": {"value": now, "note": note}, "next": {"value": then}}

    def _order(self, device: Device, power: float) -> str:
        draw, supply, rest = VERBS.get(device.model, OTHER_VERBS)
        if abs(power) <= NOTHING:
            return rest.capitalize()
        return f"{(draw if power > 0 else supply).capitalize()} {rough(abs(power))} {self._unit}"

    def _cost(self, index: int, bill: float, served: Served) -> Json | None:
        if not bill or "stuck" in self._readings[index]:
            return None
        stay, end = self._stay(self._devices[index]), served.plan.window + len(served.plan.power)
        until = self._at(min(stay[1], end) if stay and stay[1] > self._time else end)
        span = f"From now until {until}" if self._site.rolls else "For the whole plan"
        paid = money(bill).startswith("-")
        note = f"{span}, as its part of the grid bill."
        return {"question": "Earns" if paid else "Costs", "value": money(abs(bill)), "note": note}

    def _goal(self, index: int, served: Served) -> Goal | None:
        device, report = self._devices[index], served.plan.details["devices"][index]
        if not self._readings[index].get("plugged", True) or "stuck" in self._readings[index]:
            return None
        if isinstance(device, Ev) and "shortfall" in report:
            return self._car_goal(index, device, report, served)
        if isinstance(device, Battery) and "charge" in report:
            return self._battery_goal(device, report, served)
        if isinstance(device, Thermostat) and "temperature" in report:
            return self._comfort_goal(device, report, served)
        if isinstance(device, Appliance):
            if runs := np.flatnonzero(served.devices[index]).tolist():
                return Goal(f"Done by {self._at(served.plan.window + runs[-1] + 1)}")
            if device.begun is not None:
                return Goal("Done")
            horizon = self._horizon
            later = (
                device.latest is not None
                and horizon.offset("latest", device.latest) > horizon.edges[-1]
            )
            return (
                Goal("Runs after this plan")
                if later and horizon.rolling
                else Goal("Does not run", met=False)
            )
        return None

    def _car_goal(self, index: int, car: Ev, report: Json, served: Served) -> Goal | None:
        plan, energy, need = served.plan, f"{self._unit}h", car.energy + car.received
        (arrive, depart), hours = self._stay(car) or (0.0, 0.0), self._horizon.hours
        since = self._since
        if not need:
            return None
        cut = (np.array(report["power"]) - served.devices[index]).clip(0)
        lost = float(cut @ estimate.left_of_slots(plan, since)) * hours * car.efficiency
        most = car.max_power * car.efficiency * max(depart - max(arrive, since), 0) * hours
        # The plan may be older than the need or the departure, so its own shortfall is not enough.
        end = plan.window + len(plan.power)
        times, powers = zip(*served.steps(since), strict=True)
        lengths = np.diff(np.clip([*times, end], arrive, max(depart, arrive)))
        ahead = float(np.array(powers)[:, index] @ lengths) * hours * car.efficiency
        beyond = max(depart - max(end, arrive), 0) * hours * car.max_power * car.efficiency
        short = max(
            car.energy - ahead - beyond, min(report["shortfall"], car.energy) * (depart <= end)
        )
        wanted = f"{rough(need)} {energy} by {self._at(depart)}"
        so_far = f"{rough(car.received)} {energy} so far. " * (car.received > NEARLY * need)
        if short <= (NEARLY * need if report["shortfall"] else car.levels({}).tolerance):
            return Goal(wanted, so_far + "Its stay goes on beyond this plan." * (depart > end))
        if depart <= since:
            why = "because its departure has passed"
        elif short <= car.energy - most + NEARLY * need:
            why = f"because it cannot charge faster than {rough(car.max_power)} {self._unit}"
        elif not report["shortfall"]:
            why = "if the cut lasts" if lost > NEARLY * need else "until there is a new plan"
        elif (slot := self._first_binding(index, car, served)) is not None:
            start = max(self._horizon.first + slot, arrive)
            why = (
                f"because the limit binds {'now' if start <= since else f'from {self._at(start)}'}"
            )
        elif car.shortfall_cost is not None and not plan.best_effort:
            why = (
                f"because more would cost over {wording.unit_price(car.shortfall_cost)} a {energy}"
            )
        else:
            why = "because there is too little power for all"
        return Goal(f"{rough(short)} {energy} short, {why}", f"{so_far}It wants {wanted}.", False)

    def _first_binding(self, index: int, car: Ev, served: Served) -> int | None:
        """The first slot in which it could take more, but a limit over it has no room."""
        by, slots = self._horizon.first - served.plan.window, self._horizon.slots
        there = shifted(rates.presences(served.plan)[index], by, slots)
        wants = shifted(served.devices[index], by, slots) < (1 - NEARLY) * car.max_power * there
        full = np.zeros(slots, bool)
        for each in self._limits:
            if each.side.member and each.side.sign > 0 and on_phase(car.phases, each.side.phase):
                least = car.min_power * on_phase(car.phases, each.side.phase)
                full |= each.planned + each.unmodelled + least >= (1 - NEARLY) * each.limit
        return next(iter(np.flatnonzero(wants & full).tolist()), None)

    def _battery_goal(self, battery: Battery, report: Json, served: Served) -> Goal:
        end, energy = served.plan.window + len(served.plan.power), f"{self._unit}h"
        last = min((self._stay(battery) or (0, end))[1], end)
        reached = max(round(report["charge"][-1], 6), 0.0)
        holds = f"{rough(reached)} {energy} at {self._at(last)}"
        note = f"It holds {rough(battery.charge)} of {rough(battery.capacity)} {energy}."
        if (short := battery.final_due(self._horizon) - reached) > NEARLY * battery.capacity:
            return Goal(f"{rough(short)} {energy} short", f"It will hold {holds}.", False)
        return Goal(holds, note)

    def _comfort_goal(self, room: Thermostat, report: Json, served: Served) -> Goal:
        outside: Vector = room.outside_band(self._site.horizon(served.plan.window), report)
        note = f"It is at {room.initial:.1f}°."
        if slots := np.flatnonzero(outside > COMFORTABLE).tolist():
            until = self._at(served.plan.window + slots[-1] + 1)
            return Goal(
                f"Up to {rough(outside.max())}° outside its band until {until}", note, False
            )
        low, high = min(report["temperature"]), max(report["temperature"])
        return Goal(f"Within its band, at {low:.1f} to {high:.1f}°", note)

    def _fields(self, device: Device) -> list[Json]:
        """The keys that the page lets an owner change."""
        energy = f"({self._unit}h)"
        if isinstance(device, Ev):
            need = _amount("energy", f"Energy still needed {energy}", device.energy)
            return [need, self._time_field("depart", "Departure", device.depart)]
        if isinstance(device, Battery):
            leaves = [self._time_field("depart", "Departure", device.depart)]
            final = _amount("final", f"Charge to end with {energy}", device.target)
            return [final, *(leaves if self._stay(device) else ())]
        if isinstance(device, Appliance):
            return [self._time_field("latest", "Done by", device.latest)]
        return []

    def _time_field(self, key: str, label: str, value: Time) -> Json:
        horizon = self._horizon
        hours = None if value is None else horizon.offset(key, value)
        if horizon.origin is None:
            return _amount(key, f"{label} (hours from the start)", hours)
        local = "" if hours is None else self._local(horizon.first + hours / horizon.hours)
        return {"key": key, "label": label, "type": "datetime-local", "value": local}

    def _stay(self, device: Device) -> tuple[float, float] | None:
        if not (stay := device.stay(horizon := self._horizon)):
            return None
        return horizon.first + stay[0] / horizon.hours, horizon.first + stay[1] / horizon.hours

    def _moment(self, time: float) -> datetime:
        horizon = self._horizon
        assert horizon.origin is not None
        zone = parse_zone(horizon.timezone) if horizon.timezone else None
        # Half a second more, so that 06:59:59.999 is not shown as 06:59.
        return later(horizon.origin, time * horizon.hours + 0.5 / 3600, zone)

    def _local(self, time: float) -> str:
        return f"{self._moment(time):%Y-%m-%dT%H:%M}"

    def _at(self, time: float) -> str:
        if self._horizon.origin is None:
            return wording.elapsed(time * self._horizon.hours * 60)
        return wording.clock(self._moment(time), self._moment(self._time))


def _amount(key: str, label: str, value: float | None) -> Json:
    shown = "" if value is None else f"{float(f'{value:.4g}'):.10g}"
    return {"key": key, "label": label, "type": "number", "value": shown}
