"""Keeping one charger to what its node serves.

We know what the charger may draw: the last profile that it accepted, or the higher of two while it
has not answered. When that is above what we serve and cannot be lowered, the charger is stuck. The
site then plans around that power as it does around a fixed load.

What always holds: `is_settled` is true only if the charger may draw no more than we serve, or is
reported as stuck at what it may draw.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from aiohttp import web

from peerwatt.node.control import Control
from peerwatt.node.devices.chargers import profiles
from peerwatt.node.devices.chargers.connection import ChargerConnection, UnansweredError
from peerwatt.node.devices.chargers.curve import Curve
from peerwatt.node.devices.chargers.profiles import Dialect
from peerwatt.node.devices.chargers.samples import Sample
from peerwatt.node.devices.chargers.session import CarSession
from peerwatt.node.net.replies import Json
from peerwatt.protocol.live.meters import LAG
from peerwatt.protocol.live.served import Served
from peerwatt.scenarios.energy.tariff import power_per_amp
from peerwatt.scenarios.models.ev import Ev

BOOT_WITHIN = 5.0  # seconds after connecting; then we ask for a BootNotification
START_AFTER = 3.0  # seconds that a plugged car waits for a card, before we start it
RETRY_AFTER, START_AGAIN = 10.0, 30.0  # seconds after a refusal of a profile, and of a start
SAMPLE_EVERY, SAMPLE_KEY = 10, "MeterValueSampleInterval"  # seconds
# Each profile wears the charger's flash, so a smaller rise in amps is not sent: now, and later.
RISE_NOW, RISE_LATER = 0.25, 1.0
# A charger ignores its profile if it draws more than this times what that allows, and these amps.
TOLERATED, TOLERATED_AMPS = 1.1, 1.0
REMEMBERED = 100  # profiles, to judge a mean power by


class Charger:
    def __init__(self, control: Control, index: int, car: Ev, may_rise: Callable[[], bool]) -> None:
        """`may_rise` says whether the node's other chargers have all come down."""
        assert car.ocpp is not None
        self.keys, self._control, self._index, self._may_rise = car.ocpp, control, index, may_rise
        self._site, self._wake = control.site, control.follow()
        self._session = CarSession(control, index, car.ocpp, self._judge)
        self._connection: ChargerConnection | None = None
        self._ready: ChargerConnection | None = None  # the connection that has been set up
        self._dialect, self._proven = Dialect(), False
        self._connected_at = self._retry_at = self._started_at = 0.0
        self._sent_for: object = None  # the connection, boot and transaction of the last profile
        self._asked_to_boot = self._cleared = False
        self._refusal: str | None = None
        self._ignoring = 0.0  # the amps that it draws in spite of its profile
        self._cached: tuple[Served | None, Curve] | None = None
        # After a restart it may follow our stored plan, since it never gets more than that.
        self._allowed = self._stored_curve() if control.reading(index).get("met") else None
        known = self._allowed if self._is_planned(control.stored()) else None
        self._goal = known or Curve.of([(time.time(), 0)])
        self._shut: set[int] = set()  # the other connectors that have been given no current
        self._history: deque[tuple[float, Curve]] = deque(maxlen=REMEMBERED)  # until when each held
        self._report()

    @property
    def is_settled(self) -> bool:
        now = time.time()
        return (
            self._is_stuck or not self._allowed or self._allowed.above(self._wanted(now), now) <= 0
        )

    async def attend(self, socket: web.WebSocketResponse) -> None:
        """Until the charger hangs up, or connects again."""
        session, problems = self._session, self._control.problems

        def answer(action: str, payload: Json) -> Json | None:
            self._wake.set()
            return session.answer(action, payload)

        ours = ChargerConnection(
            socket, answer, lambda x: problems.incident(session.source, "frame", x)
        )
        old, self._connection, self._connected_at = self._connection, ours, time.time()
        self._asked_to_boot, self._retry_at = False, 0.0
        session.reconnected()
        closing = old and asyncio.create_task(old.close())
        self._control.node.log.info("%s: connected", session.source)
        try:
            await ours.listen()
        finally:
            if closing:
                closing.cancel()
            if self._connection is ours:
                self._connection = self._ready = None
                self._report()

    async def run(self) -> None:
        try:
            while True:
                await self._control.wait(self._wake)
                if connection := self._connection:
                    await self._step(connection)
                self._report()
        finally:  # nothing would lower it any more
            self._ready = None

    async def _step(self, connection: ChargerConnection) -> None:
        now, session = time.time(), self._session
        overdue = now - self._connected_at >= BOOT_WITHIN
        if self._ready is not connection and (connection.heard or overdue):
            await self._set_up(connection)
        if self._ready is not connection:
            return
        session.review(now, offered=bool(self._allowed and self._allowed.at(now)))
        await self._send_profile(connection)
        if overdue and not (session.boots or self._asked_to_boot):
            self._asked_to_boot = True
            await _ask(connection, "TriggerMessage", {"requestedMessage": "BootNotification"})
        for connector in session.other_connectors - self._shut:
            self._shut.add(connector)
            request = self._dialect.request(Curve.of([(now, 0)]), 3, 1, None, connector)
            await _ask(connection, "SetChargingProfile", request)
        await self._start_waiting_car(connection, now)

    async def _start_waiting_car(self, connection: ChargerConnection, now: float) -> None:
        session, problems = self._session, self._control.problems
        since = session.status_since
        if session.status != "preparing" or (session.began or 0) >= since:
            return problems.set(session.source, "start", None)
        due = self._started_at + START_AGAIN if self._started_at >= since else since + START_AFTER
        if self.keys.start and now >= due and not self._refusal:
            self._started_at = now
            request = {"connectorId": profiles.CONNECTOR, "idTag": "peerwatt"}
            status = (await _ask(connection, "RemoteStartTransaction", request)).get("status")
            words = f"it does not start the car that waits ({status or 'no answer'})"
            problems.set(session.source, "start", None if status == "Accepted" else words)

    async def _set_up(self, connection: ChargerConnection) -> None:
        """It leaves the measurands alone, since some chargers reboot when those are changed."""
        wanted = [profiles.UNIT_KEY, profiles.PERIODS_KEY, SAMPLE_KEY]
        reply = await _ask(connection, "GetConfiguration", {"key": wanted})
        entries = reply.get("configurationkey")
        settings = {
            str(each.get("key")).lower(): str(each.get("value"))
            for each in (entries if isinstance(entries, list) else [])
            if isinstance(each, dict)
        }
        if not self._proven:
            self._dialect = Dialect.stated(settings)
        # Only at first contact. Later it would leave a charger that we count on unlimited.
        if not (self._allowed or self._cleared):
            self._cleared = True
            await self._clear(connection)
        await self._send_profile(connection)
        self._ready = connection if connection is self._connection else None
        self._report()
        interval = profiles.whole(settings.get(SAMPLE_KEY.lower()))
        if interval is not None and not 0 < interval <= SAMPLE_EVERY:
            change = {"key": SAMPLE_KEY, "value": str(SAMPLE_EVERY)}
            await _ask(connection, "ChangeConfiguration", change)
        request = {"requestedMessage": "StatusNotification", "connectorId": profiles.CONNECTOR}
        await _ask(connection, "TriggerMessage", request)

    async def _clear(self, connection: ChargerConnection) -> None:
        """An installer's ChargePointMaxProfile stays, since it can only lower ours."""
        for purpose in ("TxProfile", "TxDefaultProfile"):
            reply = await _ask(
                connection, "ClearChargingProfile", {"chargingProfilePurpose": purpose}
            )
            if str(reply.get("status")).lower() not in ("accepted", "unknown"):
                words = "it did not clear its old profiles, which may override the plan"
                self._control.problems.incident(self._session.source, "clear", words)

    def _review_goal(self, now: float) -> None:
        """A stuck charger is served what it draws anyway. So its goal stands, and can only fall."""
        served, site = self._control.served(now), self._site
        if not self._is_stuck:
            wanted = self._wanted(now)
            self._goal = wanted if self._is_planned(served) else self._goal.lowest(wanted, now)
        if not served or self._is_planned(served):
            return
        if (slot := served.slot(site.time_at(now))) is not None and served.overload[slot] > 0:
            self._goal = Curve.of([(now, 0)])
        elif served.stale:
            self._goal = self._goal.lowest(self._curve([[site.time_at(now), self._safe]]), now)

    def _is_planned(self, served: Served | None) -> bool:
        """Whether the plan is for its car, and not just a reserve."""
        devices = served.plan.devices[self._index :] if served else ()
        return not self._is_stuck and (not devices or devices[0].flexible)

    async def _send_profile(self, connection: ChargerConnection) -> None:
        now, session = time.time(), self._session
        self._review_goal(now)
        goal = self._goal.since(now)
        if self._allowed and (self._is_stuck or not self._may_rise()):
            goal = goal.lowest(self._allowed, now)
        # A reboot may lose a profile, and a relative one starts again with each transaction.
        occasion = (
            connection,
            max(session.boots, 1),
            self._dialect.kind == "Relative" and session.began,
        )
        if now < self._retry_at or not (
            self._refusal or occasion != self._sent_for or self._differs(goal, now)
        ):
            return
        car, volts = self._car, self._site.public.grid.voltage
        for dialect in [self._dialect] if self._proven else self._dialect.variants():
            curve, before = dialect.fitted(goal), self._allowed
            self._allow(before and before.highest_of(curve, now))
            request = dialect.request(curve, len(car.phases), volts, session.began)
            try:
                status = (await connection.call("SetChargingProfile", request)).get("status")
            except UnansweredError as error:
                self._refusal = str(error)
                break
            if str(status).lower() == "accepted":
                self._dialect, self._proven, self._refusal = dialect, True, None
                self._sent_for = (*occasion[:2], dialect.kind == "Relative" and session.began)
                self._allow(curve)
                self._control.note(self._index, met=True)
                return
            self._allow(before)
            self._refusal = f"it refuses its profile ({status})"
        self._retry_at = now + RETRY_AFTER

    def _differs(self, goal: Curve, now: float) -> bool:
        allowed, fitted = self._allowed, self._dialect.fitted(goal)
        if not allowed or allowed.above(goal, now) > 0:
            return True
        rise_now = fitted.at(now) - allowed.at(now)
        return rise_now >= RISE_NOW or fitted.above(allowed, now) >= RISE_LATER

    def _allow(self, curve: Curve | None) -> None:
        if self._allowed:
            self._history.append((time.time(), self._allowed))
        self._allowed = curve

    def _judge(self, sample: Sample) -> None:
        """Compare a measured power with all that the charger was allowed while it was taken."""
        if sample.power is None or not self._allowed:
            return
        now = time.time()
        since = now - sample.seconds - LAG
        curves = [curve for until, curve in self._history if until > since] + [self._allowed]
        allowed = max(curve.highest(since, now) for curve in curves)
        amps = 1000 * sample.power / self._site.public.grid.voltage / len(self._car.phases)
        amps = max(amps, sample.highest)
        if amps <= TOLERATED * self._allowed.at(now) + TOLERATED_AMPS:
            self._ignoring = 0.0
        elif amps > TOLERATED * allowed + TOLERATED_AMPS and self._connected_at < since:
            self._ignoring = max(self._ignoring, math.ceil(amps))

    def _report(self) -> None:
        """Tell the site whether the charger follows, and if not, what it may draw."""
        now, allowed, car = time.time(), self._allowed, self._car
        if self._session.status == "available":
            self._ignoring = 0.0
        if self._refusal and not allowed:  # nothing limits it
            allowed = Curve.of([(now, car.max_power / self._per_amp + 0.09)])
        words = self._refusal if self._ready else "it is not connected"
        if self._ignoring and allowed:
            allowed = allowed.highest_of(Curve.of([(now, self._ignoring)]), now)
            words = words or "it draws more than its profile allows"
        steps = None
        if words and allowed:
            words += ", so the power that it may draw stays reserved"
            stored = self._control.reading(self._index).get("stuck")
            steps = [[self._site.time_at(t), amps * self._per_amp] for t, amps in allowed.steps]
            if stored and allowed.above(self._curve(stored), now) <= 0:
                steps = stored
        problems, source = self._control.problems, self._session.source
        problems.set(source, "offline", None if self._ready else words)
        problems.set(source, "profile", words if self._ready else None)
        self._control.note(self._index, stuck=steps)

    @property
    def _is_stuck(self) -> bool:
        return "stuck" in self._control.reading(self._index)

    @property
    def _car(self) -> Ev:
        return self._control.car(self._index)

    @property
    def _per_amp(self) -> float:
        return power_per_amp(self._site.public) * len(self._car.phases)

    def _wanted(self, now: float) -> Curve:
        served = self._control.served(now)
        if not self._cached or self._cached[0] is not served:
            self._cached = served, self._served_curve(served, now)
        return self._cached[1]

    def _stored_curve(self) -> Curve:
        if stuck := self._control.reading(self._index).get("stuck"):
            return self._curve(stuck)
        return self._served_curve(self._control.stored(), time.time())

    def _served_curve(self, served: Served | None, now: float) -> Curve:
        """The plan, and after it the safe current."""
        site, moment = self._site, self._site.time_at(now)
        steps, end = [[moment, 0.0]], math.floor(moment) + site.public.horizon.slots
        if served and self._index < len(served.devices):
            steps = [[at, drawn[self._index]] for at, drawn in served.steps(moment)]
            end = served.plan.window + len(served.power)
        return self._curve([*steps, [max(end, moment), self._safe]])

    @property
    def _safe(self) -> float:
        safe = min(self._site.safe_power / self._control.chargers, self._car.max_power)
        return safe * (safe >= self._car.least)

    def _curve(self, steps: list[list[float]]) -> Curve:
        per_amp = self._per_amp
        return Curve.of((self._site.clock_at(at), power / per_amp) for at, power in steps)


async def _ask(connection: ChargerConnection, action: str, payload: Json) -> Json:
    """For a call that we can do without."""
    with suppress(UnansweredError):
        return await connection.call(action, payload)
    return {}
