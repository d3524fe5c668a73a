"""What an agent keeps from one epoch to the next: their numbers, and how far it trusts its plan."""

import logging
from typing import Any

from msgspec.structs import replace

from peerwatt.protocol.agent.news import Flood
from peerwatt.protocol.algorithms import ALGORITHMS
from peerwatt.protocol.live.agenda import Agenda
from peerwatt.protocol.live.owner import Owner
from peerwatt.protocol.live.state import LiveState
from peerwatt.protocol.progress import Progress
from peerwatt.protocol.settings import AgentSettings
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.allowances import owes_supply
from peerwatt.protocol.state.ledger import Ledger

# If an epoch stands still for this many seconds, a member may be down and may not have heard news
# for the guard. That leaves a second of the guard's two for the flood.
WARY_AFTER = 1.0

log = logging.getLogger("peerwatt")


class Planner:
    """Implements `EpochHost`."""

    def __init__(
        self,
        settings: AgentSettings,
        owner: Owner,
        state: LiveState,
        flood: Flood,
        neighbours: set[str],
    ) -> None:
        self.settings, self.owner, self.state, self._flood = settings, owner, state, flood
        self.lenient = ALGORITHMS[settings.algorithm.name].plans_on and owner.can_relax
        self.agenda = Agenda(state.ledger.epoch, state.now)
        self.progress = Progress()
        self.memory: dict[str, Any] = {}  # what an algorithm keeps for a warm start
        self.failure: Exception | None = None
        self.view = (0, "")
        self.moved_at = state.now  # when the running epoch last took a step
        self.replan_seconds: float | None = None  # what the last epoch with a commit took
        self._began_at = state.now
        self._unreviewed: set[bool] = set()  # `plug`, of the measurements since the epoch began
        self.unconfirmed = neighbours  # those that may know our stored plan to be out of date
        self._connected = False  # there has been a census since we started
        self._rationed = False  # whether the running epoch counts against the ration
        self._first_epoch = True  # of the view; it takes the view's number
        self.is_root = False  # of the last tree; a site's work for one node falls to it
        self._intact = False  # all members of our plan are known to be in this view

    @property
    def epoch(self) -> int:
        return self.agenda.epoch

    def enter(self, view: tuple[int, str]) -> None:
        self.view, self._first_epoch, self._intact = view, True, False
        self._flood.enter(view)

    def due(self) -> bool:
        return self.agenda.due(self.owner.in_force(self.state.ledger.shared), self.state.now)

    def begin_epoch(self) -> bool:
        agenda, state, ledger = self.agenda, self.state, self.state.current()
        if estimates := state.meters.unplanned(ledger.shared):
            settings = shared.changed(ledger.shared, estimates, self.settings.id, state.now)
            state.update(ledger := replace(ledger, shared=settings), promise=False)
        agenda.epoch = self.view[0] if self._first_epoch else agenda.epoch + 1
        agenda.agreed, self._first_epoch = self.owner.in_force(ledger.shared), False
        if ledger.epoch <= agenda.epoch:  # a change may be promised the next one at any time
            self.state.update(replace(ledger, epoch=agenda.epoch + 1), promise=True)
        self.progress = Progress("running" if self._connected else "connecting")
        changed, self._began_at = agenda.begin(), state.now
        self._unreviewed.clear()
        self._rationed = not changed  # until the census says that another member had a change
        return changed

    def counted(self, settings: shared.SharedSettings, changed: bool, all_here: bool) -> None:
        self._flood.learn(settings)
        self.agenda.agreed = self.owner.in_force(settings)
        self._rationed = not changed
        self._connected, self.progress.state = True, "running"
        if all_here:
            self._intact = True
            self.unconfirmed.clear()  # the commit that follows replaces whatever was out of date

    def end_epoch(self, leaving: bool, committed: bool, hurried: bool) -> None:
        if self._rationed:
            self.agenda.ration(self.state.now)
        self._rationed = False
        if hurried:
            self.agenda.go_on()
        self._intact |= committed
        if committed:
            self.replan_seconds = max(self.state.now - self._began_at, 0.0)
            if self._unreviewed:  # they were held against the last plan, if there was one
                self.review_measurement(any(self._unreviewed))
        self.review_doubts()
        if leaving and self.state.ledger.leaving:
            self._leave()

    def confirm(self, neighbour: str, commit: int) -> bool:
        """Drop our plan if this neighbour has seen us commit a later one. Returns whether so."""
        if neighbour not in self.unconfirmed:
            return False
        ledger = self.state.current()
        if stale := commit > ledger.commits.get(neighbour, 0):
            ledger = replace(ledger, plan=None, commits=ledger.commits | {neighbour: commit})
            self.state.update(_forfeited(ledger), promise=True)
            words = "its stored state is older than %s remembers, so it drops that plan"
            log.warning(words, neighbour, extra={"agent": self.settings.id})
        self.unconfirmed.remove(neighbour)
        self.review_doubts()
        return stale

    def review_doubts(self) -> None:
        """Tell the guard whether to rely on the others, and on our stored plan."""
        standing = not self.progress.finished and self.state.now - self.moved_at >= WARY_AFTER
        wary = standing or self._flood.doubted or not self._intact
        self.state.doubt(wary, withheld=self.owner.rolls and bool(self.unconfirmed))

    def review_measurement(self, plug: bool) -> None:
        self._unreviewed.add(plug)
        if self.owner.departs(self.state.current(), self.state.now):
            self.agenda.defer(plug)

    def review_stops(self) -> None:
        """A stop frees more than the excess, so even a small surge is then worth a new plan."""
        if self.owner.rolls and self.progress.finished and not self.unconfirmed:
            served = self.state.served
            if served and served.has_stopped(self.owner.time_at(self.state.now)):
                self.agenda.defer(plug=False)

    def _leave(self) -> None:
        """A commit has taken our allowance. Without one we give it up, unless we owe supply."""
        me, ledger = self.settings.id, self.state.current()
        if shared.has_left(ledger.shared, me) or owes_supply(ledger.allowances):
            return
        plan = ledger.plans[-1] if ledger.plans else None
        if plan:
            details = plan.details | {"devices": [], "cost": 0.0, "warnings": []}
            plan = replace(plan, power=[0.0] * len(plan.power), details=details, devices=())
        self.state.update(replace(_forfeited(ledger), plan=plan), promise=True)
        self._flood.learn(
            shared.changed(ledger.shared, {shared.LEFT + me: True}, me, self.state.now)
        )


def _forfeited(ledger: Ledger) -> Ledger:
    return replace(ledger, pending=(), allowances={}, forfeited=True)
