"""Charging profiles, in the dialect that a charger takes.

A profile that expires leaves a charger unlimited. So ours is one TxDefaultProfile at stack level 0,
with no duration, whose last period is the safe current.
"""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple, Self

from peerwatt.node.devices.chargers.curve import Curve, tenths
from peerwatt.node.net.replies import Json

CONNECTOR = 1
BACKDATED = 60  # seconds, so that it is in force at a charger whose clock is a little slow
# For a charger that does not say how many periods it takes: what we try first, and then.
USUAL_PERIODS, FEWEST_PERIODS = 10, 2
MOST_PERIODS = 200

UNIT_KEY, PERIODS_KEY = "ChargingScheduleAllowedChargingRateUnit", "ChargingScheduleMaxPeriods"


class Dialect(NamedTuple):
    unit: str = "A"
    periods: int = USUAL_PERIODS
    kind: str = "Absolute"

    @classmethod
    def stated(cls, settings: dict[str, str]) -> Self:
        """`settings` is the charger's configuration, with its keys in lower case."""
        units = {each.strip() for each in settings.get(UNIT_KEY.lower(), "").lower().split(",")}
        watts = units & {"power", "w"} and not units & {"current", "a"}
        periods = whole(settings.get(PERIODS_KEY.lower())) or USUAL_PERIODS
        return cls("W" if watts else "A", min(periods, MOST_PERIODS))

    def variants(self) -> Iterator[Self]:
        """This one, and then those to try if the charger refuses it."""
        for periods in dict.fromkeys((self.periods, min(self.periods, FEWEST_PERIODS))):
            for unit in (self.unit, "W" if self.unit == "A" else "A"):
                for kind in (self.kind, "Relative" if self.kind == "Absolute" else "Absolute"):
                    yield type(self)(unit, periods, kind)

    def fitted(self, curve: Curve) -> Curve:
        """A relative profile may be further on than we think, so it rises only by a new one."""
        return (curve.never_rising() if self.kind == "Relative" else curve).in_steps(self.periods)

    def request(
        self,
        curve: Curve,
        phases: int,
        volts: float,
        began: float | None,
        connector: int = CONNECTOR,
    ) -> Json:
        """For SetChargingProfile. `began` is when the running transaction did."""
        now, absolute = curve.steps[0][0], self.kind == "Absolute"
        start = now - BACKDATED if absolute else min(round(began or now), now)
        factor = 1 if self.unit == "A" else phases * volts
        periods = [
            {"startPeriod": time - start if number else 0, "limit": tenths(amps * factor)}
            | ({} if phases == 3 else {"numberPhases": phases})
            for number, (time, amps) in enumerate(curve.steps)
        ]
        schedule: Json = {"chargingRateUnit": self.unit, "chargingSchedulePeriod": periods}
        profile = {
            "chargingProfileId": connector,
            "stackLevel": 0,
            "chargingProfilePurpose": "TxDefaultProfile",
            "chargingProfileKind": self.kind,
            "chargingSchedule": schedule | ({"startSchedule": stamp(start)} if absolute else {}),
        }
        return {"connectorId": connector, "csChargingProfiles": profile}


def stamp(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"


def whole(text: str | None) -> int | None:
    text = (text or "").strip()
    return int(text) if text.isascii() and text.isdigit() and len(text) < 10 else None
