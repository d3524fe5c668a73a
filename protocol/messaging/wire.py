"""Frames and messages: a 4-byte big-endian length, then one msgpack array.

Everything a peer sends is checked here before anything else sees it. docs/protocol.md is the
specification.
"""

import struct
from typing import Any, NamedTuple

import msgpack
import msgspec

from peerwatt.protocol.errors import PeerError

VERSION = 2
MAGIC = "peerwatt"
MAX_FRAME = 4 * 2**20
MAX_HANDSHAKE_FRAME = 1024
RECORD = 5  # the one kind of data that holds msgpack, not doubles

# The last byte of a little-endian double holds its sign and high exponent bits. These values of
# it keep the number finite and below 2**497, so that its square is finite too.
_TAME_BYTES = bytes(byte for byte in range(256) if byte & 0x7F < 0x5F)


class Hello(NamedTuple):
    magic: str
    version: int
    scenario: str
    sender: str
    receiver: str
    nonce: bytes


class Proof(NamedTuple):
    mac: bytes


class Refusal(NamedTuple):
    reason: str


class Open(NamedTuple):
    """Announces the sender's view, and how much of it the sender has consumed from this link."""

    number: int
    origin: str
    incarnation: int
    consumed: int
    admitted: bool  # false while the sender plans without the receiver
    commit: int  # the last epoch in which the sender committed together with the receiver
    shared: dict[str, Any]


class Data(msgspec.Struct, tag=4, array_like=True, forbid_unknown_fields=True, gc=False):
    """Nearly every frame is one, so msgspec reads and checks it in one call."""

    sequence: int
    kind: int
    values: bytes


class Halt(NamedTuple):
    infeasible: bool
    reason: str


class Ping(NamedTuple):
    stamp: float


class Pong(NamedTuple):
    stamp: float


class News(NamedTuple):
    """Shared settings and surges that the sender has just learned."""

    shared: dict[str, Any]


Message = Hello | Proof | Refusal | Open | Data | Halt | Ping | Pong | News

_LAYOUTS: tuple[tuple[Any, list[type]], ...] = (
    (Hello, [str, int, str, str, str, bytes]),
    (Proof, [bytes]),
    (Refusal, [str]),
    (Open, [int, str, int, int, bool, int, dict]),
    (Data, [int, int, bytes]),
    (Halt, [bool, str]),
    (Ping, [float]),
    (Pong, [float]),
    (News, [dict]),
)
_CODES = {kind: code for code, (kind, _) in enumerate(_LAYOUTS)}
_LENGTH = struct.Struct(">I")
_pack = msgpack.Packer().pack
_pack_data, _unpack_data = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(Data).decode


def tame(values: bytes) -> bool:
    """Whether these bytes are whole doubles, each finite and of a size that we can square."""
    return not len(values) % 8 and not values[7::8].translate(None, _TAME_BYTES)


def encode(message: Message) -> bytes:
    if isinstance(message, Data):
        payload = _pack_data(message)
    else:
        payload = _pack((_CODES[type(message)], *message))
    return _LENGTH.pack(len(payload)) + payload


def decode(payload: bytes) -> Message:
    try:
        data = _unpack_data(payload)
    except msgspec.DecodeError:
        return _rare_message(payload)
    if tame(data.values) or data.kind == RECORD:
        return data
    raise PeerError("a data message holds numbers that are not finite")


def _rare_message(payload: bytes) -> Message:
    try:
        fields = msgpack.unpackb(payload)
    except Exception as error:  # msgpack promises no narrower base for what it raises
        raise PeerError(f"a frame is not msgpack ({type(error).__name__})") from None
    if type(fields) is not list or not fields or type(fields[0]) is not int:
        raise PeerError("a frame is not an array that starts with a message type")
    code = fields.pop(0)
    if not 0 <= code < len(_LAYOUTS):
        raise PeerError(f"unknown message type {code}")
    kind, types = _LAYOUTS[code]
    # The start of a hello is the same in every version, so that a mismatch can be named.
    if kind is Hello and fields[:1] == [MAGIC] and fields[1:2] != [VERSION]:
        theirs = repr(fields[1:2])[1:-1][:20]
        raise PeerError(f"other version: one end speaks protocol {theirs}, the other {VERSION}")
    if kind is Data or list(map(type, fields)) != types:
        raise PeerError(f"a {kind.__name__.lower()} message has the wrong shape")
    message: Message = kind(*fields)
    return message


class FrameReader:
    """Cuts a byte stream into payloads, and holds on to at most `limit` bytes of a frame."""

    def __init__(self, limit: int = MAX_FRAME) -> None:
        self.limit = limit
        self.rest = bytearray()  # what no payload has been cut from yet

    def next(self, data: bytes = b"") -> bytes | None:
        """Add `data`, and return the next whole payload.

        One at a time, since the end of a handshake raises the limit.
        """
        rest, size = self.rest, len(data) - 4
        if not rest and 0 <= size <= self.limit and _LENGTH.unpack_from(data)[0] == size:
            return data[4:]  # the usual case: one read, one frame
        rest += data
        if len(rest) < 4:
            return None
        (size,) = _LENGTH.unpack_from(rest)
        if size > self.limit:
            raise PeerError(f"a frame of {size} bytes is over the limit of {self.limit}")
        if len(rest) < 4 + size:
            return None
        payload = bytes(rest[4 : 4 + size])
        del rest[: 4 + size]
        return payload
