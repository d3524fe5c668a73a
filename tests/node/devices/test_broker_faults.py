"""A real node against a scripted broker, which fails at chosen moments."""

import asyncio
import gc
import itertools
import socket
import ssl
import struct
import threading

import pytest
from fleet import until
from kit import car
from live_site import HOUSE, kw, planned, served, site
from paho.mqtt.client import CallbackAPIVersion, Client
from wallboxes import problems, soon

from peerwatt.node.deploy.authority import Authority
from peerwatt.node.devices.mqtt import bridge, session

CONNECT, SUBSCRIBE = 1, 8


def message(topic, payload):
    body = len(topic).to_bytes(2) + topic + payload
    return bytes([0x30, len(body)]) + body


NOISE = message(b"other", b"1")
BIRTH = message(b"homeassistant/status", b"online")  # the node answers by publishing everything


class Script:
    """The broker's side of a node's connections."""

    def __init__(self, fleet, server):
        self.fleet, self.server = fleet, server

    def start(self, scheme="mqtt", agent=None, host="127.0.0.1", **keys):
        mqtt = {"url": f"{scheme}://{host}:{self.server.getsockname()[1]}"} | keys
        self.fleet.deploy(site() | {"agent": [{"id": "ann", "mqtt": mqtt} | (agent or car(3))]})
        self.fleet.start()

    def dialled(self):
        line = self.server.accept()[0]
        line.settimeout(self.server.gettimeout())
        return line

    def greeted(self, line=None):
        """Accepts the node and its subscriptions, until it says that it is online."""
        line = line or self.dialled()
        with line.makefile("rb") as stream:
            for kind, body in packets(stream):
                if kind == CONNECT:
                    line.sendall(b"\x20\x02\x00\x00")
                elif kind == SUBSCRIBE:
                    line.sendall(b"\x90\x03" + body[:2] + b"\x00")
                elif body.endswith(b"/availabilityonline"):
                    return line
        raise ConnectionError("the node hung up")


def packets(stream):
    while first := stream.read(1):
        size = 0
        for shift in itertools.count(0, 7):
            (byte,) = stream.read(1)
            size += (byte & 127) << shift
            if byte < 128:
                break
        yield first[0] >> 4, stream.read(size)


def until_hung_up(line):
    def ended():
        try:
            return not line.recv(2**16)
        except ConnectionResetError:  # it left something unread
            return True

    until(ended, patience=line.gettimeout())


@pytest.fixture
def script(fleet, monkeypatch):
    monkeypatch.setattr(bridge, "FIRST_RETRY", 0.01)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        yield Script(fleet, server)


def test_a_hang_up_at_any_turn_of_a_write_only_brings_a_new_connection(script, fleet, caplog):
    script.start()
    for turns, end in itertools.product(range(8), [b"", b"\x30\x7fhalf a packet"]):
        line = script.greeted()

        def hang_up(line=line, last=BIRTH + turns * NOISE + end):
            line.sendall(last)
            line.close()

        fleet.call(hang_up)  # the node finds all of it at once, and reads one packet a turn
    with script.greeted():
        assert not problems(fleet, "ann")
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


@pytest.mark.parametrize(
    "sent",
    [b"HTTP/1.1 400 Bad Request\r\n" * 9, b"\x30\x01\x00", message(b"\xff\xfe", b"1")],
    ids=["another service", "a packet too short", "a topic that is not text"],
)
def test_what_is_not_mqtt_ends_the_connection_and_is_reported(script, fleet, sent):
    script.start()
    with script.greeted() as line:
        line.sendall(sent)
        with script.dialled():
            assert "no connection to the broker" in problems(fleet, "ann")


def test_a_broker_that_never_answers_is_left(script, fleet, monkeypatch):
    monkeypatch.setattr(session, "TIMEOUT", 0.3)
    script.start()
    with script.dialled() as line:
        line.settimeout(session.KEEPALIVE / 2)  # or it was the keep-alive that hung up
        until_hung_up(line)
    soon(lambda: "no answer" in problems(fleet, "ann"))


def test_a_broker_that_falls_silent_is_left(script, fleet, monkeypatch):
    monkeypatch.setattr(session, "KEEPALIVE", 1)
    script.start()
    with soon(script.greeted) as line:  # on a busy machine, a greeting may take that second
        until_hung_up(line)
    soon(lambda: "no answer" in problems(fleet, "ann"))


def new_session(script):
    client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
    return session.connected(client, *script.server.getsockname())


def in_loop(fleet, coroutine):
    return asyncio.run_coroutine_threadsafe(coroutine, fleet.call(asyncio.get_running_loop))


def test_a_reset_is_noticed_behind_unread_messages(script, fleet, monkeypatch):
    monkeypatch.setattr(session, "TICK", 3600)

    async def listen():
        async with new_session(script) as made:
            await made.publish("ann/availability", "online")
            while True:
                await made.receive()

    def reset():
        line.sendall(30 * NOISE)
        line.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        line.close()

    listening, line = in_loop(fleet, listen()), script.greeted()
    fleet.call(reset)
    with pytest.raises(session.BrokerError, match="the connection closed"):
        listening.result(30)


def test_a_failed_handshake_closes_its_socket_without_the_garbage_collector(script, fleet):
    gc.disable()
    try:
        script.start("mqtts")
        with script.dialled() as line:
            line.sendall(b"This is not TLS.")
            until_hung_up(line)
    finally:
        gc.enable()
    soon(lambda: "no connection to the broker" in problems(fleet, "ann"))


def test_a_message_that_takes_many_writes_arrives_whole(script, fleet):
    text = "x" * 2**23  # more than the kernel buffers

    async def publish():
        async with new_session(script) as made:
            await made.publish("large", text)
            await made.publish("ann/availability", "online")

    published = in_loop(fleet, publish())
    with script.greeted():
        published.result(30)


def test_the_last_of_many_readings_in_one_tls_record_is_taken(script, fleet, tmp_path):
    Authority.create(tmp_path).equip(tmp_path, "broker", ["127.0.0.1"])
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "node.pem", tmp_path / "node.key")
    script.start("mqtts", HOUSE | {"measure": {"power": {"topic": "load"}}}, ca="ca.pem")
    with script.greeted(tls.wrap_socket(script.dialled(), server_side=True)) as line:
        planned(fleet)
        line.sendall(500 * NOISE + message(b"load", b"7.5"))
        soon(lambda: served(fleet)["ann"]["setpoint"] == kw(7.5))


def test_a_lookup_that_hangs_does_not_keep_the_process_or_leave_a_connection(
    script, fleet, monkeypatch
):
    look_up, asked, answered = socket.getaddrinfo, threading.Event(), threading.Event()

    def slowly(host, *rest, **keys):
        if host == "broker.test":
            asked.set()
            answered.wait(60)
        return look_up("127.0.0.1", *rest, **keys)

    monkeypatch.setattr(socket, "getaddrinfo", slowly)
    script.start(host="broker.test")
    soon(asked.is_set)
    fleet.stop()
    loop = fleet.call(asyncio.get_running_loop)
    try:  # a process waits for these threads before it ends
        in_loop(fleet, loop.shutdown_default_executor()).result(30)
    finally:
        answered.set()
    with script.dialled() as line:
        until_hung_up(line)
