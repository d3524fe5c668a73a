"""Slow names and dead addresses hold up no link."""

import asyncio
import socket
import threading
from contextlib import suppress

import uvloop

from peerwatt.node.net.dialling import connect


def at(server):
    return socket.AF_INET, socket.SOCK_STREAM, 6, "", server.getsockname()


async def dial(host, seconds):
    made = []

    class Hanging(asyncio.Protocol):
        def connection_made(self, transport):
            made.append(transport.get_extra_info("peername"))
            transport.close()

    with suppress(TimeoutError):
        await asyncio.wait_for(connect(Hanging, host, 1, None), seconds)
    return made


def test_names_that_hang_are_each_looked_up_once_and_delay_no_other(monkeypatch):
    asked, answered = [], threading.Event()

    def look_up(host, *_, **__):
        asked.append(host)
        if host != "well.test":
            answered.wait(60)
        return [at(server)]

    async def redial():
        for _ in range(3):
            await asyncio.gather(*(dial(f"slow-{k}.test", 0.02) for k in range(40)))
        return await dial("well.test", 30)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    with socket.create_server(("127.0.0.1", 0)) as server:
        try:
            assert uvloop.run(redial()) == [server.getsockname()]
        finally:
            answered.set()
    assert len(asked) == len(set(asked))


def test_an_address_that_never_answers_gives_way_to_the_next(monkeypatch):
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as dead,
        socket.create_connection(dead.getsockname()),  # it fills the queue, so others get no reply
        socket.create_server(("127.0.0.1", 0)) as well,
    ):
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: [at(dead), at(well)])
        assert uvloop.run(dial("both.test", 30)) == [well.getsockname()]
