"""Opening a TCP connection to a name, so that one neighbour's trouble holds up no other.

The event loop's own lookups share a few threads, and go on after we have given up on them. So each
name has a thread of its own here, and a redial waits for the lookup that is still running.
"""

import asyncio
import ipaddress
import socket
import ssl
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import aiohappyeyeballs

NEXT_ADDRESS_AFTER = 0.25  # seconds, as RFC 8305 advises

T = TypeVar("T")

_lookups: dict[tuple[str, int], Future[list[Any]]] = {}


async def connect(
    protocol: Callable[[], asyncio.Protocol], host: str, port: int, tls: ssl.SSLContext | None
) -> None:
    loop = asyncio.get_running_loop()
    if _is_address(host):
        await loop.create_connection(protocol, host, port, ssl=tls)
        return
    addresses = await asyncio.wrap_future(_lookup(host, port))
    opened = await aiohappyeyeballs.start_connection(
        addresses, happy_eyeballs_delay=NEXT_ADDRESS_AFTER
    )
    await loop.create_connection(
        protocol, sock=opened, ssl=tls, server_hostname=host if tls else None
    )


def _is_address(host: str) -> bool:
    with suppress(ValueError):
        return bool(ipaddress.ip_address(host))
    return False


def _lookup(host: str, port: int) -> Future[list[Any]]:
    if (running := _lookups.get((host, port))) and not running.done():
        return running
    look = partial(socket.getaddrinfo, host, port, type=socket.SOCK_STREAM)
    _lookups[host, port] = future = on_own_thread(f"lookup of {host}", look)
    return future


def on_own_thread(name: str, call: Callable[[], T]) -> Future[T]:
    """For a call that may hang. It holds up neither another call nor the end of the process."""
    future = Future[T]()
    future.set_running_or_notify_cancel()  # so that a dial that gives up cannot cancel it

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            # Its frames would keep a failed handshake's socket open until the next collection.
            traceback.clear_frames(error.__traceback__)
            future.set_exception(error)

    threading.Thread(target=run, name=name, daemon=True).start()
    return future
