"""Reading a list of nodes over HTTP. It reads only while the page is open."""

import asyncio
import json
import ssl
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import TypeVar

import aiohttp
import msgspec
import networkx as nx

from peerwatt.node.net.client import body_within, explain
from peerwatt.node.net.replies import GridReply, LimitsReply, ScheduleReply, StatusReply, TraceReply

TIMEOUT = 10.0  # seconds for one reply
PAUSE = 1.0  # seconds between two readings of a node, at least
READS_PER_SECOND = 150  # over all nodes, at most
PLAN_PAUSES = 10  # a plan that seems unchanged is read again after so many
AT_ONCE = 64
IDLE_AFTER = 15.0  # seconds since the page last asked
FRESHEN = 2.0  # how long the first request after a pause waits for new readings
MAX_REPLY = 16 * 2**20

T = TypeVar("T")


class _NoReplyError(Exception):
    pass


@dataclass
class Watched:
    url: str
    name: str | None = None  # given, or learnt from the first reply
    status: StatusReply | None = None  # the last one read, even if the node has gone since
    problem: str | None = None  # why the last reading failed
    schedule: ScheduleReply | None = None
    no_schedule: str | None = None  # why a plan that it has cannot be read
    read_at: float = 0.0
    schedule_at: float = 0.0

    @property
    def live(self) -> StatusReply | None:
        return None if self.problem else self.status


@dataclass
class Overview:
    """The state of the whole network, as reported by one node."""

    status: StatusReply | None = None
    grid: GridReply = field(default_factory=GridReply)
    trace: TraceReply = field(default_factory=TraceReply)
    read_at: float = 0.0
    limits: LimitsReply = field(default_factory=LimitsReply)


class Watcher:
    def __init__(
        self,
        nodes: list[Watched],
        token_of: Callable[[str], str | None] = lambda _: None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.nodes, self.overview = nodes, Overview()
        self._token_of, self._tls = token_of, tls
        self._pause = max(PAUSE, len(nodes) / READS_PER_SECOND)
        self._asked_at = -IDLE_AFTER
        self._asked = asyncio.Event()
        self._turns = asyncio.Semaphore(AT_ONCE)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        # Keeping a connection open to each of hundreds would use up the process's files.
        connector = aiohttp.TCPConnector(
            limit=0, ssl=self._tls or True, force_close=len(self.nodes) > AT_ONCE
        )
        timeout = aiohttp.ClientTimeout(TIMEOUT)
        async with aiohttp.ClientSession(connector=connector, timeout=timeout) as self._session:
            tasks = [asyncio.create_task(self._follow(node)) for node in self.nodes]
            tasks.append(asyncio.create_task(self._follow_whole()))
            try:
                yield
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def look(self) -> None:
        """Note a request from the page. After an idle spell, wait briefly for fresh readings."""
        now = time.monotonic()
        idle, self._asked_at = now - self._asked_at >= IDLE_AFTER, now
        self._asked.set()
        while idle and time.monotonic() < now + FRESHEN:
            if all(each.read_at >= now for each in self.nodes) and self._overview_since(now):
                break
            await asyncio.sleep(0.05)

    def _overview_since(self, moment: float) -> bool:
        return self.overview.read_at >= moment or not any(node.live for node in self.nodes)

    async def _wanted(self) -> None:
        if time.monotonic() - self._asked_at >= IDLE_AFTER:
            self._asked.clear()
            await self._asked.wait()

    async def _follow_whole(self) -> None:
        """Ask a node of the largest group, and of its newest epoch."""
        while True:
            await self._wanted()
            ranks = {
                (status.members, status.epoch, -place): node
                for place, node in enumerate(self.nodes)
                if (status := node.live)
            }
            if not ranks:
                self.overview.status = None
                await asyncio.sleep(0.1)
                continue
            node = ranks[max(ranks)]
            with suppress(_NoReplyError):  # `_follow` reports the failure at its next reading
                self.overview = Overview(
                    await self._get(node, "status", StatusReply),
                    await self._get(node, "grid", GridReply),
                    await self._get(node, "trace", TraceReply),
                    time.monotonic(),
                    await self._read_limits(node),
                )
            await asyncio.sleep(PAUSE)

    async def _read_limits(self, node: Watched) -> LimitsReply:
        """Only the node that hears a meter has its reading, so those limits come from there."""
        live = {each.name: each for each in self.nodes if each.live}
        readable = (each for each in live.values() if each.schedule)
        found = await self._limits_at(node if node.schedule else next(readable, node))
        for hearer in {each.meter for each in found.limits if each.meter} & live.keys():
            theirs = (await self._limits_at(live[hearer])).limits
            if len(theirs) == len(found.limits):
                pairs = zip(found.limits, theirs, strict=True)
                found.limits = [new if old.meter == hearer else old for old, new in pairs]
        return found

    async def _limits_at(self, node: Watched) -> LimitsReply:
        with suppress(_NoReplyError):  # such as for want of a token
            return await self._get(node, "limits", LimitsReply, self._token_of(str(node.name)))
        return LimitsReply()

    async def change_grid(self, body: bytes, authorization: str) -> tuple[int, bytes]:
        """Pass an operator's change to each part of the network. Returns the worst reply."""
        replies, headers = [], {"Authorization": authorization}
        for node in self._one_of_each_part():
            try:
                async with self._session.patch(
                    f"{node.url}/grid", data=body, headers=headers, allow_redirects=False
                ) as reply:
                    replies.append((reply.status, await _body(reply)))
            except (aiohttp.ClientError, OSError, ValueError, _NoReplyError) as error:
                cause = f"{node.name} may not have taken it: {explain(error)}"
                replies.append((502, msgspec.json.encode({"error": cause})))
        return max(replies, default=(502, b'{"error": "no agent answers"}'))

    def _one_of_each_part(self) -> list[Watched]:
        live, graph = {node.name: node for node in self.nodes if node.live}, nx.Graph()
        graph.add_nodes_from(live)
        for name, node in live.items():
            links = node.status.neighbours if node.status else []
            graph.add_edges_from((name, link.id) for link in links if link.connected)
        parts = nx.connected_components(graph)
        return [next(node for name, node in live.items() if name in part) for part in parts]

    async def _follow(self, node: Watched) -> None:
        while True:
            if node.name:  # poll an unnamed node even when idle, to learn its id before it can die
                await self._wanted()
            async with self._turns:
                await self._read(node)
            await asyncio.sleep(self._pause)

    async def _read(self, node: Watched) -> None:
        try:
            status = await self._get(node, "status", StatusReply)
            self._identify(node, status.id)
        except _NoReplyError as error:
            node.problem = str(error)
        else:
            await self._read_schedule(node, status)
            node.status, node.problem = status, None
        node.read_at = time.monotonic()

    def _identify(self, node: Watched, name: str) -> None:
        """A name is taken once and kept, as it decides which token is sent."""
        if node.name is None:
            if twin := next((each for each in self.nodes if each.name == name), None):
                raise _NoReplyError(f"it answers as {name}, and so does {twin.url}")
            node.name = name
        if node.name != name:
            raise _NoReplyError(f"it answers as {name}")

    async def _read_schedule(self, node: Watched, status: StatusReply) -> None:
        before, held = node.live, node.schedule
        fresh = time.monotonic() - node.schedule_at < PLAN_PAUSES * self._pause
        if (
            before
            and held
            and fresh
            and not held.interim
            and _plan_key(before) == _plan_key(status)
        ):
            return
        schedule, trouble, node.schedule_at = None, None, time.monotonic()
        if status.plan_epoch is not None:
            try:
                schedule = await self._get(
                    node, "schedule", ScheduleReply, self._token_of(status.id)
                )
            except _NoReplyError as error:
                trouble = str(error)
        node.schedule, node.no_schedule = schedule, trouble

    async def _get(self, node: Watched, route: str, kind: type[T], token: str | None = None) -> T:
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        try:
            async with self._session.get(
                f"{node.url}/{route}", headers=headers, allow_redirects=False
            ) as reply:
                if reply.status == 401:
                    raise _NoReplyError("its token was refused" if token else "it needs a token")
                if reply.status != 200:
                    raise _NoReplyError(f"/{route} answered {reply.status}")
                body = await _body(reply)
            return msgspec.convert(json.loads(body), kind)  # unlike msgspec, json accepts Infinity
        except (aiohttp.ClientError, OSError, ValueError, RecursionError) as error:
            raise _NoReplyError(explain(error)) from None


async def _body(reply: aiohttp.ClientResponse) -> bytes:
    if (body := await body_within(reply, MAX_REPLY)) is None:
        raise _NoReplyError(f"{reply.url.path} is too long")
    return body


def _plan_key(status: StatusReply) -> tuple[object, ...]:
    """What a node serves changes with any of these."""
    return status.epoch, status.plan_epoch, status.state, status.cut, status.fallback
