"""The asyncio driver: one agent, its links, its clock and its disk."""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, TypeVar

from peerwatt.node.net.links import Handlers, Links, Wiring
from peerwatt.node.problems import Problems
from peerwatt.protocol.agent.machine import ProtocolAgent
from peerwatt.protocol.errors import PeerError
from peerwatt.protocol.messaging.rounds import Settle, Work
from peerwatt.protocol.state.ledger import Ledger

T = TypeVar("T")


class Node:
    def __init__(
        self,
        make_agent: Callable[[int, float], ProtocolAgent],
        wiring: Wiring,
        solver: Executor,
        save: Callable[[Ledger], None] = lambda _: None,
    ) -> None:
        """`make_agent` is given an incarnation and the time. `solver` must have one thread."""
        self.agent = agent = make_agent(secrets.randbits(62), time.time())
        self.id = agent.settings.id
        self.log = logging.LoggerAdapter(logging.getLogger("peerwatt"), {"agent": self.id})
        self.bytes_sent = self.bytes_received = 0
        self.storage_problem: str | None = None
        self.problems = Problems(self.log)
        self.followers: list[asyncio.Event] = []  # each is set when what we serve may have changed
        self.settle: Callable[[], Awaitable[None]] | None = None  # does a `Settle`
        self.on_state: Callable[[], None] = lambda: None
        self.on_stranger: Callable[[], None] = lambda: None
        self._loop, self._solver, self._save = asyncio.get_running_loop(), solver, save
        self._shown: tuple[int, str, bool] | None = None
        self._solving: asyncio.Future[Any] | None = None
        self._held: Work | None = None  # until the ledger can be stored
        self._closed = False
        self._revision = 0
        handlers = Handlers(self._link_up, self._link_down, self._receive, self._vet)
        self.links = Links(self.id, wiring, handlers, self.log)
        self._timer = self._loop.call_later(0, self._tick)

    async def close(self) -> None:
        if self.agent.owner.rolls and not self._closed:  # the last measurements count on the bill
            self._store(self.agent.current(time.time()))
        self._closed = True
        self._timer.cancel()
        if self._solving:
            self._solving.cancel()
        await self.links.close()

    def change(self, change: Callable[[Ledger], Ledger]) -> int:
        """Store a change and plan with it; or raise OSError, and change nothing.

        Returns the first epoch whose plan is sure to include it.
        """
        agent = self.agent
        before = agent.current(time.time())
        if (ledger := change(before)) is not before:
            self._save(ledger)
        epoch = agent.amend(ledger, stored=True)
        self.pump()
        return epoch

    def measure(self, change: Callable[[Ledger], Ledger], plug: bool) -> int:
        epoch = self.agent.measure(change(self.agent.current(time.time())), plug)
        self.pump()
        return epoch

    async def solve(self, call: Callable[[], T]) -> T:
        return await self._loop.run_in_executor(self._solver, call)

    def pump(self) -> None:
        """Carry out the agent's duties."""
        if self._closed:
            return
        agent, connections = self.agent, self.links.connections
        store, hangups, frames, work = agent.duties()
        work, self._held = work or self._held, None
        if store and not self._store(store):
            hangups, frames = [(peer, str(self.storage_problem)) for peer in connections], []
            work, self._held = None, work  # alone, it would otherwise plan on without storing
        for peer, reason in hangups:
            self.links.hang_up(peer, reason)
        joined: dict[str, bytes] = {}  # each write costs a system call and a packet
        for peer, frame in frames:
            joined[peer] = joined[peer] + frame if peer in joined else frame
        for peer, data in joined.items():
            if connection := connections.get(peer):
                connection.transport.write(data)
                self.bytes_sent += len(data)
        if work:
            if self._solving:
                self._solving.cancel()  # a view that has ended needs no answer
            if isinstance(work, Settle) and self.settle:
                self._solving = asyncio.ensure_future(self.settle())
            else:
                self._solving = self._loop.run_in_executor(self._solver, work.call)
            self._solving.add_done_callback(partial(self._solved, work))
        if agent.state.revision != self._revision:
            self._revision = agent.state.revision
            self.review_meters()
            for event in self.followers:
                event.set()
        progress = agent.progress
        if (shown := (agent.epoch, progress.state, progress.finished)) != self._shown:
            self._shown = shown
            self._show()

    def _link_up(self, peer: str) -> None:
        self.agent.link_up(peer, time.time())
        self.pump()

    def _link_down(self, peer: str) -> None:
        self.agent.link_down(peer)
        self._loop.call_soon(self.pump)  # not at once, since a pump may have closed the link

    def _receive(self, peer: str, payload: bytes) -> None:
        self.bytes_received += len(payload) + 4
        if self.agent.receive(peer, payload, time.time()):
            self.pump()

    def _vet(self, peer: str) -> None:
        if self.storage_problem:
            raise PeerError(f"{self.id} cannot store its state")
        if peer not in self.agent.links:
            self.on_stranger()

    def _solved(self, work: Work, future: asyncio.Future[object]) -> None:
        if not future.cancelled():
            self.agent.solved(work, future.exception() or future.result(), time.time())
            self.pump()

    def _tick(self) -> None:
        agent, now = self.agent, time.time()
        self._timer = self._loop.call_later(agent.until_next_tick(now), self._tick)
        agent.tick(now)
        self.pump()

    def review_meters(self) -> None:
        stale = " and ".join(self.agent.state.stale_meters)
        words = f"the reading for {stale} is stale or missing, so it keeps to its safe power"
        self.problems.set("meter", "stale", words if stale else None)

    def _store(self, ledger: Ledger) -> bool:
        """A node that cannot store must promise nothing, so it goes silent until it can."""
        try:
            self._save(ledger)
        except OSError as error:
            problem = f"cannot store its state: {error}"
            if problem != self.storage_problem:
                self.log.error("%s; it stays out of the network until it can", problem)
            self.storage_problem = problem
            return False
        if self.storage_problem:
            self.log.info("it can store its state again")
        self.agent.stored()
        self.storage_problem = None
        return True

    def _show(self) -> None:
        progress, epoch = self.agent.progress, self.agent.epoch
        if progress.state == "running":
            self.log.info("epoch %d: planning", epoch)
        elif progress.state in ("converged", "feasible") and not progress.reason:
            self.log.info("epoch %d: %s after %d rounds", epoch, progress.state, progress.round)
        elif progress.finished:
            self.log.warning(
                "epoch %d: %s: %s", epoch, progress.state, progress.own_reason or progress.reason
            )
        self.on_state()
