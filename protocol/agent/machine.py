"""One agent, as a state machine: events in, duties out, and no I/O.

A driver (sockets, or the simulator) reports each event: a frame, a link going up or down, a tick of
the clock, a finished solve, or a change by the owner. Then it calls `duties` and carries them out.

The agent keeps everyone that it can reach in the same view, named (number, origin). It opens a new
view when a neighbour is left out, returns or restarts, and announces it to its neighbours. The
highest announcement wins. Within a view it feeds messages to the generator of `epoch.py`, and wakes
it when there is a change to plan for. `news.py` floods what the guard must know, and
`planner.py` keeps what lasts from one epoch to the next.

What always holds:

- Nothing is sent before the ledger that it rests on is stored. So a promise survives a crash.
- A lost connection loses no message, since each link resends what the peer has not consumed.
- Only a change of members ends an epoch early. The numbers of the epochs never go down.
- A stored plan is spent only until a neighbour shows that it is out of date.
"""

import logging
from collections.abc import Iterable
from typing import Any, NamedTuple

from peerwatt.protocol.agent.news import Flood
from peerwatt.protocol.agent.planner import Planner
from peerwatt.protocol.epoch import run_view
from peerwatt.protocol.errors import InfeasibleError, PeerError, PeerwattError
from peerwatt.protocol.live.metering import take_reading
from peerwatt.protocol.live.owner import Owner
from peerwatt.protocol.live.served import Served
from peerwatt.protocol.live.state import LiveState
from peerwatt.protocol.messaging import wire
from peerwatt.protocol.messaging.link import Link, Neighbour, Outbox
from peerwatt.protocol.messaging.rounds import Net, Steps, Work
from peerwatt.protocol.progress import Progress
from peerwatt.protocol.settings import AgentSettings
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger

TICKS_PER_TIMEOUT = 5  # so that a few late pings do not make a neighbour silent
STALL = 0.5  # of the timeout; a longer gap between our own ticks means that we were frozen
MAX_ROUND_TRIP = 3600  # seconds; a longer one is a step of the clock
MAX_REASON = 500  # characters of a peer's text that we keep

log = logging.getLogger("peerwatt")


class Duties(NamedTuple):
    """What a driver must do after an event, in this order."""

    store: Ledger | None  # write it to disk, then call `stored`. If that fails, go no further.
    hangups: list[tuple[str, str]]  # close these neighbours' connections, for these reasons
    frames: Outbox  # send each to its neighbour, if that is connected
    work: Work | None  # run it, and hand its result to `solved`


class ProtocolAgent:
    def __init__(
        self,
        settings: AgentSettings,
        neighbours: Iterable[Neighbour],
        owner: Owner,
        ledger: Ledger,
        incarnation: int,
        now: float,
    ) -> None:
        """`incarnation` must differ each time that this agent starts."""
        self.settings, self.owner = settings, owner
        self.state = LiveState(settings.id, owner, ledger, now)
        self._outbox: Outbox = []
        self._hangups: list[tuple[str, str]] = []
        self._work: Work | None = None
        self._awaited: Work | None = None
        self._steps: Steps[None] | None = None
        self.links = {each.id: Link(each, self._outbox, now) for each in neighbours}
        self._flood = Flood(self.state, owner, self.links, settings.timeout)
        self.planner = Planner(settings, owner, self.state, self._flood, set(self.links))
        self._incarnation, self._last_tick = incarnation, now
        self._window = shared.count(self.state.current().shared, shared.WINDOW)
        self._files = owner.files_version()
        self.planner.review_doubts()
        # Fresh agents all start in the same view, so a new network needs no second one.
        self._enter((ledger.epoch + 1, settings.id if ledger.epoch else ""))
        self._flood.announce_surge()

    @property
    def ledger(self) -> Ledger:
        return self.state.ledger

    @property
    def epoch(self) -> int:
        return self.planner.epoch

    @property
    def progress(self) -> Progress:
        return self.planner.progress

    @property
    def waiting_for(self) -> list[str]:
        apart = {
            link.id
            for link in self.links.values()
            if not (link.connected and link.takes_part)
            and not shared.has_left(self.ledger.shared, link.id)
        }
        return sorted(apart | self._net.missing)

    def served(self, now: float) -> Served | None:
        """What to serve at this instant. None before the first plan."""
        self.state.now = now
        self.planner.review_doubts()
        return self.state.served

    def current(self, now: float) -> Ledger:
        """The ledger to derive a change from, with the devices' states as of now."""
        self.state.now = now
        self.planner.review_doubts()
        return self.state.current()

    def duties(self) -> Duties:
        """Each is handed out once, except that `store` repeats until `stored` is called."""
        store = self.ledger if self.state.unsaved else None
        duties = Duties(store, self._hangups, self._outbox.copy(), self._work)
        self._outbox.clear()  # the links write to this very list
        self._hangups, self._work = [], None
        return duties

    def stored(self) -> None:
        self.state.saved()

    # Events from the driver

    def link_up(self, peer: str, now: float) -> None:
        self.state.now, link = now, self.links[peer]
        link.connected, link.health.last_heard = True, now
        link.disconnect_stream()
        if link.left_out and not link.health.flaps:
            link.left_out = False
            self._open()
        else:
            self._announce(link)

    def link_down(self, peer: str) -> None:
        if link := self.links.get(peer):
            link.connected = link.synced = False
            self._flood.announce_doubt()

    def receive(self, peer: str, payload: bytes, now: float) -> bool:
        """Returns whether there may be anything for the driver to do."""
        link = self.links[peer]
        if not link.connected:
            return False
        try:
            message = wire.decode(payload)
            self.state.now = link.health.last_heard = now
            if type(message) is not wire.Data:
                self._control(link, message)
                return True
            if link.synced and self._steps:  # otherwise it belongs to a view that we have left
                link.accept(message)
                missing = self._net.missing
                if peer in missing or self._net.idle:
                    missing.discard(peer)
                    if not missing:
                        self._advance()
                        return True
        except PeerError as error:
            self._reject(link, str(error))
            return True
        return False

    def until_next_tick(self, now: float) -> float:
        return min(self.settings.timeout / TICKS_PER_TIMEOUT, self.owner.until_next_window(now))

    def tick(self, now: float) -> None:
        timeout, regroup = self.settings.timeout, False
        # After a stall of our own, or a step of the clock, the neighbours' silence is not their
        # fault.
        stalled = not 0 <= now - self._last_tick <= STALL * timeout
        self.state.now = self._last_tick = now
        for link in self.links.values():
            if stalled:
                link.health.last_heard = now
            regroup |= self._review(link)
            link.say(wire.Ping(now))
        self.planner.review_doubts()
        self.state.flush_if_due()
        if rolled := (window := int(self.owner.time_at(now))) > self._window:
            self._window, self.planner.failure = window, None
            self.state.update(self.state.current(), promise=False)
        if (files := self.owner.files_version()) != self._files:
            self._files = files
            self.planner.agenda.promise()
        if self.state.is_surging or rolled:
            self._flood.announce_surge()
        self._flood.announce_doubt()
        self.planner.review_stops()
        if regroup:
            self._open()
        else:
            self._wake()

    def solved(self, work: Work, result: Any, now: float) -> None:
        """`result` may be the exception that the work raised."""
        if work is self._awaited:
            self.state.now, self._awaited = now, None
            self._advance(result)

    def amend(self, ledger: Ledger, stored: bool = False) -> int:
        """Take a change to `current`. Returns the first epoch whose plan is sure to include it."""
        before, in_force = self.ledger, self.owner.in_force
        if ledger is not before:
            self.state.update(ledger, promise=not stored)
            self._flood.spread(shared.news(before.shared, ledger.shared))
        if (ledger.own, ledger.leaving) != (before.own, before.leaving):
            self.planner.failure = None
            self.planner.agenda.promise()
            self._flood.announce_surge()
        elif in_force(ledger.shared) != in_force(before.shared):
            self.planner.agenda.promise()
        self._wake()
        return self.planner.agenda.includes_all

    def measure(self, ledger: Ledger, plug: bool = False) -> int:
        """Take a measurement. The guard acts on it at once, and an epoch only if it matters.

        `plug` says that it tells whether a car is plugged in, or a charger follows.
        """
        self.state.measured(ledger)
        self._flood.announce_surge()
        self.planner.review_measurement(plug)
        self._wake()
        return self.planner.agenda.includes_all

    def read_meter(self, meter: str, by_phase: dict[int, float], now: float) -> int:
        """Take a reading of a meter that we hear. `by_phase` has all power as phase 0."""
        self.current(now)
        if beat := take_reading(self.state, meter, by_phase):
            self._flood.learn(beat)
        plan = self.ledger.plan
        if self.state.meters.need_plan(self.ledger.shared, plan.epoch if plan else 0, now):
            self.planner.agenda.defer(plug=False)
        self._wake()
        return self.planner.agenda.includes_all

    def rewire(
        self, neighbours: Iterable[Neighbour], roster: shared.SharedSettings, now: float
    ) -> None:
        """Follow a changed config."""
        self.state.now, wanted, regroup = now, {each.id: each for each in neighbours}, False
        self._flood.learn(roster)
        for link in list(self.links.values()):
            if wanted.get(link.id) != link.neighbour:
                self._reject(link, "its entry in the config changed")
                del self.links[link.id]
                self.planner.unconfirmed.discard(link.id)
                regroup = True
        for each in wanted.values():
            if each.id not in self.links:
                self.links[each.id] = Link(each, self._outbox, now)
                regroup = True
        if regroup:
            self._open()
        else:
            self._wake()

    # Members

    def _review(self, link: Link) -> bool:
        """Leave a neighbour out, or take it back. Returns whether that changes the view."""
        now, timeout, health = self.state.now, self.settings.timeout, link.health
        health.look(now, timeout)
        took_part, was_out = link.takes_part, link.left_out
        if now - health.last_heard >= timeout:
            link.left_out = True
            self.planner.unconfirmed.discard(link.id)
            self._reject(link, f"silent for {timeout:g} s")
        elif link.connected or not was_out:
            link.left_out = health.flaps and not health.is_steady(now, timeout)
        if link.left_out != was_out and link.takes_part == took_part:
            self._announce(link)
        return link.takes_part != took_part

    def _control(self, link: Link, message: wire.Message) -> None:
        if isinstance(message, wire.Ping):
            link.say(wire.Pong(message.stamp))
        elif isinstance(message, wire.Pong):
            if 0 <= (trip := self.state.now - message.stamp) < MAX_ROUND_TRIP:
                link.round_trip = trip
        elif isinstance(message, wire.Open):
            self._on_open(link, message)
        elif isinstance(message, wire.News):
            self._flood.learn(shared.from_wire(message.shared), link)
            self._flood.announce_doubt()
            self._wake()
        elif not isinstance(message, wire.Halt):
            raise PeerError("a handshake message came after the handshake")
        elif link.synced and self._steps:
            self._halt(wire.Halt(message.infeasible, message.reason[:MAX_REASON]))

    def _on_open(self, link: Link, message: wire.Open) -> None:
        if not 0 < message.number < 2 * shared.FINAL:
            raise PeerError(f"view {message.number} is out of range")
        self._flood.learn(shared.from_wire(message.shared), link)
        view, took_part, was_out = (message.number, message.origin), link.takes_part, link.left_out
        restarted = link.incarnation not in (None, message.incarnation)
        link.incarnation, link.leaves_us_out = message.incarnation, not message.admitted
        link.health.met(self.state.now, restarted)
        link.left_out |= restarted and link.health.flaps
        stale = self.planner.confirm(link.id, message.commit)
        if stale or link.takes_part != took_part or (restarted and took_part):
            return self._open(message.number)
        if link.left_out != was_out:
            self._announce(link)
        if link.takes_part and view > self.planner.view:
            if message.number < self.epoch:
                return self._open()
            self._enter(view)
        if link.takes_part and view == self.planner.view:
            if link.synced:
                raise PeerError("it opened one view twice")
            link.resume(message.consumed)
            if self._halted:
                link.say(self._halted)
        self._wake()

    def _open(self, seen: int = 0) -> None:
        self._enter((max(self.epoch, seen) + 1, self.settings.id))

    def _enter(self, view: tuple[int, str]) -> None:
        self.planner.enter(view)
        self._halted: wire.Halt | None = None
        self._work = self._awaited = None
        for link in self.links.values():
            link.reset()
            self._announce(link)
        present = [link for link in self.links.values() if link.takes_part]
        self._net = Net(present, self.settings.period, self._reject)
        self._steps = run_view(self.planner, self._net)
        self._advance()

    def _announce(self, link: Link) -> None:
        commit, known = self.ledger.commits.get(link.id, 0), self._flood.known
        link.say(
            wire.Open(
                *self.planner.view,
                self._incarnation,
                link.consumed,
                not link.left_out,
                commit,
                known,
            )
        )

    def _reject(self, link: Link, reason: str) -> None:
        if link.connected:
            self._hangups.append((link.id, reason))
        link.connected = False
        link.disconnect_stream()

    # Running the epochs

    def _wake(self) -> None:
        if self._steps is None:  # the view has halted, so a change needs a new one
            if self.planner.due():
                self._open()
        elif self._net.idle:
            self._advance()

    def _advance(self, result: Any = None) -> None:
        assert self._steps is not None
        self.planner.moved_at, before = self.state.now, self.state.ledger
        try:
            if isinstance(result, Exception):
                raise result
            self._work = self._awaited = self._steps.send(result)
        except StopIteration:
            self._end()
        except Exception as error:  # a user's own model may raise anything
            self._fail(error)
        after = self.state.ledger
        if after.plan is not before.plan or after.pending is not before.pending:
            self._flood.announce_surge()

    def _fail(self, error: Exception) -> None:
        """Others hear only who failed: the cause may hold device data."""
        if not isinstance(error, PeerwattError):
            log.error("unexpected error", exc_info=error, extra={"agent": self.settings.id})
        if self.planner.lenient and self.planner.failure is None:  # it sits out, from a new view on
            self.planner.failure = error
            return self._open()
        infeasible = isinstance(error, InfeasibleError)
        self.progress.own_reason = f"agent {self.settings.id}: {error}"
        self.progress.own_infeasible = infeasible
        what = "cannot keep its own limits" if infeasible else "could not do its local step"
        self._halt(wire.Halt(infeasible, f"agent {self.settings.id} {what}"))

    def _halt(self, message: wire.Halt) -> None:
        self._halted = message
        for link in self.links.values():
            if link.synced:
                link.say(message)
        self.progress.finish(
            "infeasible" if message.infeasible else "not-converged", message.reason
        )
        self._end()
        self.planner.end_epoch(self.ledger.leaving, committed=False, hurried=False)

    def _end(self) -> None:
        self._steps = self._work = self._awaited = None
        self._net.missing.clear()
