"""Who is at the other end of a new connection.

    dialler  -> hello      listener checks it
    listener -> hello      dialler checks it
    dialler  -> proof      a MAC of both hellos under the shared secret
    listener -> proof

The dialler speaks first at each step, so a stranger learns nothing from connecting.
"""

import hmac
from collections.abc import Callable

from peerwatt.protocol.errors import PeerError
from peerwatt.protocol.messaging import wire

NONCE_BYTES = 16


class RefusedError(PeerError):
    """The other end turned us away, and said why."""


class Handshake:
    def __init__(
        self,
        me: str,
        scenario: str,
        secret: bytes,
        nonce: bytes,
        admit: Callable[[str], None],
        dialled: str | None,
    ) -> None:
        """`admit` raises PeerError for a name that may not be used on this connection."""
        self.peer = dialled
        self.done = False
        self._me, self._scenario, self._secret, self._nonce = me, scenario, secret, nonce
        self._admit = admit
        self._dialling = dialled is not None
        self._their_nonce: bytes | None = None

    def start(self) -> bytes:
        return self._hello() if self._dialling else b""

    def receive(self, payload: bytes) -> bytes:
        """Take one frame's payload and return the bytes to answer with."""
        message = wire.decode(payload)
        if isinstance(message, wire.Refusal):
            raise RefusedError(f"it turned us away: {message.reason[:200]!r}")
        if self._their_nonce is None:
            if not isinstance(message, wire.Hello) or message.magic != wire.MAGIC:
                raise PeerError("it does not speak the peerwatt protocol")
            self._check(message)
            self.peer, self._their_nonce = message.sender, message.nonce
            return self._proof() if self._dialling else self._hello()
        expected = self._mac(self.peer, self._me, self._their_nonce + self._nonce)
        if not isinstance(message, wire.Proof) or not hmac.compare_digest(message.mac, expected):
            raise PeerError("wrong secret")
        self.done = True
        return b"" if self._dialling else self._proof()

    def _check(self, hello: wire.Hello) -> None:
        if hello.receiver != self._me:
            raise PeerError(f"wrong address: {hello.receiver!r} was dialled, {self._me} answers")
        if self._dialling and hello.sender != self.peer:
            raise PeerError(f"wrong address: {self.peer} was dialled, {hello.sender!r} answers")
        if len(hello.nonce) != NONCE_BYTES:
            raise PeerError(f"a nonce must have {NONCE_BYTES} bytes")
        self._admit(hello.sender)
        if hello.scenario != self._scenario:
            raise PeerError("other scenario: the horizon, tariff, limits or algorithm differ")

    def _hello(self) -> bytes:
        assert self.peer is not None
        return wire.encode(
            wire.Hello(wire.MAGIC, wire.VERSION, self._scenario, self._me, self.peer, self._nonce)
        )

    def _proof(self) -> bytes:
        assert self._their_nonce is not None
        mac = self._mac(self._me, self.peer, self._nonce + self._their_nonce)
        return wire.encode(wire.Proof(mac))

    def _mac(self, sender: str | None, receiver: str | None, nonces: bytes) -> bytes:
        return hmac.digest(self._secret, f"{sender}\n{receiver}\n".encode() + nonces, "sha256")
