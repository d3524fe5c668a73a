"""A node's connections: one to each neighbour, redialled for as long as the node runs."""

import asyncio
import logging
import random
import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from peerwatt.node.config import Address, format_address
from peerwatt.node.net.connection import Connection, explain
from peerwatt.node.net.dialling import connect
from peerwatt.node.net.listener import Listener
from peerwatt.node.net.security import PeerSecurity
from peerwatt.protocol.errors import PeerError

HANDSHAKE_SECONDS = 5.0
MAX_PENDING = 32  # connections still in their handshake, beside one for each neighbour
FIRST_WAIT, LONGEST_WAIT = 0.05, 2.0
STRANGER_LOGS = 20  # the most refused connections that are logged in a minute


@dataclass
class Wiring:
    server: socket.socket
    addresses: dict[str, Address]
    scenario: str
    security: PeerSecurity
    # The lower id of a pair dials. The higher does too after this long, so that it can say why
    # a link is down, and so that a link works when only one end can reach the other.
    patience: float = 1.0
    handshake_seconds: float = HANDSHAKE_SECONDS


@dataclass
class Handlers:
    up: Callable[[str], None]
    down: Callable[[str], None]
    deliver: Callable[[str, bytes], None]
    vet: Callable[[str], None]  # called before a name is looked up; may raise PeerError


class Links:
    def __init__(
        self,
        me: str,
        wiring: Wiring,
        handlers: Handlers,
        log: logging.LoggerAdapter[logging.Logger],
    ) -> None:
        self.me, self.scenario, self.secret = me, wiring.scenario, wiring.security.secret
        self.deliver = handlers.deliver
        self.connections: dict[str, Connection] = {}
        self.problems: dict[str, str] = {}  # why each missing link is missing
        self.turned_away = 0
        self._wiring, self._handlers, self._log = wiring, handlers, log
        self._dialling: dict[str, asyncio.Task[None]] = {}
        self._waits: dict[str, float] = {}
        self._since: dict[str, float] = {}
        self._logged = (0, 0)  # the current minute, and the number of refusals in it
        self._closing = False
        self._listener = Listener(wiring.server, self._answer, MAX_PENDING + len(wiring.addresses))
        self.rewire(wiring.addresses)

    def rewire(self, addresses: dict[str, Address]) -> None:
        self._wiring.addresses = addresses
        for peer in addresses:
            self._redial(peer)

    def hang_up(self, peer: str, why: str) -> None:
        if connection := self.connections.get(peer):
            connection.close(why)

    async def close(self) -> None:
        self._closing = True
        for task in self._dialling.values():
            task.cancel()
        for peer in list(self.connections):
            self.hang_up(peer, "the node is stopping")
        await asyncio.gather(
            self._listener.close(), *self._dialling.values(), return_exceptions=True
        )

    def admit(self, peer: str) -> None:
        self._handlers.vet(peer)
        if peer not in self._wiring.addresses:
            raise PeerError(f"{peer[:70]!r} is not a neighbour of {self.me}")

    def established(self, connection: Connection) -> None:
        peer = connection.peer
        old = self.connections.get(peer)
        # When both ends dial at once, both keep the connection that the lower id made.
        if old and old.dialled == (self.me < peer) != connection.dialled:
            return connection.close("the link is up already")
        if peer not in self._wiring.addresses or self._closing:
            return connection.close("it is no longer a neighbour")
        self.connections[peer], self._since[peer] = connection, time.monotonic()
        if old:
            old.close("a newer connection replaced it")
        self.problems.pop(peer, None)
        self._log.info("linked to %s", peer)
        self._handlers.up(peer)

    def lost(self, connection: Connection, why: str) -> None:
        peer = connection.peer
        if self.connections.get(peer) is not connection:
            return
        del self.connections[peer]
        if time.monotonic() - self._since[peer] > LONGEST_WAIT:  # a flapping link keeps its backoff
            self._waits.pop(peer, None)
        if not self._closing:
            self.problems[peer] = why
            self._log.warning("lost %s: %s", peer, why)
            self._handlers.down(peer)
            self._redial(peer)

    def _redial(self, peer: str) -> None:
        if peer not in self._dialling or self._dialling[peer].done():
            self._dialling[peer] = asyncio.create_task(self._dial(peer))

    async def _dial(self, peer: str) -> None:
        wiring = self._wiring
        await asyncio.sleep(wiring.patience * (self.me > peer))
        while True:
            wait = self._waits.get(peer, 0.0)
            await asyncio.sleep(wait * random.uniform(0.5, 1))
            if peer in self.connections or peer not in wiring.addresses:
                return
            self._waits[peer] = min(max(2 * wait, FIRST_WAIT), LONGEST_WAIT)
            connection = Connection(self, peer)
            # The name is resolved at every dial: a restarted container has a new address.
            host, port = wiring.addresses[peer]
            opening = connect(connection.itself, host, port, wiring.security.client)
            why = await self._greet(connection, opening)
            if why and why != self.problems.get(peer) and peer not in self.connections:
                self.problems[peer] = why
                self._log.warning("waiting for %s at %s: %s", peer, format_address(host, port), why)

    async def _answer(self, client: socket.socket, host: str) -> None:
        connection, context = Connection(self, None), self._wiring.security.server
        opening = asyncio.get_running_loop().connect_accepted_socket(
            connection.itself, client, ssl=context
        )
        if why := await self._greet(connection, opening):
            self.turned_away += 1
            self._listener.throttle()
            minute = int(time.monotonic() // 60)
            self._logged = (minute, self._logged[1] + 1 if self._logged[0] == minute else 1)
            if self._logged[1] <= STRANGER_LOGS:
                more = "; no more are logged this minute" * (self._logged[1] == STRANGER_LOGS)
                self._log.warning("turned away %s: %s%s", host, why, more)

    async def _greet(self, connection: Connection, opening: Awaitable[object]) -> str | None:
        """Open a connection and shake hands, in bounded time. Returns why, if that failed."""
        why: str | None = "it gave way to newer connections"
        try:
            async with asyncio.timeout(self._wiring.handshake_seconds):
                await opening
                why = await connection.greeted
        except (OSError, UnicodeError) as error:
            why = explain(error)
        finally:
            if why:
                connection.close(why)
        return why
