"""Opening a TCP connection to a name, so that one neighbour's trouble holds up no other.

The event loop's own lookups share a few threads, and go on after we have given up on them. So each
name has a thread of its own here, and a redial waits for the lookup that is still running.
"""

import asyncio
import ipaddress
import socket
import ssl
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import aiohappyeyeballs

NEXT_ADDRESS_AFTER = 0.25  # seconds, as RFC 8305 advises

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
    _lookups[host, port] = future = Future[list[Any]]()
    future.set_running_or_notify_cancel()  # so that a dial that gives up cannot cancel it

    def look() -> None:
        try:
            future.set_result(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        except (OSError, UnicodeError) as error:
            future.set_exception(error)

    threading.Thread(target=look, name=f"lookup of {host}", daemon=True).start()
    return future
