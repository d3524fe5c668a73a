"""One agent, as a state machine: events in, duties out, and no I/O.

A driver (sockets, or the simulator) reports each event: a frame, a link going up or down, a tick of
the clock, a finished solve, or a change by the owner. Then it calls `duties` and carries them out.

The agent's job is to keep everyone that it can reach in the same epoch. An epoch is one attempt at
a plan, named (number, origin). The agent opens a new one when its model or the shared settings
change, or when a neighbour falls silent, returns or restarts. It announces the epoch to its
neighbours, and the highest announcement wins. Within an epoch it only feeds messages to the
generator of `epoch.py`.

What always holds:

- Two neighbours in one epoch hold the same shared settings. An announcement carries them, and any
  difference makes one of the two open a higher epoch.
- Nothing is sent before the ledger that it rests on is stored. So a promise survives a crash.
- A lost connection loses no message, since each link resends what the peer has not consumed. Only
  silence for a whole timeout changes who takes part.
"""

import logging
from collections.abc import Iterable
from typing import Any, NamedTuple

from msgspec.structs import replace

from peerwatt.protocol.epoch import AgentSettings, Owner, run_epoch
from peerwatt.protocol.errors import InfeasibleError, InputError, PeerError, PeerwattError
from peerwatt.protocol.messaging import wire
from peerwatt.protocol.messaging.link import Epoch, Link, Neighbour, Outbox
from peerwatt.protocol.messaging.rounds import Net, Steps, Work
from peerwatt.protocol.progress import Progress
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger

TICKS_PER_TIMEOUT = 5  # so that a few late pings do not make a neighbour silent
STALL = 0.5  # of the timeout; a longer gap between our own ticks means that we were frozen
MAX_ROUND_TRIP = 3600  # seconds; a longer one is a step of the clock
MAX_REASON = 500  # characters of a peer's text that we keep

log = logging.getLogger("peerwatt")


class Duties(NamedTuple):
    """What a driver must do after an event, in this order."""

    store: Ledger | None  # write it to disk, then call `stored`. If that fails, send nothing.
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
        self.settings, self.owner, self.ledger = settings, owner, ledger
        self.memory: dict[str, Any] = {}  # what an algorithm keeps for a warm start
        self._outbox: Outbox = []
        self._hangups: list[tuple[str, str]] = []
        self._work: Work | None = None
        self.links = {each.id: Link(each, self._outbox, now) for each in neighbours}
        self._stored: Ledger | None = None
        self._incarnation = incarnation
        self._last_tick = now
        self._awaited: Work | None = None
        self._steps: Steps[None] | None = None
        self._learn(shared.counter(shared.WINDOW, owner.window_at(now)))
        # Fresh agents all start in the same epoch, so a new network needs no second one.
        self._enter((ledger.plan.epoch + 1, settings.id) if ledger.plan else (1, ""))

    @property
    def waiting_for(self) -> list[str]:
        apart = {
            link.id
            for link in self.links.values()
            if not link.connected and not shared.has_left(self.ledger.shared, link.id)
        }
        return sorted(apart | self._net.missing)

    def duties(self) -> Duties:
        """Each is handed out once, except that `store` repeats until `stored` is called."""
        store = None if self.ledger is self._stored else self.ledger
        duties = Duties(store, self._hangups, self._outbox.copy(), self._work)
        self._outbox.clear()  # the links write to this very list
        self._hangups, self._work = [], None
        return duties

    def stored(self, ledger: Ledger) -> None:
        self._stored = ledger

    def link_up(self, peer: str) -> None:
        link = self.links[peer]
        link.connected = link.heard = True
        link.disconnect_stream()
        if link.silent:
            link.silent = False
            self._open()
        else:
            self._announce(link)

    def link_down(self, peer: str) -> None:
        if link := self.links.get(peer):
            link.connected = link.synced = False

    def receive(self, peer: str, payload: bytes, now: float) -> bool:
        """Returns whether there may be anything for the driver to do."""
        link = self.links[peer]
        if not link.connected:
            return False
        try:
            message = wire.decode(payload)
            link.heard = True
            if type(message) is not wire.Data:
                self._control(link, message, now)
                return True
            if link.synced:  # otherwise it belongs to an epoch that we have left
                link.accept(message)
                missing = self._net.missing
                if peer in missing:
                    missing.remove(peer)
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
        timeout, changed = self.settings.timeout, False
        # After a stall of our own, or a step of the clock, the neighbours' silence is not their
        # fault.
        stalled = not 0 <= now - self._last_tick <= STALL * timeout
        self._last_tick = now
        for link in self.links.values():
            if link.heard or stalled:
                link.heard, link.last_heard = False, now
            if not link.silent and now - link.last_heard >= timeout:
                link.silent = changed = True
                self._reject(link, f"silent for {timeout:g} s")
            link.say(wire.Ping(now))
        if self._learn(shared.counter(shared.WINDOW, self.owner.window_at(now))) or changed:
            self._open()

    def solved(self, work: Work, result: Any) -> None:
        """`result` may be the exception that the work raised."""
        if work is self._awaited:
            self._awaited = None
            self._advance(result)

    def amend(self, ledger: Ledger) -> None:
        """Plan again, with a changed model or changed shared settings."""
        self.ledger = ledger
        self._open()

    def rewire(
        self, neighbours: Iterable[Neighbour], roster: shared.SharedSettings, now: float
    ) -> None:
        """Follow a changed config."""
        wanted = {each.id: each for each in neighbours}
        changed = self._learn(roster)
        for link in list(self.links.values()):
            if wanted.get(link.id) != link.neighbour:
                self._reject(link, "its entry in the config changed")
                del self.links[link.id]
                changed = True
        for each in wanted.values():
            if each.id not in self.links:
                self.links[each.id] = Link(each, self._outbox, now)
                changed = True
        if changed:
            self._open()

    def _control(self, link: Link, message: wire.Message, now: float) -> None:
        if isinstance(message, wire.Ping):
            link.say(wire.Pong(message.stamp))
        elif isinstance(message, wire.Pong):
            if 0 <= now - message.stamp < MAX_ROUND_TRIP:
                link.round_trip = now - message.stamp
        elif isinstance(message, wire.Open):
            self._on_open(link, message, now)
        elif not isinstance(message, wire.Halt):
            raise PeerError("a handshake message came after the handshake")
        elif link.synced and not self.progress.finished:
            self._halt(wire.Halt(message.infeasible, message.reason[:MAX_REASON]))

    def _on_open(self, link: Link, message: wire.Open, now: float) -> None:
        if not 0 < message.number < 2**62:
            raise PeerError(f"epoch {message.number} is out of range")
        theirs, epoch = shared.from_wire(message.shared), (message.number, message.origin)
        if theirs != self.ledger.shared:
            try:
                self.owner.check_shared(shared.values(theirs), now)
            except InputError as error:
                raise PeerError(f"its shared settings are wrong: {error}") from None
        restarted = link.incarnation not in (None, message.incarnation)
        link.incarnation = message.incarnation
        learned = self._learn(theirs)
        agreed = theirs == self.ledger.shared
        if restarted or (learned and epoch <= self.epoch) or (not agreed and epoch >= self.epoch):
            return self._open(message.number)
        if epoch > self.epoch:
            self._enter(epoch)
        if epoch == self.epoch:
            if link.synced:
                raise PeerError("it opened one epoch twice")
            link.resume(message.consumed)
            if self._halted:
                link.say(self._halted)

    def _learn(self, news: shared.SharedSettings) -> bool:
        merged = shared.merged(self.ledger.shared, news)
        if merged is self.ledger.shared:
            return False
        self.ledger = replace(self.ledger, shared=merged)
        self.ledger = replace(self.ledger, own=self.owner.advance(self.ledger))
        return True

    def _open(self, seen: int = 0) -> None:
        self._enter((max(self.epoch[0], seen) + 1, self.settings.id))

    def _enter(self, epoch: Epoch) -> None:
        self.epoch = epoch
        self.progress = Progress()
        self._halted: wire.Halt | None = None
        self._work = self._awaited = None
        for link in self.links.values():
            link.reset()
            self._announce(link)
        present = [link for link in self.links.values() if not link.silent]
        self._net = Net(present, self.settings.period, self._reject)
        self._steps = run_epoch(self, self._net, epoch[0], self.progress)
        self._advance()

    def _announce(self, link: Link) -> None:
        link.say(wire.Open(*self.epoch, self._incarnation, link.consumed, self.ledger.shared))

    def _advance(self, result: Any = None) -> None:
        assert self._steps is not None
        try:
            if isinstance(result, Exception):
                raise result
            self._work = self._awaited = self._steps.send(result)
        except StopIteration:
            self._end()
        except Exception as error:  # a user's own model may raise anything
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        """Others hear only who failed: the cause may hold device data."""
        if not isinstance(error, PeerwattError):
            log.error("unexpected error", exc_info=error, extra={"agent": self.settings.id})
        infeasible = isinstance(error, InfeasibleError)
        self.progress.own_reason = f"agent {self.settings.id}: {error}"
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

    def _end(self) -> None:
        self._steps = self._work = self._awaited = None
        self._net.missing.clear()
        me, ledger = self.settings.id, self.ledger
        if not ledger.leaving or shared.has_left(ledger.shared, me):
            return
        # After a commit our allowance is 0. If there was no commit, we may still give it up, unless
        # it is negative: then the others' plans count on what we supply.
        if all(min(each.amount) >= 0 for each in ledger.allowances.values()):
            gone = shared.changed(ledger.shared, {shared.LEFT + me: True}, me, self._last_tick)
            plan = ledger.plan
            if plan:
                details = plan.details | {"devices": [], "cost": 0.0, "warnings": []}
                plan = replace(plan, power=[0.0] * len(plan.power), details=details)
            self.amend(replace(ledger, shared=gone, plan=plan, allowances={}))

    def _reject(self, link: Link, reason: str) -> None:
        if link.connected:
            self._hangups.append((link.id, reason))
        link.connected = False
        link.disconnect_stream()
