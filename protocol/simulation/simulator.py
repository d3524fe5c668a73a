"""The second driver: the same agents, the same frames, on a seeded queue in place of sockets."""

import heapq
import itertools
import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from peerwatt.protocol.agent.machine import ProtocolAgent
from peerwatt.protocol.messaging.rounds import Work
from peerwatt.protocol.state.ledger import Ledger

REDIAL = 0.2  # simulated seconds

# (id, the stored ledger if any, incarnation, now)
Spawn = Callable[[str, Ledger | None, int, float], ProtocolAgent]


@dataclass(eq=False)
class _Pipe:
    """Like TCP: what arrives does so in order, and closing loses whatever is under way."""

    open: bool = True
    last_arrival: float = 0.0


class Simulator:
    def __init__(
        self, ids: list[str], spawn: Spawn, seed: int = 0, now: float = 0.0, exact: bool = False
    ) -> None:
        self.now = now
        self.random = random.Random(seed)
        self.delay = 0.001  # the longest time that a frame or a slow solve takes
        self.exact = exact  # whether each frame takes just `delay`, and each solve no time
        self.finished_at = now  # when an agent last finished an epoch
        self.agents: dict[str, ProtocolAgent] = {}  # those that are running
        self.stored: dict[str, Ledger] = {}  # their disks
        self.bytes_sent = 0
        self.on_store: Callable[[str], None] = lambda _: None
        self._spawn = spawn
        self._finished: dict[str, object] = {}  # each agent's last finished epoch
        self._side: frozenset[str] = frozenset()
        self._connections: dict[str, dict[str, _Pipe]] = {}
        self._queue: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()
        for agent in ids:
            self.start(agent)

    def at(self, time: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._queue, (time, next(self._order), action, arguments))

    def run(self, until: float = math.inf, events: float = math.inf) -> None:
        """Give `until` or `events`, since running agents tick for ever."""
        queue = self._queue
        while queue and queue[0][0] <= until and events > 0:
            self.now, _, action, arguments = heapq.heappop(queue)
            action(*arguments)
            events -= 1
        if events > 0 and until < math.inf:
            self.now = until

    def settle(self, watch: Callable[[], None] = lambda: None) -> None:
        """Run until everyone has finished, with every link up that can be."""
        while not all(self._at_rest(agent) for agent in self.agents.values()):
            self.run(events=4 * len(self.agents))
            watch()

    def start(self, name: str) -> None:
        if name in self.agents:
            return
        agent = self._spawn(name, self.stored.get(name), self.random.getrandbits(62), self.now)
        self.agents[name], self._connections[name] = agent, {}
        self.pump(agent)
        self.at(self.now + self._short_wait(), self._tick, agent)

    def crash(self, name: str) -> None:
        if self.agents.pop(name, None):
            for peer in list(self._connections[name]):
                self.disconnect(name, peer)

    def disconnect(self, one: str, other: str) -> None:
        if connection := self._connections[one].pop(other, None):
            del self._connections[other][one]
            connection.open = False
            for name, peer in ((one, other), (other, one)):
                if name in self.agents:
                    self.agents[name].link_down(peer)
                    self.at(self.now, self._pump_if_running, self.agents[name])
            self.at(self.now + REDIAL, self._dial, one, other)

    def partition(self, side: frozenset[str]) -> None:
        """Frames between `side` and the rest vanish, and nobody is told. An empty side heals."""
        broken = [
            (a, b) for a in sorted(self._side) for b in self._connections[a] if b not in self._side
        ]
        self._side = side
        for one, other in broken:
            self.disconnect(one, other)

    def pump(self, agent: ProtocolAgent) -> None:
        """Carry out an agent's duties. Call it after changing an agent from outside."""
        name = agent.settings.id
        store, hangups, frames, work = agent.duties()
        if agent.progress.finished and self._finished.get(name) is not agent.progress:
            self._finished[name], self.finished_at = agent.progress, self.now
        if store:
            self.stored[name] = store
            agent.stored()
            self.on_store(name)
            if not self._is_running(agent):  # a test crashed it between store and send
                return
        for peer, _ in hangups:
            self.disconnect(name, peer)
        connections = self._connections[name]
        for peer, frame in frames:
            self.bytes_sent += len(frame)
            if connection := connections.get(peer):
                arrival = self.now + self.delay * (1.0 if self.exact else self.random.random())
                connection.last_arrival = arrival = max(arrival, connection.last_arrival)
                self.at(arrival, self._deliver, connection, name, peer, frame[4:])
        if work:
            try:
                result = work.call()
            except Exception as error:
                result = error
            self.at(self.now + self._short_wait(), self._solved, agent, work, result)

    def _short_wait(self) -> float:
        return 0.0 if self.exact else self.delay * self.random.random()

    def _is_running(self, agent: ProtocolAgent) -> bool:
        """False once it has crashed, even if its node has started again."""
        return self.agents.get(agent.settings.id) is agent

    def _at_rest(self, agent: ProtocolAgent) -> bool:
        name = agent.settings.id
        return agent.progress.finished and all(
            link.synced if self._reachable(name, peer) else link.left_out
            for peer, link in agent.links.items()
        )

    def _reachable(self, one: str, other: str) -> bool:
        return (
            one in self.agents
            and other in self.agents
            and one in self.agents[other].links
            and other in self.agents[one].links
            and (one in self._side) == (other in self._side)
        )

    def _deliver(self, connection: _Pipe, sender: str, receiver: str, payload: bytes) -> None:
        if connection.open and (sender in self._side) == (receiver in self._side):
            agent = self.agents[receiver]
            if agent.receive(sender, payload, self.now):
                self.pump(agent)

    def _solved(self, agent: ProtocolAgent, work: Work, result: Any) -> None:
        if self._is_running(agent):
            agent.solved(work, result, self.now)
            self.pump(agent)

    def _tick(self, agent: ProtocolAgent) -> None:
        if self._is_running(agent):
            agent.tick(self.now)
            self.pump(agent)
            for peer in list(agent.links):
                self._dial(agent.settings.id, peer)
            self.at(self.now + agent.until_next_tick(self.now), self._tick, agent)

    def _dial(self, one: str, other: str) -> None:
        if self._reachable(one, other) and other not in self._connections[one]:
            self._connections[one][other] = self._connections[other][one] = _Pipe()
            ends = self.agents[one], self.agents[other]
            ends[0].link_up(other, self.now)
            ends[1].link_up(one, self.now)
            for agent in ends:
                self._pump_if_running(agent)

    def _pump_if_running(self, agent: ProtocolAgent) -> None:
        if self._is_running(agent):
            self.pump(agent)
