"""The least that a round can cost: a bare uvloop and msgpack barrier, with no solve or check."""

import asyncio
import time
from collections import deque

import msgpack
import uvloop


class _Agent:
    def __init__(self, payload: bytes, rounds: int, done: asyncio.Future[None]) -> None:
        self.ends: list[_End] = []
        self._payload, self._left, self._done = payload, rounds, done

    def send(self) -> None:
        for end in self.ends:
            body = msgpack.packb([4, self._left, 0, self._payload])
            end.transport.write(len(body).to_bytes(4, "big") + body)

    def advance(self) -> None:
        while self._left and all(end.inbox for end in self.ends):
            for end in self.ends:
                end.inbox.popleft()
            self._left -= 1
            if self._left:
                self.send()
            else:
                self._done.set_result(None)


class _End(asyncio.Protocol):
    def __init__(self, agent: _Agent) -> None:
        self.inbox: deque[object] = deque()
        self._agent, self._buffer = agent, b""

    def connection_made(self, transport) -> None:
        self.transport = transport
        self._agent.ends.append(self)

    def data_received(self, data: bytes) -> None:
        data = self._buffer + data
        while len(data) >= 4 and len(data) >= (end := 4 + int.from_bytes(data[:4], "big")):
            self.inbox.append(msgpack.unpackb(data[4:end]))
            data = data[end:]
        self._buffer = data
        self._agent.advance()


async def _run(edges: frozenset[tuple[str, str]], numbers: int, rounds: int) -> float:
    loop = asyncio.get_running_loop()
    done = {name: loop.create_future() for name, _ in edges}
    agents = {name: _Agent(bytes(8 * numbers), rounds, done[name]) for name in done}
    servers = {
        name: await loop.create_server(lambda a=agent: _End(a), "127.0.0.1", 0)
        for name, agent in agents.items()
    }
    for one, other in edges:
        if one < other:
            await loop.create_connection(
                lambda a=agents[one]: _End(a), *servers[other].sockets[0].getsockname()
            )
    while sum(len(agent.ends) for agent in agents.values()) < len(edges):
        await asyncio.sleep(0.01)
    began = time.perf_counter()
    for agent in agents.values():
        agent.send()
    await asyncio.gather(*done.values())
    seconds = time.perf_counter() - began
    for name, agent in agents.items():
        servers[name].close()
        for end in agent.ends:
            end.transport.close()
    return seconds / rounds / len(agents)


def seconds_per_agent_round(
    edges: frozenset[tuple[str, str]], numbers: int, rounds: int = 200
) -> float:
    return uvloop.run(_run(edges, numbers, rounds))
