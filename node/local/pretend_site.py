"""The bundled car park with pretend chargers, a pretend meter, and a load that nobody models."""

import asyncio
import time
import tomllib
from collections.abc import Callable

import aiohttp
import numpy as np

from peerwatt.node.devices.pretend import STEP, PretendCharger, pretend_meter
from peerwatt.node.net.replies import Json
from peerwatt.protocol.problem import PHASES, on_phase
from peerwatt.scenarios import bundled, loading
from peerwatt.scenarios.scenario import Scenario

OFFICE = "office"
# Each driver leaves after this many times what a full-power charge takes. So the fuse binds at any
# time of day, whatever the prices.
HURRY = 1.3
# The oven draws so many kW, from so many seconds on, for the first part of each period.
OVEN, FIRST_OVEN, OVEN_ON, OVEN_PERIOD = 12.0, 30.0, 45.0, 180.0
SHOWN_EVERY = 2  # steps


def car_park() -> Scenario:
    document = tomllib.loads(bundled.path("car-park").read_text())
    document["grid"]["meter"] = OFFICE
    for table in document["agent"]:
        if table["id"] != OFFICE:
            hours = HURRY * table["energy"] / table["max_power"]
            table["ocpp"] = {"id": table["id"], "energy": table["energy"], "hours": hours}
            table |= {"energy": 0, "arrive": None, "depart": None}
    return loading.from_document(document)


class PretendSite:
    def __init__(self, scenario: Scenario, urls: dict[str, str], token: str) -> None:
        self._grid, self._urls, self._token = scenario.public.grid, urls, token
        self._cars: dict[PretendCharger, tuple[int, ...]] = {}
        for name, config in scenario.configs.items():
            if ocpp := (keys := config.device[0]).get("ocpp"):
                phases = tuple(keys.get("phases", PHASES))
                sizes = self._grid.voltage, len(phases), keys["max_power"], ocpp["energy"]
                self._cars[PretendCharger(name, *sizes)] = phases
        self._office, self._began = 0.0, time.monotonic()

    async def run(self, show: Callable[[str], None]) -> None:
        async with aiohttp.ClientSession() as session, asyncio.TaskGroup() as group:
            for car in self._cars:
                group.create_task(car.run(session, self._urls[car.name], self._token))
            group.create_task(
                pretend_meter(session, self._urls[OFFICE], self._token, self._reading)
            )
            bays = "".join(f"{car.name:>6}" for car in self._cars)
            show(f"Amps, under a fuse of {self._grid.fuse:g} A:")
            show(f"    {'L1':>6}{'L2':>6}{'L3':>6}  {bays}")
            while True:
                async with session.get(f"{self._urls[OFFICE]}/schedule") as reply:
                    self._office = (await reply.json())["setpoint"]
                await asyncio.sleep(SHOWN_EVERY * STEP)
                show(self._line())

    @property
    def _oven(self) -> float:
        seconds = time.monotonic() - self._began - FIRST_OVEN
        return OVEN * (seconds >= 0 and seconds % OVEN_PERIOD < OVEN_ON)

    def _reading(self) -> Json:
        powers = np.full(len(PHASES), (self._office + self._oven) / len(PHASES))
        for car, phases in self._cars.items():
            powers += [car.power * on_phase(phases, phase) for phase in PHASES]
        return {"power": powers.sum(), "currents": (1000 * powers / self._grid.voltage).tolist()}

    def _line(self) -> str:
        meter = "".join(f"{amps:6.1f}" for amps in self._reading()["currents"])
        cars = "".join(f"{car.amps:6.1f}" for car in self._cars)
        oven = f"  an oven that nobody planned draws {OVEN:g} kW" * bool(self._oven)
        return f"{time.monotonic() - self._began:3.0f}s{meter}  {cars}{oven}"
