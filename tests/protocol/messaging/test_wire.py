import math
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerwatt.protocol.errors import PeerError
from peerwatt.protocol.messaging import wire
from peerwatt.protocol.messaging.handshake import Handshake

MESSAGES = [
    wire.Hello(wire.MAGIC, wire.VERSION, "s", "a", "b", bytes(16)),
    wire.Proof(bytes(32)),
    wire.Refusal("no"),
    wire.Open(3, "a", 2**61, 7, True, 2, {"window": [1, "", 1]}),
    wire.News({"grid.import_limit": [5, "a", 10]}),
    wire.Data(5, 0, struct.pack("<2d", 1.5, -2)),
    wire.Halt(True, "why"),
    wire.Ping(1.5),
    wire.Pong(1.5),
]
ANY_VALUE = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.text(max_size=9)
    | st.binary(max_size=16),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=6,
)


def test_the_bytes_are_those_of_the_specification():
    frame = bytes.fromhex("0000000e 94 04 07 00 c408 000000000000f03f")
    assert wire.encode(wire.Data(7, 0, struct.pack("<d", 1.0))) == frame


@given(st.lists(st.integers(1, 40), min_size=1))
def test_messages_survive_any_cutting_of_the_stream(cuts):
    stream, reader, received = b"".join(map(wire.encode, MESSAGES)), wire.FrameReader(), []
    for size in [*cuts, len(stream)]:
        payload, stream = reader.next(stream[:size]), stream[size:]
        while payload is not None:
            received.append(wire.decode(payload))
            payload = reader.next()
    assert [(type(m), m) for m in received] == [(type(m), m) for m in MESSAGES]
    assert not reader.rest


def test_an_oversized_frame_is_refused_from_its_length_alone():
    with pytest.raises(PeerError, match="over the limit"):
        wire.FrameReader().next((wire.MAX_FRAME + 1).to_bytes(4, "big"))


@given(st.floats())
def test_exactly_the_numbers_that_can_be_squared_pass(number):
    assert wire.tame(np.array([0.0, number]).tobytes()) == (
        math.isfinite(number) and abs(number) < 2.0**497
    )


@given(
    st.binary(max_size=40)
    | st.builds(
        lambda code, rest: msgpack.packb([code, *rest]),
        st.integers(-1, 8),
        st.lists(ANY_VALUE, max_size=6),
    )
)
def test_a_payload_is_a_well_formed_message_or_a_peer_error(payload):
    try:
        message = wire.decode(payload)
    except PeerError:
        return
    template = next(each for each in MESSAGES if type(each) is type(message))
    assert field_types(message) == field_types(template)


def field_types(message):
    return [type(getattr(message, name)) for name in message.__match_args__]


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"\xc1",
        b"\xdd\xff\xff\xff\xff",
        b"\x91" * 5000,
        b"\x92\x02\xa1\xff",
        b"\x81\x90\x00",
        b"\x92\x06\xd6\xff\0\0\0\0",
        b"\x91\x06\x00",
        b"\x94\x04\x00\x00\xa0",
        b"\x94\x04\xc2\x00\xc4\x00",
        b"\x95\x04\x00\x00\xc4\x00\x00",
        b"\x94\x04\x00\x00\xc4\x00\x00",
    ],
    ids=[
        "empty",
        "reserved",
        "huge array",
        "deep",
        "not utf-8",
        "list key",
        "timestamp",
        "trailing",
        "data with text",
        "data with a boolean",
        "data with one more field",
        "data with trailing bytes",
    ],
)
def test_what_msgpack_itself_trips_over_is_a_peer_error(payload):
    with pytest.raises(PeerError):
        wire.decode(payload)


def shake(dialler=None, listener=None):
    def admit(name):
        if name == "stranger":
            raise PeerError("not a neighbour")

    common = {"scenario": "s", "secret": b"k", "admit": admit}
    ends = [
        Handshake(**common | {"me": "a", "nonce": b"1" * 16, "dialled": "b"} | (dialler or {})),
        Handshake(**common | {"me": "b", "nonce": b"2" * 16, "dialled": None} | (listener or {})),
    ]
    frame, turn = ends[0].start(), 1
    while frame:
        frame, turn = ends[turn].receive(frame[4:]), 1 - turn
    return ends


def test_a_handshake_names_both_ends():
    assert [(end.done, end.peer) for end in shake()] == [(True, "b"), (True, "a")]


@pytest.mark.parametrize(
    ("dialler", "cause"),
    [
        ({"scenario": "t"}, "other scenario"),
        ({"secret": b"guess"}, "wrong secret"),
        ({"me": "stranger"}, "not a neighbour"),
        ({"dialled": "c"}, "wrong address"),
    ],
)
def test_a_handshake_says_what_is_wrong(dialler, cause):
    with pytest.raises(PeerError, match=cause):
        shake(dialler)


def test_a_hello_of_another_version_is_named_so_whatever_its_shape():
    with pytest.raises(PeerError, match="other version"):
        wire.decode(msgpack.packb([0, "peerwatt", 1, {"new": "fields"}]))
