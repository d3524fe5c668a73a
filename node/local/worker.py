"""Some of a run's agents, in one process or thread. It talks to the launcher through a pipe."""

import asyncio
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.connection import Connection
from typing import NamedTuple

import uvloop

from peerwatt.node.config import Address
from peerwatt.node.net.links import Wiring
from peerwatt.node.net.listener import bind
from peerwatt.node.net.security import Access, PeerSecurity
from peerwatt.node.runtime import Node
from peerwatt.protocol.errors import PeerwattError
from peerwatt.protocol.progress import Progress
from peerwatt.scenarios.results.fields import EXIT_CODES
from peerwatt.scenarios.scenario import Scenario

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    names: list[str]
    secret: bytes
    access: Access | None  # with it, every node serves HTTP


class Ports(NamedTuple):
    peer: dict[str, Address]
    urls: dict[str, str]


class Finished(NamedTuple):
    reports: dict[str, Progress]
    began: float  # on the machine's monotonic clock
    ended: float
    bytes_sent: int


def work(job: Job, pipe: Connection) -> None:
    """Run the job's nodes until the pipe closes.

    Sends `Ports`, receives every node's address, and then sends `Progress` and `Finished`.
    """
    with pipe, suppress(EOFError, ConnectionError):
        try:
            uvloop.run(_Worker(job, pipe).run())
        except PeerwattError as error:
            pipe.send(error)


class _Worker:
    def __init__(self, job: Job, pipe: Connection) -> None:
        self._job, self._pipe = job, pipe
        self._nodes: list[Node] = []
        self._unfinished = set(job.names)
        self._began: float | None = None
        self._reported = False

    async def run(self) -> None:
        job, pipe, loop = self._job, self._pipe, asyncio.get_running_loop()
        solver = ThreadPoolExecutor(1, "solver")
        async with AsyncExitStack() as stack:
            stack.callback(solver.shutdown, wait=False, cancel_futures=True)
            servers = {name: stack.enter_context(bind(LOOPBACK, 0)) for name in job.names}
            web = {name: stack.enter_context(bind(LOOPBACK, 0)) for name in job.names if job.access}
            urls = {
                name: "http://{}:{}".format(*server.getsockname()) for name, server in web.items()
            }
            pipe.send(Ports({name: server.getsockname() for name, server in servers.items()}, urls))
            book: dict[str, Address] = pipe.recv()
            for name in job.names:
                addresses = {each.id: book[each.id] for each in job.scenario.neighbours[name]}
                # Every node listens before any dials, so only one end of a link needs to dial.
                wiring = Wiring(servers[name], addresses, "run", PeerSecurity(job.secret), 3600, 60)
                node = Node(partial(job.scenario.spawn, name, None), wiring, solver)
                node.on_state = partial(self._observe, node)
                self._nodes.append(node)
            stack.push_async_callback(self._close)
            for node in self._nodes if job.access else ():
                await self._serve_http(stack, node, web[node.id])
            stop = asyncio.Event()
            loop.add_reader(pipe.fileno(), stop.set)
            os.set_blocking(pipe.fileno(), True)  # uvloop unsets it, which would cut long sends
            stack.callback(loop.remove_reader, pipe.fileno())
            while (
                job.names[0] == next(iter(job.scenario.owners))
                and self._unfinished
                and not stop.is_set()
            ):
                progress = self._nodes[0].agent.progress
                pipe.send(Progress(progress.state, progress.round, latest=progress.latest))
                await asyncio.sleep(0.1)
            await stop.wait()

    async def _close(self) -> None:
        await asyncio.gather(*(node.close() for node in self._nodes))

    async def _serve_http(self, stack: AsyncExitStack, node: Node, server: socket.socket) -> None:
        from peerwatt.node.bills.keeper import keeper_of
        from peerwatt.node.control import Control
        from peerwatt.node.devices.drivers import start_drivers
        from peerwatt.node.http.routes import Routes
        from peerwatt.node.net.http_server import HttpServer

        assert self._job.access is not None
        keeper = keeper_of(control := Control(node), None)
        app = Routes(control, self._job.access, keeper).application()
        start_drivers(stack, control, app, self._job.access.owner, keeper)
        http = HttpServer(app, server)
        await http.start()
        stack.push_async_callback(http.close)

    def _observe(self, node: Node) -> None:
        progress = node.agent.progress
        if progress.state != "connecting" and self._began is None:
            self._began = time.monotonic()
        if progress.state in EXIT_CODES or (progress.finished and progress.sitting_out):
            self._unfinished.discard(node.id)
        elif not self._reported:
            self._unfinished.add(node.id)
        if not self._unfinished and not self._reported:
            self._reported, ended = True, time.monotonic()
            # Everyone on an island has the same trace, so one copy will do.
            reports = {
                each.id: replace(each.agent.progress, trace=Progress().trace)
                for each in self._nodes
            }
            for island in self._job.scenario.graph.islands:
                for each in [each for each in self._nodes if each.id in island][:1]:
                    reports[each.id] = each.agent.progress
            sent = sum(each.bytes_sent for each in self._nodes)
            with suppress(ConnectionError):
                self._pipe.send(Finished(reports, self._began or ended, ended, sent))
