"""A bad frame closes its own link, and never reaches the iterates. These use real sockets."""

import asyncio
import struct
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import msgpack
import pytest
from kit import car, document, simulated
from msgspec.structs import replace

from peerwatt.node.net.links import Wiring
from peerwatt.node.net.listener import bind
from peerwatt.node.net.security import PeerSecurity
from peerwatt.node.runtime import Node
from peerwatt.protocol.messaging import wire
from peerwatt.scenarios import loading

DEPOT = document(
    {"a": car(10), "b": car(6), "c": car(8)}, grid={"price": [3, 1, 2, 4], "import_limit": 9}
)


def framed(payload):
    return len(payload).to_bytes(4, "big") + payload


SPOILERS = {
    "over the limit": lambda data: b"\x7f\xff\xff\xff",
    "not msgpack": lambda data: framed(wire.encode(data)[4:-3]),
    "wrong shape": lambda data: framed(msgpack.packb([4, data.sequence, data.kind, [1.0]])),
    "not finite": lambda data: wire.encode(
        replace(data, values=struct.pack("<4d", 1, 2, float("nan"), 4))
    ),
    "expected 4 numbers": lambda data: wire.encode(replace(data, values=data.values[:-8])),
    "out of order": lambda data: wire.encode(replace(data, sequence=data.sequence + 1)),
    "in the middle of a frame": lambda data: wire.encode(data)[:-5],
}


async def relay(reader, writer, spoil=None):
    try:
        while True:
            payload = await reader.readexactly(int.from_bytes(await reader.readexactly(4), "big"))
            bad = spoil and spoil(wire.decode(payload))
            writer.write(bad or framed(payload))
            if bad and len(bad) > 4 and len(bad) - 4 < int.from_bytes(bad[:4], "big"):
                return
    except (asyncio.IncompleteReadError, ConnectionError):
        pass
    finally:
        writer.close()


@pytest.mark.parametrize("cause", SPOILERS)
async def test_a_bad_frame_closes_that_link_alone(cause, caplog):
    scenario, spoiled = loading.from_document(DEPOT), []
    servers = {name: bind("127.0.0.1", 0) for name in "abc"}
    book = {name: server.getsockname() for name, server in servers.items()}

    def spoil(message):
        if (
            isinstance(message, wire.Data)
            and message.sequence > 14
            and message.kind == 0
            and not spoiled
        ):
            spoiled.append(message)
            return SPOILERS[cause](message)

    async def between_a_and_b(from_a, to_a):
        from_b, to_b = await asyncio.open_connection(*book["b"])
        await asyncio.gather(relay(from_a, to_b, spoil), relay(from_b, to_a))

    proxy = await asyncio.start_server(between_a_and_b, "127.0.0.1", 0)
    with ThreadPoolExecutor(1) as solver:
        nodes = []
        for name, server in servers.items():
            addresses = {peer: address for peer, address in book.items() if peer != name}
            addresses |= {"b": proxy.sockets[0].getsockname()} if name == "a" else {}
            wiring = Wiring(server, addresses, "test", PeerSecurity(b"secret"), patience=3600)
            nodes.append(Node(partial(scenario.spawn, name, None), wiring, solver))
        try:
            async with asyncio.timeout(60):
                while not all(node.agent.progress.finished for node in nodes):
                    await asyncio.sleep(0.02)
            lost = [
                (r.agent, r.getMessage())
                for r in caplog.records
                if r.getMessage().startswith("lost")
            ]
        finally:
            await asyncio.gather(*(node.close() for node in nodes))
            proxy.close()

    assert any(agent == "b" and cause in words for agent, words in lost), lost
    assert not any(agent == "c" or words.startswith("lost c") for agent, words in lost)
    undisturbed = simulated(DEPOT)["agents"]
    assert {node.id: node.agent.ledger.plan.power for node in nodes} == {
        k: v["power"] for k, v in undisturbed.items()
    }
