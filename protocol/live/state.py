"""An agent's ledger, and what it serves from it at each instant.

Every change to the ledger, and to anything else that moves a setpoint, passes through here. So the
devices' states are always carried forward at the power that was really served.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.live import rates, surges
from peerwatt.protocol.live.guard import OwnLimit, guard
from peerwatt.protocol.live.meters import Meters
from peerwatt.protocol.live.owner import Drawn, Owner, PastPrices
from peerwatt.protocol.live.served import Served
from peerwatt.protocol.live.totals import SiteTotal, site_totals
from peerwatt.protocol.problem import Side, Vector
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.allowances import shifted
from peerwatt.protocol.state.ledger import Ledger, Plan

# Measurements are written along with the next commit, or after this many seconds. That spares SD
# cards, and a crash loses only readings that the next one replaces.
FLUSH_AFTER = 300.0


class Settlement(NamedTuple):
    """What the last census of all members found of the past slots."""

    agents: int
    drawn: Drawn
    prices: PastPrices


class LiveState:
    def __init__(self, me: str, owner: Owner, ledger: Ledger, now: float) -> None:
        self.ledger, self.now = ledger, now
        self.surges: shared.SharedSettings = {}
        self.unsaved = True  # the ledger holds a promise that is not on disk yet
        self.meters = Meters(me, owner.meter_timeout)
        self.past_prices: PastPrices = {}  # ours, from whoever keeps our bills
        self.settlement = Settlement(0, {}, {})
        self.revision = 0  # it grows whenever what we serve may have changed
        self._me, self.owner = me, owner
        self._flush_at = math.inf
        self._wary = self._withheld = False
        self._fresh: set[str] = set()  # the heartbeats
        self._served: Served | None = None
        self._limits_by_window: dict[int, list[OwnLimit]] = {}
        self._announced_at = -math.inf

    @property
    def served(self) -> Served | None:
        """None before the first plan."""
        if self._served is None and self.ledger.plan:
            self._served = self._serve()
        return self._served

    @property
    def is_surging(self) -> bool:
        """Whether the others still count a surge of ours."""
        return bool(self.surges.get(surges.PREFIX + self._me, (0, "", {}))[2])

    def current(self) -> Ledger:
        """The ledger, with the devices' states and the window as of now."""
        ledger, owner = self.ledger, self.owner
        own = owner.advance(ledger, self._mean_power, self.now)
        window = shared.counter(shared.WINDOW, max(math.floor(owner.time_at(self.now)), 0))
        settings = shared.merged(ledger.shared, window)
        if own is not ledger.own or settings is not ledger.shared:
            self.ledger = replace(ledger, own=own, shared=settings)
        return self.ledger

    def update(self, ledger: Ledger, promise: bool) -> None:
        """`ledger` must come from `current`. A `promise` is stored before anything is sent."""
        self.ledger, self._served, self._limits_by_window = ledger, None, {}
        self.unsaved |= promise
        self.revision += 1

    def measured(self, ledger: Ledger) -> None:
        self.update(ledger, promise=False)
        self._flush_at = min(self._flush_at, self.now + FLUSH_AFTER)

    def flush_if_due(self) -> None:
        self.unsaved |= self.now >= self._flush_at

    def saved(self) -> None:
        self.unsaved, self._flush_at = False, math.inf

    def doubt(self, wary: bool, withheld: bool) -> None:
        """`guard.py` says what these two do."""
        fresh = set(self.meters.fresh(self.now))
        if (wary, withheld, fresh) != (self._wary, self._withheld, self._fresh):
            self.update(self.current(), promise=False)
            self._wary, self._withheld, self._fresh = wary, withheld, fresh

    def learn_heartbeats(self, beats: shared.SharedSettings) -> None:
        if self.meters.is_news(beats):
            self.update(self.current(), promise=False)
        self.meters.hear(beats, self.now)
        self.doubt(self._wary, self._withheld)

    @property
    def stale_meters(self) -> list[str]:
        """Of those on which we rely."""
        return [each for each in self.owner.meters if self.is_stale(each)]

    def is_stale(self, meter: str) -> bool:
        return shared.HEARTBEAT + meter not in self._fresh

    def totals(self, plan: Plan | None) -> dict[Side, SiteTotal]:
        """For every side of the site, under this plan."""
        settings = self.ledger.shared
        window = shared.count(settings, shared.WINDOW)
        limits = [
            (side, limit, self.meters.unmodelled(side, settings))
            for side, limit in self.owner.all_limits(self.ledger, window)
        ]
        return site_totals(plan, window, self.surges, limits)

    def shares_a_cut(self) -> bool:
        """Whether the guard counts on every member to have heard some news, and to shed for it."""
        if any(surges.is_any(surge) for _, _, surge in self.surges.values()):
            return True
        totals = (total for plan in self.ledger.plans for total in self.totals(plan).values())
        return any(total.noticeable_cut.any() for total in totals)

    def learn_surges(self, news: shared.SharedSettings) -> None:
        self.update(self.current(), promise=False)
        self.surges = self.surges | news

    def own_surge(self, doubt: str, misses_member: bool) -> shared.SharedSettings:
        """Our entry, if the others must hear of it. `doubt` is `surges.DOUBT` for our view."""
        ledger, key, plans = self.ledger, surges.PREFIX + self._me, self._plans()
        new: surges.Surge = {}
        for plan in plans:
            sides = [each.side for each in self._limits(plan)]
            new[plan.name] = (
                plan.window,
                surges.above_plan(plan, self.owner.follow(ledger, plan), sides),
            )
        if plans:
            plan = rates.moved_on(plan, shared.count(ledger.shared, shared.WINDOW))
            above = surges.above_allowance(
                plan, self.owner.follow(ledger, plan), self._limits(plan)
            )
            new[surges.OTHER_PLANS] = plan.window, above
        old = self.surges[key][2] if key in self.surges else {}
        if 0 <= self.now - self._announced_at < surges.HOLD:
            new = surges.held_over(old, new)
        if not surges.is_any(new):
            new = {}
        # Doubt matters only during a cut. Otherwise each lost link would flood the network.
        unheard = misses_member and (bool(new) or self.shares_a_cut())
        # The others count on a stuck device to shed, until a plan knows better.
        if unheard or plans != ledger.plans:
            new[doubt] = 0, {}
        if new == old:
            return {}
        self._announced_at = self.now
        return {key: shared.changed(self.surges, {key: new}, self._me, self.now)[key]}

    def _plans(self) -> list[Plan]:
        stuck = self.owner.stuck(self.ledger)
        return [rates.with_stuck(plan, stuck) for plan in self.ledger.plans]

    def _mean_power(self, start: float, end: float) -> Vector | None:
        return self.served.mean(start, end) if self.served else None

    def _serve(self) -> Served:
        guarded = []
        for plan in self._plans():
            power, limits = self.owner.follow(self.ledger, plan), self._limits(plan)
            surged = surges.against_limits(self.surges, plan, limits)
            wary = self._wary or surges.is_beyond(self.surges, plan)
            guarded.append((plan, guard(plan, power, limits, surged, wary, self._withheld)))
        return Served(guarded, limits)

    def _limits(self, plan: Plan) -> list[OwnLimit]:
        if plan.window not in self._limits_by_window:
            self._limits_by_window[plan.window] = self._find_limits(plan.window)
        return self._limits_by_window[plan.window]

    def _find_limits(self, window: int) -> list[OwnLimit]:
        limits = []
        for side, limit in self.owner.limits(self.ledger, window):
            slots = limit.size
            allowance, basis = np.zeros((2, slots))
            limit = limit - self.meters.unmodelled(side, self.ledger.shared)
            if held := self.ledger.allowances.get(side.key):
                by = window - held.window
                later = np.arange(slots) + by >= slots  # than any that it was granted for
                allowance, basis = (
                    shifted(each[:-1], by, slots) for each in (held.amount, held.basis)
                )
                allowance += later * held.amount[-1] * limit.clip(0)
            safe_power = self.owner.safe_power if side.meter in self.stale_meters else None
            limits.append(OwnLimit(side, limit, allowance, basis, safe_power))
        return limits
