"""One TCP connection to a neighbour: the handshake, and then frames."""

import asyncio
import os
import socket
import ssl
from collections.abc import Callable
from typing import Any, Protocol

from peerwatt.node.net.security import common_name
from peerwatt.protocol.errors import PeerError
from peerwatt.protocol.messaging import wire
from peerwatt.protocol.messaging.handshake import NONCE_BYTES, Handshake, RefusedError

MAX_UNSENT = 16 * wire.MAX_FRAME  # bytes; a peer that leaves more than this unread is dropped


class Switchboard(Protocol):
    me: str
    scenario: str
    secret: bytes
    deliver: Callable[[str, bytes], None]

    def admit(self, peer: str) -> None: ...

    def established(self, connection: "Connection") -> None: ...

    def lost(self, connection: "Connection", why: str) -> None: ...


class Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, board: Switchboard, dialled: str | None) -> None:
        self.peer, self.dialled = dialled or "", dialled is not None
        # Resolves to None once the handshake is done, or to why it failed.
        self.greeted: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        self._board, self._closed = board, False
        self._frames = wire.FrameReader(wire.MAX_HANDSHAKE_FRAME)
        nonce = os.urandom(NONCE_BYTES)
        self._handshake = Handshake(
            board.me, board.scenario, board.secret, nonce, self._admit, dialled
        )

    def itself(self) -> "Connection":
        """A protocol factory for asyncio that returns this connection."""
        return self

    def connection_made(self, transport: Any) -> None:
        self.transport = transport
        if self._closed:
            transport.abort()
            return
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        transport.set_write_buffer_limits(MAX_UNSENT)
        transport.write(self._handshake.start())

    def data_received(self, data: bytes) -> None:
        frames = self._frames
        try:
            payload = frames.next(data)
            while payload is not None and not self._closed:
                if self._handshake.done:
                    self._board.deliver(self.peer, payload)
                else:
                    self._greet(payload)
                payload = frames.next() if frames.rest else None
        except PeerError as error:
            if not self._handshake.done and not isinstance(error, RefusedError):
                self.transport.write(wire.encode(wire.Refusal(str(error)[:200])))
                self.transport.close()
            self.close(str(error))

    def pause_writing(self) -> None:
        self.close("it does not read what we send")

    def connection_lost(self, error: Exception | None) -> None:
        why = "the connection closed" + " in the middle of a frame" * bool(self._frames.rest)
        if isinstance(error, ssl.SSLError):
            why = explain(error)
        elif not self._handshake.done and self.dialled:
            why = "it hung up in the handshake: it may not accept our certificate, or expect one"
        self.close(why)

    def close(self, why: str) -> None:
        if self._closed:
            return
        self._closed = True
        if hasattr(self, "transport") and not self.transport.is_closing():
            self.transport.abort()
        if not self.greeted.done():
            self.greeted.set_result(why)
        self._board.lost(self, why)

    def _greet(self, payload: bytes) -> None:
        self.transport.write(self._handshake.receive(payload))
        if self._handshake.done:
            self._frames.limit = wire.MAX_FRAME
            if not self.greeted.done():
                self.greeted.set_result(None)
            self._board.established(self)

    def _admit(self, peer: str) -> None:
        if self.transport.get_extra_info("ssl_object"):
            name = common_name(self.transport.get_extra_info("peercert"))
            if name != peer:
                raise PeerError(f"certificate: it is for {name!r}, not for {peer!r}")
        self._board.admit(peer)
        self.peer = peer


def explain(error: OSError | UnicodeError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"certificate: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"certificate: TLS failed ({str(error.reason or error).lower().replace('_', ' ')})"
    if isinstance(error, socket.gaierror | UnicodeError):
        return "name not found"
    if isinstance(error, ConnectionRefusedError) or "Connect call failed" in str(error):
        return "connection refused"
    if isinstance(error, TimeoutError):
        return "no answer in time"
    return (error.strerror or str(error)).lower() or "the connection closed in the TLS handshake"
