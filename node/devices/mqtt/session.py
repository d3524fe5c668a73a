"""One connection to a broker: paho's client, driven from the event loop.

Only the dial runs on a thread. After it, the socket is watched and closed in the loop alone, so
the loop never holds a descriptor that has since gone to a neighbour's link. aiomqtt 2.5 can.
"""

import asyncio
import ssl
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from functools import partial
from typing import NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from peerwatt.node.net.connection import explain
from peerwatt.node.net.dialling import on_own_thread

KEEPALIVE, TIMEOUT, TICK = 10, 5.0, 1.0  # seconds
MAX_QUEUED = 1000  # messages; the oldest give way
NOT_AUTHORISED = (134, 135)  # MQTT's reason codes
SILENT = 141  # the code of a keep-alive that got no answer


class BrokerError(Exception):
    """Why there is no connection, in words for the node's owner."""


class Publication(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


@asynccontextmanager
async def connected(client: Client, host: str, port: int) -> AsyncIterator["BrokerSession"]:
    """It hangs up with no goodbye, so the broker publishes the client's will however it ends."""
    client.connect_timeout = TIMEOUT
    dial = on_own_thread(f"dial of {host}", partial(client.connect, host, port, KEEPALIVE))
    try:
        try:
            await asyncio.wrap_future(dial)
        except (OSError, UnicodeError) as error:
            raise _lost(explain(error)) from None
        with closing(BrokerSession(client)) as session:
            await session.until(client.is_connected, TIMEOUT)
            yield session
    finally:
        dial.add_done_callback(lambda _: _hang_up(client))  # the dial may outlast our wait


class BrokerSession:
    """Once the connection has ended, whatever waits on it raises BrokerError."""

    def __init__(self, client: Client) -> None:
        self._client, self._loop = client, asyncio.get_running_loop()
        self._messages = deque[Publication](maxlen=MAX_QUEUED)
        self._stepped, self._delivered = asyncio.Event(), False
        self._ended: BrokerError | None = None
        if (opened := client.socket()) is None:
            raise _lost("the connection closed")
        self._descriptor = opened.fileno()
        client.on_connect = lambda _client, _data, _flags, code, _more: self._answered(code)
        client.on_disconnect = lambda _client, _data, _flags, code, _more: self._dropped(code)
        client.on_message = lambda _client, _data, message: self._keep(message)
        client.on_socket_close = lambda _client, _data, _socket: self.close()
        self._loop.add_reader(self._descriptor, self._step)
        self._timer = self._loop.call_later(0, self._step)

    def subscribe(self, topic: str) -> None:
        self._client.subscribe(topic)
        self._step()

    async def publish(self, topic: str, text: str) -> None:
        """Retained. It waits until it is written, so nothing piles up behind a slow broker."""
        self._client.publish(topic, text, retain=True)
        self._step()
        await self.until(lambda: not (self._ended or self._client.want_write()), TIMEOUT)

    async def receive(self) -> Publication:
        await self.until(lambda: bool(self._messages))
        return self._messages.popleft()

    async def until(self, condition: Callable[[], bool], seconds: float | None = None) -> None:
        try:
            async with asyncio.timeout(seconds):
                while not condition():
                    if self._ended:
                        raise self._ended
                    self._stepped.clear()
                    await self._stepped.wait()
        except TimeoutError:
            raise _lost("no answer in time") from None

    def close(self) -> None:
        """Stops watching the socket, which must happen before anything closes it."""
        if self._descriptor >= 0:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._timer.cancel()
            self._descriptor = -1

    def _step(self) -> None:
        if self._ended:
            return
        self._delivered = False
        try:
            self._client.loop_read()
            self._client.loop_write()
            self._client.loop_misc()
        except Exception:  # what paho raises on a bad packet differs by packet and by version
            self._end(_lost("what it sent is not MQTT"))
        if self._descriptor >= 0:
            self._watch()
        self._stepped.set()

    def _watch(self) -> None:
        if self._client.want_write():
            self._loop.add_writer(self._descriptor, self._step)
        else:
            self._loop.remove_writer(self._descriptor)
        # A step reads one packet. The loop reports no more that TLS holds, or any after a reset.
        opened = self._client.socket()
        unread = isinstance(opened, ssl.SSLSocket) and opened.pending()
        self._timer.cancel()
        self._timer = self._loop.call_later(0 if unread or self._delivered else TICK, self._step)

    def _keep(self, message: MQTTMessage) -> None:
        self._messages.append(Publication(message.topic, bytes(message.payload), message.retain))
        self._delivered = True

    def _answered(self, code: ReasonCode) -> None:
        if code.value in NOT_AUTHORISED:
            self._end(BrokerError("the broker refuses its username or password"))
        elif code.is_failure:
            self._end(_lost(f"it refuses: {str(code).lower()}"))

    def _dropped(self, code: ReasonCode) -> None:
        self._end(_lost("no answer in time" if code.value == SILENT else "the connection closed"))

    def _end(self, error: BrokerError) -> None:
        self.close()
        self._ended = self._ended or error
        self._stepped.set()


def _hang_up(client: Client) -> None:
    if opened := client.socket():
        opened.close()


def _lost(cause: str) -> BrokerError:
    return BrokerError(f"no connection to the broker: {cause}")
