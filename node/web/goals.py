"""Whether the plan meets a device's goal, and if not, why."""

from typing import NamedTuple

import numpy as np

from peerwatt.node.net.replies import Json
from peerwatt.node.web.page_times import PageTimes
from peerwatt.node.web.wording import rough, unit_price
from peerwatt.protocol.live import rates
from peerwatt.protocol.live.served import Served
from peerwatt.protocol.live.standing import Standing
from peerwatt.protocol.problem import Vector, on_phase
from peerwatt.protocol.state.allowances import shifted
from peerwatt.scenarios.energy import estimate
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.models.appliance import Appliance
from peerwatt.scenarios.models.battery import Battery
from peerwatt.scenarios.models.device import Device
from peerwatt.scenarios.models.ev import Ev
from peerwatt.scenarios.models.thermostat import COMFORTABLE, Thermostat

NEARLY = 0.01  # a limit that is within this part binds, and a need that is within it is met


class Goal(NamedTuple):
    value: str
    note: str = ""
    met: bool = True


class Goals:
    def __init__(
        self, site: Site, times: PageTimes, served: Served, limits: list[Standing]
    ) -> None:
        self._site, self._times, self._served, self._limits = site, times, served, limits
        self._horizon, self._unit = times.horizon, site.public.unit
        self._end = served.plan.window + len(served.plan.power)

    def of(self, index: int, device: Device) -> Goal | None:
        report = self._served.plan.details["devices"][index]
        if isinstance(device, Ev) and "shortfall" in report:
            return self._of_car(index, device, report)
        if isinstance(device, Battery) and "charge" in report:
            return self._of_battery(device, report)
        if isinstance(device, Thermostat) and "temperature" in report:
            return self._of_room(device, report)
        return self._of_appliance(index, device) if isinstance(device, Appliance) else None

    def _of_car(self, index: int, car: Ev, report: Json) -> Goal | None:
        served = self._served
        plan, energy, need = served.plan, f"{self._unit}h", car.energy + car.received
        (arrive, depart), hours = self._times.stay(car) or (0.0, 0.0), self._horizon.hours
        since, end = self._times.since, self._end
        if not need:
            return None
        cut = (np.array(report["power"]) - served.devices[index]).clip(0)
        lost = float(cut @ estimate.left_of_slots(plan, since)) * hours * car.efficiency
        most = car.max_power * car.efficiency * max(depart - max(arrive, since), 0) * hours
        # The plan may be older than the need or the departure, so its own shortfall is not enough.
        times, powers = zip(*served.steps(since), strict=True)
        lengths = np.diff(np.clip([*times, end], arrive, max(depart, arrive)))
        ahead = float(np.array(powers)[:, index] @ lengths) * hours * car.efficiency
        beyond = max(depart - max(end, arrive), 0) * hours * car.max_power * car.efficiency
        short = max(
            car.energy - ahead - beyond, min(report["shortfall"], car.energy) * (depart <= end)
        )
        wanted = f"{rough(need)} {energy} by {self._times.at(depart)}"
        so_far = f"{rough(car.received)} {energy} so far. " * (car.received > NEARLY * need)
        if short <= (NEARLY * need if report["shortfall"] else car.levels({}).tolerance):
            return Goal(wanted, so_far + "Its stay goes on beyond this plan." * (depart > end))
        if depart <= since:
            why = "because its departure has passed"
        elif short <= car.energy - most + NEARLY * need:
            why = f"because it cannot charge faster than {rough(car.max_power)} {self._unit}"
        elif not report["shortfall"]:
            why = "if the cut lasts" if lost > NEARLY * need else "until there is a new plan"
        elif (slot := self._first_binding(index, car)) is not None:
            start = max(self._horizon.first + slot, arrive)
            when = "now" if start <= since else f"from {self._times.at(start)}"
            why = f"because the limit binds {when}"
        elif car.shortfall_cost is not None and not plan.best_effort:
            why = f"because more would cost over {unit_price(car.shortfall_cost)} a {energy}"
        else:
            why = "because there is too little power for all"
        return Goal(f"{rough(short)} {energy} short, {why}", f"{so_far}It wants {wanted}.", False)

    def _first_binding(self, index: int, car: Ev) -> int | None:
        """The first slot in which it could take more, but a limit over it has no room."""
        served = self._served
        by, slots = self._horizon.first - served.plan.window, self._horizon.slots
        there = shifted(rates.presences(served.plan)[index], by, slots)
        wants = shifted(served.devices[index], by, slots) < (1 - NEARLY) * car.max_power * there
        full = np.zeros(slots, bool)
        for each in self._limits:
            if each.side.member and each.side.sign > 0 and on_phase(car.phases, each.side.phase):
                least = car.min_power * on_phase(car.phases, each.side.phase)
                full |= each.planned + each.unmodelled + least >= (1 - NEARLY) * each.limit
        return next(iter(np.flatnonzero(wants & full).tolist()), None)

    def _of_battery(self, battery: Battery, report: Json) -> Goal:
        end, energy = self._end, f"{self._unit}h"
        last = min((self._times.stay(battery) or (0, end))[1], end)
        reached = max(round(report["charge"][-1], 6), 0.0)
        holds = f"{rough(reached)} {energy} at {self._times.at(last)}"
        note = f"It holds {rough(battery.charge)} of {rough(battery.capacity)} {energy}."
        if (short := battery.final_due(self._horizon) - reached) > NEARLY * battery.capacity:
            return Goal(f"{rough(short)} {energy} short", f"It will hold {holds}.", False)
        return Goal(holds, note)

    def _of_room(self, room: Thermostat, report: Json) -> Goal:
        window = self._served.plan.window
        outside: Vector = room.outside_band(self._site.horizon(window), report)
        note = f"It is at {room.initial:.1f}°."
        if slots := np.flatnonzero(outside > COMFORTABLE).tolist():
            until = self._times.at(window + slots[-1] + 1)
            return Goal(
                f"Up to {rough(outside.max())}° outside its band until {until}", note, False
            )
        low, high = min(report["temperature"]), max(report["temperature"])
        return Goal(f"Within its band, at {low:.1f} to {high:.1f}°", note)

    def _of_appliance(self, index: int, appliance: Appliance) -> Goal:
        horizon, latest = self._horizon, appliance.latest
        if runs := np.flatnonzero(self._served.devices[index]).tolist():
            return Goal(f"Done by {self._times.at(self._served.plan.window + runs[-1] + 1)}")
        if appliance.begun is not None:
            return Goal("Done")
        can_wait = latest is not None and horizon.offset("latest", latest) > horizon.edges[-1]
        if can_wait and horizon.rolling:
            return Goal("Runs after this plan")
        return Goal("Does not run", met=False)
