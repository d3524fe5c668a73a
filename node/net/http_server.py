"""Serving HTTP at a bounded cost, for a node and for the network view."""

import asyncio
import logging
import re
import socket
import ssl

from aiohttp import web

from peerwatt.node.net.listener import Listener

MAX_CONNECTIONS = 128
TIMEOUT = 15.0  # seconds, for a TLS handshake, a request's body, or an idle connection

_quiet = logging.getLogger("peerwatt.http")
# Port scans and bodies that cannot be decoded are the client's fault, and worth no traceback.
_quiet.addFilter(
    lambda record: not re.search("aiohttp.http_exceptions|PayloadError", str(record.exc_info))
)


class HttpServer:
    """Serves an application through a `Listener`, so that slow clients cost a bounded amount."""

    def __init__(
        self, app: web.Application, server: socket.socket, tls: ssl.SSLContext | None = None
    ) -> None:
        self._runner = web.AppRunner(
            app, access_log=None, logger=_quiet, keepalive_timeout=TIMEOUT, shutdown_timeout=1
        )
        self._server, self._tls = server, tls

    async def start(self) -> None:
        await self._runner.setup()
        self._listener = Listener(self._server, self._serve, MAX_CONNECTIONS)

    async def close(self) -> None:
        await self._listener.close()
        await self._runner.cleanup()

    async def _serve(self, client: socket.socket, host: str) -> None:
        assert self._runner.server is not None
        try:
            async with asyncio.timeout(TIMEOUT):
                transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                    self._runner.server, client, ssl=self._tls
                )
        except OSError:
            return
        try:
            while not transport.is_closing():
                await asyncio.sleep(0.5)
        finally:
            transport.abort()
