"""A pretend charger and a pretend meter, which reach a node as real ones do."""

import asyncio
import base64
import itertools
import json
import time
from collections.abc import Callable
from datetime import datetime

import aiohttp

from peerwatt.node.devices.chargers.profiles import stamp
from peerwatt.node.net.replies import Json

STEP = 1.0  # seconds between two readings. A pretend car follows one step late.
SAMPLE_EVERY = 10  # steps


class PretendCharger:
    """A car is plugged in from the start, and takes what the profile allows until it is full."""

    def __init__(self, name: str, volts: float, phases: int, most: float, energy: float) -> None:
        """`most` is in kW, and `energy` in kWh."""
        self.name, self.amps, self.delivered = name, 0.0, 0.0
        self._per_amp, self._most, self._energy = volts * phases / 1000, most, energy
        self._periods: list[tuple[float, float]] = []
        self._numbers = itertools.count()

    @property
    def power(self) -> float:
        return self.amps * self._per_amp

    async def run(self, session: aiohttp.ClientSession, url: str, password: str) -> None:
        secret = base64.b64encode(f"{self.name}:{password}".encode()).decode()
        async with session.ws_connect(
            f"{url}/ocpp/{self.name}",
            protocols=["ocpp1.6"],
            headers={"Authorization": f"Basic {secret}"},
        ) as socket:
            await asyncio.gather(self._answer(socket), self._charge(socket))

    async def _answer(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        async for frame in socket:
            kind, number, *call = json.loads(frame.data)
            if kind == 2:
                if call[0] == "SetChargingProfile":
                    schedule = call[1]["csChargingProfiles"]["chargingSchedule"]
                    start = datetime.fromisoformat(schedule["startSchedule"]).timestamp()
                    periods = schedule["chargingSchedulePeriod"]
                    self._periods = [(start + x["startPeriod"], x["limit"]) for x in periods]
                reply = {} if call[0] == "GetConfiguration" else {"status": "Accepted"}
                await socket.send_json([3, number, reply])

    async def _charge(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        async def call(action: str, **payload: object) -> None:
            await socket.send_json([2, str(next(self._numbers)), action, payload])

        await call("BootNotification", chargePointVendor="peerwatt", chargePointModel="pretend")
        ours: Json = {"connectorId": 1}
        await call(
            "StartTransaction", **ours, idTag="a", meterStart=0, timestamp=stamp(time.time())
        )
        said = None
        for step in itertools.count():
            now, full = time.time(), self.delivered >= self._energy
            allowed = [0.0, *(amps for start, amps in self._periods if start <= now)][-1]
            self.amps = 0.0 if full else min(allowed, self._most / self._per_amp)
            status = "Charging" if self.amps else "SuspendedEV" if full else "SuspendedEVSE"
            if said != (said := status):
                await call("StatusNotification", **ours, status=status, errorCode="NoError")
            if not step % SAMPLE_EVERY:
                values = [
                    {"value": f"{1000 * self.delivered:.0f}"},
                    {"value": f"{1000 * self.power:.0f}", "measurand": "Power.Active.Import"},
                ]
                sample = {"timestamp": stamp(now), "sampledValue": values}
                await call("MeterValues", **ours, meterValue=[sample])
            await asyncio.sleep(STEP)
            self.delivered += self.power * STEP / 3600


async def pretend_meter(
    session: aiohttp.ClientSession, url: str, token: str, read: Callable[[], Json]
) -> None:
    headers = {"Authorization": f"Bearer {token}"}
    while True:
        async with session.post(f"{url}/meter", json=read(), headers=headers) as reply:
            reply.raise_for_status()
        await asyncio.sleep(STEP)
