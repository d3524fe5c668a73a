"""What a charger says of its car, and what that means for the plan.

Plugging in opens a session with the configured need, and unplugging closes it. In between, a fault,
an ended transaction or a full car only frees the share: the need is kept.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress

from peerwatt.node.control import Control
from peerwatt.node.devices.chargers.profiles import CONNECTOR, stamp
from peerwatt.node.devices.chargers.samples import Sample, Samples
from peerwatt.node.net.replies import Json
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.energy.tariff import power_per_amp
from peerwatt.scenarios.models.ev import Ev
from peerwatt.scenarios.schema import Ocpp

HEARTBEAT = 60  # seconds; each one also sets the charger's clock
# Seconds for which a car must refuse power to count as full: if it has been charging, and if not.
FULL_AFTER, ASLEEP_AFTER = 5.0, 60.0
OFFER_AGAIN = 900.0  # seconds; it may have only paused, or want to heat its cabin
QUEUED_FOR = 60.0  # seconds after connecting, in which a message may tell of the time before
MOST_CONNECTORS = 16
FIRST_ID_AT = 1_700_000_000  # transaction ids count seconds from here, so a restart repeats none

PLUGGED = {"preparing", "charging", "suspendedev", "suspendedevse"}
BROKEN = {"faulted", "unavailable"}
RESTARTS = {"PowerLoss", "Reboot", "HardReset", "SoftReset"}  # as the reason of a stop
ACCEPTED, BLOCKED = ({"idTagInfo": {"status": each}} for each in ("Accepted", "Blocked"))
_ACKNOWLEDGED = (
    "DiagnosticsStatusNotification",
    "FirmwareStatusNotification",
    "LogStatusNotification",
    "SecurityEventNotification",
    "SignedFirmwareStatusNotification",
)


class CarSession:
    def __init__(
        self, control: Control, index: int, keys: Ocpp, on_sample: Callable[[Sample], None]
    ) -> None:
        self._control, self._index, self._keys, self._on_sample = control, index, keys, on_sample
        self.source = f"charger {keys.id}"
        self.status, self.status_since = "", 0.0
        self.boots = 0
        self.other_connectors: set[int] = set()
        self._transaction: tuple[int, object] | None = None  # its id, and what started it
        self._last_id = 0
        self._stopped = self._was_charging = self._broken = False
        self._refusing_since = math.inf
        self._full: tuple[float, float] | None = None  # until when, and the need that it had then
        self.reconnected()
        if not self.is_open:
            control.note(index, plugged=False)

    @property
    def is_open(self) -> bool:
        return bool(self._control.reading(self._index).get("session"))

    @property
    def began(self) -> float | None:
        """When the running transaction did. It is stored, as relative profiles count from it."""
        return self._control.reading(self._index).get("began")

    def reconnected(self) -> None:
        self._connected_at, self._began_here = time.time(), False
        self._samples = Samples(self._control.site.public.grid.voltage, self._refuse)
        self.boots = 0

    def answer(self, action: str, payload: Json) -> Json | None:
        """`payload` has its keys in lower case. Any error means that it is malformed."""
        now, connector = time.time(), int(payload.get("connectorid", CONNECTOR))
        if connector < 0:
            raise ValueError
        if connector > CONNECTOR:
            words = (
                f"it has a connector {connector}, which gets no power: only the first is planned"
            )
            self.other_connectors.add(min(connector, MOST_CONNECTORS))
            self._control.problems.set(self.source, "connector", words)
        ours = connector == CONNECTOR
        match action:
            case "BootNotification":
                self.boots += 1
                return {"status": "Accepted", "currentTime": stamp(now), "interval": HEARTBEAT}
            case "Heartbeat":
                return {"currentTime": stamp(now)}
            case "Authorize":
                return ACCEPTED
            case "DataTransfer":
                return {"status": "UnknownVendorId"}
            case "StatusNotification":
                self._take_status(connector, payload, now)
            case "StartTransaction":
                self._last_id = number = max(self._last_id + 1, int(now) - FIRST_ID_AT)
                if not ours:
                    return BLOCKED | {"transactionId": number}
                return ACCEPTED | {"transactionId": self._start(number, payload)}
            case "StopTransaction":
                self._stop(payload)
                return ACCEPTED
            case "MeterValues":
                if ours:
                    self._take_values(payload, now)
            case _ if action not in _ACKNOWLEDGED:
                return None
        return {}

    def review(self, now: float, offered: bool) -> None:
        """Free the share of a car that takes nothing of what it is offered, and offer it again."""
        # After a pause of ours, a car may be slow to wake.
        self._was_charging = offered and (self._was_charging or self.status == "charging")
        refusing = offered and self.status == "suspendedev"
        self._refusing_since = min(self._refusing_since, now) if refusing else math.inf
        if self._full and (now >= self._full[0] or self._car.energy > self._full[1]):
            self._full = None
        elif now - self._refusing_since >= (FULL_AFTER if self._was_charging else ASLEEP_AFTER):
            self._full, self._was_charging = (now + OFFER_AGAIN, self._car.energy), False
            self._refusing_since = math.inf
        if self.status:
            held = self._full or self._stopped or self._broken
            wants = self.is_open and self.status in PLUGGED and not held
            self._control.note(self._index, plugged=wants)
            if wants and self._control.hours_left(self._index) <= 0 < self._car.energy:
                with suppress(OSError):  # it has stayed on, and still has a need
                    depart = self._control.hours_from_now(self._keys.hours)
                    self._control.change_noting(self._index, {"depart": depart})

    @property
    def _car(self) -> Ev:
        self._control.carry()
        return self._control.car(self._index)

    def _take_status(self, connector: int, payload: Json, now: float) -> None:
        status = payload["status"].lower()
        if connector <= CONNECTOR:
            words = f"it reports {payload['status']}: {payload.get('errorcode')}"
            broken = words if status in BROKEN else None
            self._control.problems.set(self.source, f"status {connector}", broken)
        if connector == 0:  # the whole charger, which says nothing of a car
            self._broken = status in BROKEN
        elif connector == CONNECTOR:
            self._broken &= status != "charging"
            self._enter(status, now)

    def _enter(self, status: str, now: float) -> None:
        if status != self.status:
            self.status, self.status_since = status, now
        if status == "available":
            self._close()
        elif status in PLUGGED:
            self._stopped = self._stopped and status not in ("preparing", "charging")
            if not (self.is_open or self._stopped):
                self._open()
        if status == "charging":
            self._was_charging, self._full = True, None

    def _start(self, number: int, payload: Json) -> int:
        cause = payload.get("timestamp"), payload.get("meterstart")
        if self._transaction and self._transaction[1] == cause:  # it missed our answer
            return self._transaction[0]
        if self._stopped and not self._car.energy:  # the last need was met, so this is a new one
            self._close()
        self._transaction, self._stopped, now = (number, cause), False, time.time()
        self._began_here = True
        self._control.note(self._index, began=now)
        self._enter(self.status if self.status in PLUGGED else "suspendedevse", now)
        if isinstance(start := payload.get("meterstart"), int | float) and start:
            self._measure(Sample(None, start / 1000))
        return number

    def _stop(self, payload: Json) -> None:
        if self._transaction and self._transaction[0] != payload.get("transactionid"):
            return  # an old one, which it had queued
        self._transaction, self._stopped = None, True
        self._control.note(self._index, began=None)
        if isinstance(stop := payload.get("meterstop"), int | float) and stop:
            self._measure(Sample(0.0, stop / 1000))
        # After a gap in the connection, another car may be there by now.
        unseen = not self._began_here and time.time() - self._connected_at < QUEUED_FOR
        reason = str(payload.get("reason"))
        if reason == "EVDisconnected" or (unseen and reason not in RESTARTS):
            self._close()

    def _take_values(self, payload: Json, now: float) -> None:
        sample = self._samples.newest(payload["metervalue"], now)
        number = payload.get("transactionid")
        if number and not (self._transaction or self._stopped):  # it began before we did
            self._transaction = int(number), None
            if not self.status:
                self._enter("charging", now)
        if sample and self._measure(sample):
            self._on_sample(sample)

    def _measure(self, sample: Sample) -> bool:
        scale = 1 if self._control.site.public.unit == "kW" else 1e-3
        values = {"power": sample.power, "delivered": sample.energy}
        body = {key: value * scale for key, value in values.items() if value is not None}
        try:
            if sample.highest:  # if it is too high, that current is reserved on all its phases
                per_amp = power_per_amp(self._control.site.public) * len(self._car.phases)
                self._control.check_power(self._index, sample.highest * per_amp)
            if body:
                self._control.measure(body | {"device": self._index + 1})
        except InputError as error:
            self._refuse(error)
            return False
        return True

    def _refuse(self, error: InputError) -> None:
        self._control.problems.incident(self.source, "value", f"a value was refused: {error}")

    def _open(self) -> None:
        control, self._full = self._control, None
        depart = control.hours_from_now(self._keys.hours)
        need = {"energy": self._keys.energy, "arrive": None, "depart": depart}
        need["charge_now"] = self._control.site.config.device[self._index].get("charge_now")
        with suppress(OSError):  # it is logged, and the car gets nothing
            control.change_noting(self._index, need, session=True, plugged=True)
            control.node.log.info("%s: a car is plugged in", self.source)

    def _close(self) -> None:
        self._transaction = None
        self._control.note(self._index, began=None)
        if self.is_open:
            with suppress(OSError):
                self._control.change_noting(self._index, {"energy": 0}, session=None, plugged=False)
                self._control.node.log.info("%s: the car has gone", self.source)
