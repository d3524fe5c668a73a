"""Loopback relays that delay what peers send each other. HTTP is not delayed."""

import asyncio
import socket
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial

ONE_WAY = 0.02  # seconds


class Relays:
    def __init__(self):
        self.hold = lambda: False  # while this is true, nothing is delivered
        self.stop = Future()

    async def run(self, targets):
        servers = [
            await asyncio.start_server(partial(self._relay, address), sock=listener)
            for listener, address in targets.items()
        ]
        await asyncio.wrap_future(self.stop)
        for server in servers:  # first, since the nodes redial as soon as a link drops
            server.close()

    async def _relay(self, address, reader, writer):
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(*address)
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))
        writer.close()

    async def _copy(self, reader, writer):
        """Reading goes on during the delay, so that delays do not add up."""
        queue = asyncio.Queue()
        sending = asyncio.create_task(self._send(queue, writer))
        with suppress(OSError):
            while data := await reader.read(2**16):
                queue.put_nowait((time.monotonic() + ONE_WAY, data))
        queue.put_nowait(None)
        await sending

    async def _send(self, queue, writer):
        try:
            while item := await queue.get():
                due, data = item
                await asyncio.sleep(due - time.monotonic())
                while self.hold():
                    await asyncio.sleep(0.2)
                writer.write(data)
        finally:
            writer.close()


@contextmanager
def slow_links(fleet):
    """Enter it after `deploy` and before `start`, since it edits the nodes' configs."""
    relays, targets = Relays(), {}
    for host, port, _ in fleet.hosts.values():
        # asyncio turns off Nagle's delay only on sockets that name their protocol.
        listener = socket.socket(proto=socket.IPPROTO_TCP)
        listener.bind((host, 0))
        listener.listen()
        targets[listener] = host, port
        old, new = (f'address = "{host}:{each}"' for each in (port, listener.getsockname()[1]))
        for config in fleet.out.glob("*/node.toml"):
            config.write_text(config.read_text().replace(old, new))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(asyncio.run, relays.run(targets))
        try:
            yield relays
        finally:
            relays.stop.set_result(None)
            running.result()
