"""The network view's own small server."""

import asyncio
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
from aiohttp import web

from peerwatt.node.config import format_address
from peerwatt.node.net.http_server import HttpServer
from peerwatt.node.net.listener import bind
from peerwatt.node.web import pages
from peerwatt.node.web.bodies import MAX_BODY, read_body
from peerwatt.node.web.snapshot import snapshot
from peerwatt.node.web.watcher import Watcher


@contextmanager
def network_view(watcher: Watcher, host: str = "127.0.0.1", port: int = 0) -> Iterator[str]:
    """Serve the view from a thread, until the block ends. Yields its URL."""
    with bind(host, port) as server:
        loop, stop = asyncio.new_event_loop(), asyncio.Event()
        url = f"http://{format_address(*server.getsockname()[:2])}"
        thread = threading.Thread(
            target=loop.run_until_complete, args=[_serve(watcher, server, stop)], daemon=True
        )
        thread.start()
        try:
            yield url
        finally:
            loop.call_soon_threadsafe(stop.set)
            thread.join(5)
            if not thread.is_alive():
                loop.close()


async def _serve(watcher: Watcher, server: socket.socket, stop: asyncio.Event) -> None:
    async def network(request: web.Request) -> web.Response:
        await watcher.look()
        body = msgspec.json.encode(await snapshot(watcher))
        headers = {"Cache-Control": "no-store"}
        return web.Response(body=body, content_type="application/json", headers=headers)

    async def nodes(request: web.Request) -> web.Response:
        lines = [f"{node.name or '?'}  {node.url}\n" for node in watcher.nodes]
        return web.Response(text="".join(lines))

    async def change_grid(request: web.Request) -> web.Response:
        """The watcher holds no operator's token. It passes on the one that the page sends."""
        if not (authorization := request.headers.get("Authorization", "")).isprintable():
            authorization = ""
        code, body = await watcher.change_grid(await read_body(request), authorization)
        return web.Response(status=code, body=body, content_type="application/json")

    app = web.Application(client_max_size=MAX_BODY)
    app.add_routes(pages.routes("network", "network", {}))
    app.add_routes([web.get("/network", network), web.get("/nodes", nodes)])
    app.add_routes([web.patch("/grid", change_grid)])
    async with watcher.running():
        http = HttpServer(app, server)
        await http.start()
        await stop.wait()
        await http.close()
