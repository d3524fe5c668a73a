"""Who is let in at the peer port, and what a node says when a link does not come up."""

import shutil
import socket
import ssl
import threading
from contextlib import ExitStack, suppress
from functools import partial

import pytest
from fleet import car, depot, until

from peerwatt.node.config import load_config
from peerwatt.node.deploy.deployment import deploy
from peerwatt.node.net import links
from peerwatt.protocol.messaging import wire
from peerwatt.scenarios.loading import from_document


def knock(fleet, identity, frame):
    """Connect to ann with the certificate in `identity`, and return all that she answers."""
    context = ssl.create_default_context(cafile=fleet.out / "ann" / "ca.pem")
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    if identity:
        context.load_cert_chain(identity / "node.pem", identity / "node.key")
    answer = b""
    with (
        socket.create_connection(fleet.hosts["ann"][:2], 60) as plain,
        suppress(ssl.SSLError, ConnectionError),
        context.wrap_socket(plain) as client,
    ):
        client.sendall(frame)
        while data := client.recv(4096):
            answer += data
    return answer


def fingerprint(fleet):
    return load_config(fleet.out / "ann" / "node.toml").scenario


def hello(fleet, sender, version=wire.VERSION):
    scenario = fingerprint(fleet)
    return wire.encode(wire.Hello(wire.MAGIC, version, scenario, sender, "ann", bytes(16)))


def other_deployment(fleet):
    deploy(from_document(depot()), fleet.folder / "other")
    return fleet.folder / "other"


def test_strangers_are_turned_away_and_logged_while_the_run_goes_on(fleet, caplog):
    fleet.deploy(depot(network={"shape": "line", "timeout": 600}))
    fleet.start("ann", "bob")  # so the strangers come in the middle of the first epoch
    until(lambda: not fleet.problem("ann", "bob"))
    as_bob, ours = hello(fleet, "bob"), fleet.out
    for identity, frame, cause in (
        (None, as_bob, "did not return a certificate"),
        (other_deployment(fleet) / "bob", as_bob, "certificate: unable to get local issuer"),
        (ours / "cy", as_bob, "certificate: it is for 'cy', not for 'bob'"),
        (ours / "cy", hello(fleet, "cy"), "'cy' is not a neighbour of ann"),
        (ours / "bob", hello(fleet, "bob", 99), "other version"),
        (ours / "bob", (2**30).to_bytes(4, "big"), "over the limit"),
    ):
        assert fingerprint(fleet).encode() not in knock(fleet, identity, frame)
        until(
            lambda cause=cause: any("turned away" in m and cause in m for m in caplog.messages),
            lambda: caplog.text,
        )
    fleet.start("cy")
    fleet.reaches_optimum()
    assert fleet.status("ann")["epoch"] == 1 and "lost bob" not in caplog.text


def test_idlers_and_scans_cost_a_bounded_amount_and_keep_no_neighbour_out(fleet, caplog):
    fleet.deploy(depot())
    fleet.start("cy")  # the others dial cy
    address = fleet.hosts["cy"][:2]
    with ExitStack() as stack:
        idlers = [
            stack.enter_context(socket.create_connection(address, 60))
            for _ in range(2 * links.MAX_PENDING)
        ]
        for probe in (b"", b"GET / HTTP/1.0\r\n\r\n", bytes(range(256))) * 10:
            with socket.create_connection(address, 60) as scan:
                scan.sendall(probe)
        assert idlers[0].recv(1) == b""
        fleet.start("ann", "bob")
        fleet.reaches_optimum()
    assert 0 < caplog.text.count("turned away") <= 2 * links.STRANGER_LOGS  # a minute may turn
    assert fleet.service("cy").node.links.turned_away >= 30


def test_a_handshake_has_a_deadline(fleet, caplog):
    fleet.deploy(depot())
    fleet.start("ann")
    fleet.service("ann").node.links._wiring.handshake_seconds = 0.2
    with socket.create_connection(fleet.hosts["ann"][:2], 30) as idler:
        assert idler.recv(1) == b""
    until(lambda: "turned away 127.0.0.1: no answer in time" in caplog.text)


def _take_identity(source, target):
    for name in ("node.pem", "node.key"):
        shutil.copy(source / name, target / name)


def _secrets_differ(fleet):
    for name in ("ann", "bob"):
        fleet.edit(name, "tls = {", 'secret_file = "token"\n# {')


MISHAPS = {
    "other scenario": lambda fleet: fleet.edit("bob", "import_limit = 9", "import_limit = 8"),
    "certificate: unable to get local issuer": lambda fleet: _take_identity(
        other_deployment(fleet) / "bob", fleet.out / "bob"
    ),
    "certificate: it is for 'ann', not for 'bob'": lambda fleet: _take_identity(
        fleet.out / "ann", fleet.out / "bob"
    ),
    "wrong secret": _secrets_differ,
    "wrong address": lambda fleet: fleet.edit(
        "ann", f':{fleet.hosts["bob"][1]}"', f':{fleet.hosts["ann"][1]}"'
    ),
    "name not found": lambda fleet: fleet.edit("ann", 'address = "127.0.0.1', 'address = "no.test'),
    "connection refused": lambda fleet: None,
}


@pytest.mark.parametrize("reason", MISHAPS)
def test_a_stuck_node_says_whom_it_waits_for_and_why(reason, fleet, caplog, monkeypatch):
    look_up = socket.getaddrinfo  # of numbers alone, so that no name server is asked
    monkeypatch.setattr(socket, "getaddrinfo", partial(look_up, flags=socket.AI_NUMERICHOST))
    fleet.deploy(depot(agent=[car("ann", 5), car("bob", 5)]))
    MISHAPS[reason](fleet)
    alone = reason in ("wrong address", "name not found", "connection refused")
    fleet.start(*["bob", "ann"][alone:])
    until(lambda: reason in fleet.problem("ann", "bob"), lambda: fleet.status("ann"))
    assert fleet.status("ann")["waiting_for"] == ["bob"]
    assert any(m.startswith("waiting for bob at") and reason in m for m in caplog.messages)


def test_a_node_whose_certificate_is_refused_says_so(fleet):
    fleet.deploy(depot(agent=[car("ann", 5), car("bob", 5)]))
    _take_identity(other_deployment(fleet) / "ann", fleet.out / "ann")
    fleet.start()
    until(lambda: "certificate" in fleet.problem("ann", "bob"), lambda: fleet.status("ann"))


def test_a_neighbour_of_another_version_is_named_as_such(fleet):
    fleet.deploy(depot(agent=[car("ann", 5), car("bob", 5)]))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(fleet.out / "bob" / "node.pem", fleet.out / "bob" / "node.key")

    def answer(server):
        with suppress(OSError), context.wrap_socket(server.accept()[0], True) as client:
            client.recv(4096)
            client.sendall(hello(fleet, "bob", wire.VERSION + 1))
            client.recv(4096)

    with socket.create_server(fleet.hosts["bob"][:2]) as server:
        threading.Thread(target=answer, args=[server], daemon=True).start()
        fleet.start("ann")
        until(lambda: "other version" in fleet.problem("ann", "bob"), lambda: fleet.status("ann"))
