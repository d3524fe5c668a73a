"""A node's connection to its broker. It dials again whenever that is lost."""

import asyncio
import json
import ssl
import time
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from peerwatt.node.control import Control
from peerwatt.node.devices.mqtt.inbox import Inbox, read_number
from peerwatt.node.devices.mqtt.session import BrokerError, BrokerSession, connected
from peerwatt.node.devices.mqtt.topics import BIRTH, MOST_ENERGY, MOST_HOURS, Topics
from peerwatt.node.http import payloads
from peerwatt.node.net.security import read_password
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.energy.wiring import broker_address
from peerwatt.scenarios.schema import Broker

FIRST_RETRY, LAST_RETRY = 0.5, 2.0  # seconds; a meter behind the broker goes stale meanwhile
REPEAT = 30.0  # seconds, for devices that take silence for a fault


class Bridge:
    def __init__(self, control: Control, broker: Broker, folder: Path) -> None:
        self._control, self._broker, self._wake = control, broker, control.follow()
        self._host, self._port, secure = broker_address(broker)
        self._password = (
            read_password(folder / broker.password_file) if broker.password_file else None
        )
        ca = broker.ca and folder / broker.ca
        try:
            self._tls = ssl.create_default_context(cafile=ca) if secure else None
        except OSError as error:
            raise InputError(f"{ca}: not a CA certificate: {error}") from None
        self._topics = topics = Topics(control.node.id, control.devices(), control.site.public.unit)
        self._inbox = Inbox(control)
        self._commands = {
            topics.of(index, f"{what}/set"): (index, what)
            for index in topics.cars
            for what in ("energy", "hours")
        }
        self._published: dict[str, str] = {}
        self._retry = FIRST_RETRY

    async def run(self) -> None:
        while True:
            try:
                await self._stay_connected()
            except* BrokerError as errors:
                self._control.problems.set("mqtt", "link", str(errors.exceptions[0]))
            await asyncio.sleep(self._retry)
            self._retry = min(2 * self._retry, LAST_RETRY)

    async def _stay_connected(self) -> None:
        node, availability = self._control.node, self._topics.availability
        name = f"peerwatt-{node.id}-{node.links.scenario[:8]}"
        # paho's own redial would block the loop.
        client = Client(CallbackAPIVersion.VERSION2, name, reconnect_on_failure=False)
        client.will_set(availability, "offline", qos=1, retain=True)
        if self._broker.username is not None:
            client.username_pw_set(self._broker.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        async with connected(client, self._host, self._port) as session:
            node.log.info("mqtt: connected")
            self._control.problems.set("mqtt", "link", None)
            self._retry = FIRST_RETRY
            self._published.clear()
            for topic in sorted({BIRTH, *self._commands, *self._inbox.topics}):
                session.subscribe(topic)
            async with asyncio.TaskGroup() as group:
                group.create_task(self._listen(session))
                group.create_task(self._publish(session))

    async def _listen(self, session: BrokerSession) -> None:
        while True:
            topic, payload, retained = await session.receive()
            self._inbox.take(topic, payload, retained)
            if topic == BIRTH and payload == b"online":
                self._published.clear()
            elif topic in self._commands and not retained:  # or it would undo later changes
                await self._command(*self._commands[topic], payload)
            self._wake.set()

    async def _command(self, index: int, what: str, payload: bytes) -> None:
        control = self._control
        try:
            if (value := read_number(payload)) < 0:
                raise InputError("it must not be negative")
            keys = (
                {"energy": value} if what == "energy" else {"depart": control.hours_from_now(value)}
            )
            await control.change_device(keys | {"device": index + 1})
        except (InputError, OSError) as error:
            control.problems.incident("mqtt", "command", f"a change of {what} was refused: {error}")

    async def _publish(self, session: BrokerSession) -> None:
        repeat_at, announcement = 0.0, json.dumps(self._topics.announcement())
        while True:
            if time.monotonic() >= repeat_at:
                repeat_at = time.monotonic() + REPEAT
                self._published = {k: v for k, v in self._published.items() if "setpoint" not in k}
            messages = {self._topics.discovery: announcement} | self._states()
            for topic, text in (messages | {self._topics.availability: "online"}).items():
                if self._published.get(topic) != text:
                    self._published[topic] = text
                    await session.publish(topic, text)
            await self._control.wait(self._wake)

    def _states(self) -> dict[str, str]:
        control, topics = self._control, self._topics
        control.carry()
        site, schedule = control.site, payloads.schedule(control.node) or {}
        states = {f"{topics.root}/setpoint": _bare(schedule["setpoint"])}
        for index, report in enumerate(schedule.get("devices", [])[: len(site.config.device)]):
            states[topics.of(index, "setpoint")] = _bare(report["setpoint"])
        states[f"{topics.root}/schedule"] = json.dumps(schedule)
        unit = site.public.unit
        for index in topics.cars:
            hours = min(max(control.hours_left(index), 0), MOST_HOURS)
            energy = min(control.car(index).energy, MOST_ENERGY[unit])
            states[topics.of(index, "energy")] = _bare(round(energy, 2 if unit == "kW" else 5))
            states[topics.of(index, "hours")] = _bare(round(hours, 2))
        return states


def _bare(number: float) -> str:
    """With no exponent, which small devices cannot read."""
    return f"{round(number, 6) + 0.0:f}".rstrip("0").removesuffix(".")
