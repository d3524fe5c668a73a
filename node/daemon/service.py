"""`peerwatt node`: agents run from their own configs, until a signal ends them."""

import asyncio
import logging
import os
import signal
import threading
import time
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

import msgspec
from msgspec.structs import replace

from peerwatt.node.bills.keeper import keeper_of
from peerwatt.node.config import OCPP_PASSWORD, load_config, parse_address
from peerwatt.node.control import Control
from peerwatt.node.daemon.state import StateFile
from peerwatt.node.devices.drivers import start_drivers
from peerwatt.node.http.routes import Routes
from peerwatt.node.net import security
from peerwatt.node.net.http_server import HttpServer
from peerwatt.node.net.links import Wiring
from peerwatt.node.net.listener import bind
from peerwatt.node.runtime import Node
from peerwatt.protocol.agent.machine import ProtocolAgent
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.energy.wiring import chargers
from peerwatt.scenarios.files.checking import within
from peerwatt.scenarios.owner import operator_changes
from peerwatt.scenarios.scenario import make_owner

STOP_SECONDS = 3.0
WARN_BEFORE = timedelta(days=60)
BILLS = "bills"  # a folder beside the state file

log = logging.getLogger("peerwatt")


class Service:
    """One configured node. Making it reads and checks every file; `start` opens the ports."""

    def __init__(self, path: Path) -> None:
        self._path, folder = path, path.parent
        self._modified = _modified(path)
        self._config = config = load_config(path)
        with within(path):
            own = replace(config.agent, device=msgspec.to_builtins(config.agent.device))
            self._owner = make_owner(config, own, folder.resolve(), live=True)
        if isinstance(self._owner, Site):
            self._owner.cache = (folder / config.state).parent
        self._ocpp_password = None
        if not all(each.open for each in chargers(own)):
            password = security.read_password(folder / OCPP_PASSWORD)
            self._ocpp_password = security.Access.digest(password)
        peers, http = config.peers, config.http
        secret = (
            security.read_secret(folder / peers.secret_file).encode() if peers.secret_file else b""
        )
        contexts = security.peer_contexts(peers.tls, folder) if peers.tls else ()
        self._security = security.PeerSecurity(secret, *contexts)
        token = security.read_secret(folder / http.token_file)
        self._access = security.Access(
            http.public, security.Access.digest(token), http.operator_sha256
        )
        self._https = security.https_context(http.tls, folder) if http.tls else None
        self._expiries = {
            use: security.expiry(folder / tls.certificate)
            for use, tls in (("links", peers.tls), ("HTTPS", http.tls))
            if tls
        }
        self._state = StateFile(folder / config.state, config)
        ledger = self._state.load(self._owner.first_ledger(config.members))
        self._ledger = replace(ledger, shared=shared.merged(self._sound(ledger), config.roster))

    def _sound(self, ledger: Ledger) -> shared.SharedSettings:
        """Format 1 could hold a negative limit for a later slot, which the others would refuse."""
        settings = dict(ledger.shared)
        for key, value in operator_changes(shared.values(settings)).items():
            try:
                self._owner.check_changes({key: value})
            except InputError as error:
                words = "the config's value replaces a stored change, %s: %s"
                log.warning(words, value, error, extra={"agent": self._config.agent.id})
                del settings[key]
        return settings

    async def start(self, stack: AsyncExitStack, solver: Executor) -> None:
        config = self._config
        servers = [
            stack.enter_context(bind(*parse_address(each.listen)))
            for each in (config.peers, config.http)
        ]
        neighbours = [each.neighbour() for each in config.neighbour]

        def agent(incarnation: int, now: float) -> ProtocolAgent:
            return ProtocolAgent(
                config.settings, neighbours, self._owner, self._ledger, incarnation, now
            )

        wiring = Wiring(servers[0], config.addresses, config.scenario, self._security)
        self.node = node = Node(agent, wiring, solver, self._state.save)
        stack.push_async_callback(node.close)
        # A name that we do not know may be a member that `deploy` has just added to our config.
        node.on_stranger = self.reload
        keeper = keeper_of(control := Control(node), self._state.path.parent / BILLS / node.id)
        app = Routes(control, self._access, keeper).application()
        start_drivers(stack, control, app, self._ocpp_password, keeper)
        http = HttpServer(app, servers[1], self._https)
        await http.start()
        stack.push_async_callback(http.close)
        for use, expiry in self._expiries.items():
            stack.callback(asyncio.create_task(self._warn_before(use, expiry)).cancel)
        node.log.info(
            "listening for peers on %s and for HTTP on %s", config.peers.listen, config.http.listen
        )

    async def _warn_before(self, use: str, expiry: datetime) -> None:
        while expiry - datetime.now(UTC) > WARN_BEFORE:
            await asyncio.sleep(3600)
        words = f"its certificate ends on {expiry:%F}; run deploy again, and restart the node"
        self.node.problems.set(use, "expiry", words)

    def reload(self) -> None:
        """Take new neighbours and members from the config, if it has changed."""
        if self._modified == (modified := _modified(self._path)):
            return
        self._modified, node = modified, self.node
        try:
            config = load_config(self._path)
        except InputError as error:
            node.log.error("keeping the old config: %s", error)
            return
        if config.fixed_part != self._config.fixed_part:
            node.log.warning("the config has changes that take effect only after a restart")
        if (
            config.scenario == self._config.scenario
            and config.agent.area == self._config.agent.area
        ):
            node.log.info("reloaded its neighbours")
            node.agent.rewire(
                [each.neighbour() for each in config.neighbour], config.roster, time.time()
            )
            node.links.rewire(config.addresses)
            node.pump()


def _modified(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


async def serve(services: list[Service]) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    def reload() -> None:
        for service in services:
            service.reload()

    solver = ThreadPoolExecutor(1, "solver")
    async with AsyncExitStack() as stack:
        stack.callback(solver.shutdown, wait=False, cancel_futures=True)
        for service in services:
            await service.start(stack, solver)
        loop.add_signal_handler(signal.SIGHUP, reload)
        reload()  # in case the signal came while we were starting
        await stop.wait()
        for service in services:
            service.node.log.info("stopping")
        # A name lookup cannot be cancelled, so we may have to exit under it. The state is stored.
        last_resort = threading.Timer(STOP_SECONDS, os._exit, [0])
        last_resort.daemon = True
        last_resort.start()
