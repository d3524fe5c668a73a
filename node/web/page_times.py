"""The times of an owner's page: the present, a device's stay, and the words for them."""

from datetime import datetime

from peerwatt.node.web import wording
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.models.device import Device
from peerwatt.scenarios.tables.zones import later, parse_zone

FARTHEST = 100 * 365 * 24  # hours; a time given as a number may lie beyond any date


class PageTimes:
    """Times are in slots since the horizon's start."""

    def __init__(self, site: Site, ledger: Ledger, now: float) -> None:
        self.horizon = site.horizon(shared.count(ledger.shared, shared.WINDOW))
        present = site.present(now)
        self.has_present = present is not None
        self.now = self.horizon.first if present is None else present
        # A fixed horizon's energy is not carried forward, so goals and bills count all of it.
        self.since = self.now if site.rolls else self.horizon.first

    def stay(self, device: Device) -> tuple[float, float] | None:
        if not (stay := device.stay(horizon := self.horizon)):
            return None
        return horizon.first + stay[0] / horizon.hours, horizon.first + stay[1] / horizon.hours

    def at(self, time: float) -> str:
        if self.horizon.origin is None:
            return wording.elapsed(time * self.horizon.hours * 60)
        return wording.clock(self._moment(time), self._moment(self.now))

    def local(self, time: float) -> str:
        """As a form's field takes it."""
        return f"{self._moment(time):%Y-%m-%dT%H:%M}"

    def _moment(self, time: float) -> datetime:
        horizon = self.horizon
        assert horizon.origin is not None
        zone = parse_zone(horizon.timezone) if horizon.timezone else None
        ahead = min(max((time - self.now) * horizon.hours, -FARTHEST), FARTHEST)
        # Half a second more, so that 06:59:59.999 is not shown as 06:59.
        return later(horizon.origin, self.now * horizon.hours + ahead + 0.5 / 3600, zone)
