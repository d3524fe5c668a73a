"""Accepting connections at a bounded cost, for the peer port and the HTTP port alike."""

import asyncio
import socket
import time
from collections.abc import Callable, Coroutine
from typing import Any

from peerwatt.protocol.errors import PeerwattError

THROTTLED_ACCEPTS = 100  # per second, for one second after a connection is refused or evicted


def bind(host: str, port: int) -> socket.socket:
    """With no host, every interface of both families."""
    try:
        if host:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        else:
            family, address = (
                socket.AF_INET6 if socket.has_dualstack_ipv6() else socket.AF_INET,
                ("", port),
            )
        both = family == socket.AF_INET6 and address[0] in ("", "::")
        server = socket.create_server(address, family=family, backlog=1024, dualstack_ipv6=both)
    except OSError as error:
        raise PeerwattError(f"cannot listen on {host}:{port}: {error.strerror or error}") from None
    server.setblocking(False)
    return server


class Listener:
    """Runs `serve` for each connection, at most `limit` at once.

    At the limit the oldest is closed, so that idle connections cannot lock a neighbour out.
    """

    def __init__(
        self,
        server: socket.socket,
        serve: Callable[[socket.socket, str], Coroutine[Any, Any, None]],
        limit: int,
    ) -> None:
        self._server, self._serve, self._limit = server, serve, limit
        self._tasks: dict[asyncio.Task[None], socket.socket] = {}
        self._throttled_until = 0.0
        self._accepting = asyncio.create_task(self._accept())

    def throttle(self) -> None:
        self._throttled_until = time.monotonic() + 1

    async def close(self) -> None:
        tasks = [self._accepting, *self._tasks]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self._server.close()

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                client, address = await loop.sock_accept(self._server)
            except OSError:  # out of files, or the client has gone already
                await asyncio.sleep(0.1)
                continue
            if len(self._tasks) >= self._limit:
                next(iter(self._tasks)).cancel()
                self.throttle()
            task = asyncio.create_task(self._serve(client, str(address[0])))
            self._tasks[task] = client
            task.add_done_callback(self._tasks.pop)
            throttled = time.monotonic() < self._throttled_until
            await asyncio.sleep(throttled / THROTTLED_ACCEPTS)
