"""The routes of a deployed node, and the changes that they make."""

import http.client
import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import needs
import pytest
from fleet import car, depot, until
from prometheus_client.parser import text_string_to_metric_families

from peerwatt.node.net import http_server
from peerwatt.node.web.bodies import MAX_BODY
from peerwatt.node.web.server import network_view
from peerwatt.node.web.watcher import Watcher

HOUSE = {
    "id": "house",
    "device": [
        {"model": "load", "power": 1},
        {"model": "ev", "name": "left", "energy": 3, "max_power": 7},
        {"model": "ev", "name": "right", "energy": 4, "max_power": 7},
    ],
}


@pytest.fixture
def agreed(fleet):
    fleet.deploy(depot())
    fleet.start()
    fleet.settled()
    return fleet


def test_before_the_first_plan_a_node_is_live_but_not_ready(fleet):
    fleet.deploy(depot())
    fleet.start("ann", "bob")
    codes = {path: fleet.ask("ann", "GET", path)[0] for path in ("/livez", "/readyz", "/schedule")}
    assert codes == {"/livez": 200, "/readyz": 503, "/schedule": 503}
    status = fleet.status("ann")
    assert status["state"] == "connecting" and "cy" in status["waiting_for"]
    fleet.start("cy")
    fleet.reaches_optimum()
    assert fleet.ask("ann", "GET", "/readyz")[0] == 200


@pytest.mark.parametrize("public", [False, True])
def test_each_route_takes_the_one_token_that_it_should(public, fleet):
    fleet.deploy(depot(), public=public)
    fleet.start()
    fleet.settled()
    tokens = {name: fleet.token(name) for name in ("ann", "bob", "_operator")}
    tokens |= {"none": None, "cut": tokens["ann"][:-1], "odd": "é" * 20}
    for method, path, body, allowed in (
        *(("GET", path, None, tokens) for path in ("/status", "/metrics", "/grid", "/trace")),
        ("GET", "/schedule", None, tokens if public else ["ann"]),
        ("GET", "/agent", None, ["ann"]),
        ("PATCH", "/agent", '{"energy": 9}', ["ann"]),
        ("PATCH", "/grid", '{"import_limit": 10}', ["_operator"]),
        ("POST", "/leave", None, ["ann"]),
        ("POST", "/join", None, ["ann"]),
    ):
        codes = {who: fleet.fetch("ann", method, path, body, t)[0] for who, t in tokens.items()}
        assert codes == {who: 200 if who in allowed else 401 for who in tokens}, path


def test_metrics_follow_prometheus_conventions_and_agree_with_status(agreed):
    families = list(text_string_to_metric_families(agreed.fetch("ann", "GET", "/metrics")[1]))
    assert all(each.name.startswith("peerwatt_") and each.documentation for each in families)
    value = {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}
    assert value["peerwatt_state", "converged"] == value["peerwatt_link_up", "bob"] == 1
    assert value["peerwatt_round",] == agreed.status("ann")["round"] > 0
    assert value["peerwatt_sent_bytes_total",] > 0


def test_https_verifies_against_the_ca_by_name_and_by_address(fleet):
    fleet.hosts["ann"] = fleet.place("ann", "localhost")
    fleet.deploy(depot(), https=True)
    fleet.start()
    fleet.reaches_optimum()


def test_ipv4_ipv6_and_host_names_mix(fleet):
    needs.need(socket.has_dualstack_ipv6(), "needs IPv6 on loopback")
    fleet.hosts = {"ann": fleet.place("ann", "::1"), "bob": fleet.place("bob", "localhost")}
    fleet.deploy(depot())
    fleet.start()
    fleet.reaches_optimum()


def test_a_change_is_planned_warm_and_to_the_new_optimum(fleet):
    document = depot(agent=[car(f"car-{k}", 3 + k) for k in range(6)])
    document["grid"]["import_limit"] = 12
    fleet.deploy(document)
    fleet.start()
    cold = fleet.settled()["car-0"]["round"]
    document["agent"][0]["energy"] = 3.1
    plans = fleet.reaches_optimum(document, fleet.change("car-0", "/agent", {"energy": 3.1}))
    assert sum(plans["car-0"]["power"]) == pytest.approx(3.1)
    assert fleet.status("car-0")["round"] < cold


def test_a_bad_change_is_refused_with_its_cause_and_changes_nothing(agreed):
    before = agreed.get("ann", "/agent"), agreed.status("ann")["epoch"]
    for body, code, cause in (
        ('{"energy": -1}', 422, "energy"),
        ('{"energy": "lots"}', 422, "expected a number"),
        ('{"energy": NaN}', 422, "not a finite number"),
        ('{"energy": 500}', 422, "energy"),
        ('{"enrgy": null}', 422, "did you mean 'energy'"),
        ('{"enrgy": 5}', 422, "did you mean 'energy'"),
        ('{"model": "other.py:model"}', 422, "only in the node's config"),
        ('{"max_power": {"csv": "token", "column": 1}}', 422, "only in the node's config"),
        ("[1]", 422, "expected a JSON object"),
        (r'{"depart": "\ud800"}', 400, "not JSON"),
        ("{energy", 400, "not JSON"),
        ("[" * 100_000, 400, "not JSON"),
        (" " * (MAX_BODY + 1), 413, "size"),
    ):
        answer = agreed.fetch("ann", "PATCH", "/agent", body, agreed.token("ann"))
        assert answer[0] == code and cause in json.loads(answer[1])["error"], (body[:50], answer)
    assert (agreed.get("ann", "/agent"), agreed.status("ann")["epoch"]) == before


def test_a_change_finds_its_device_or_asks_which(fleet):
    fleet.deploy(depot(agent=[car("ann", 10), HOUSE]))
    fleet.start()
    code, answer = fleet.ask("house", "PATCH", "/agent", {"energy": 5})
    assert code == 422 and "2 (left), 3 (right)" in answer["error"]
    fleet.change("house", "/agent", {"power": [2, 2, 1, 1]})
    epoch = fleet.change("house", "/agent", {"device": "right", "energy": 5})
    load, left, right = HOUSE["device"]
    devices = [load | {"power": [2, 2, 1, 1]}, left, right | {"energy": 5}]
    assert fleet.get("house", "/agent")["devices"] == devices
    fleet.reaches_optimum(depot(agent=[car("ann", 10), HOUSE | {"device": devices}]), epoch)
    labels = [each["label"] for each in fleet.get("house", "/schedule")["devices"]]
    assert labels == ["load", "left", "right"]


def test_changes_made_everywhere_at_once_settle_into_one_plan(agreed):
    operator = agreed.token("_operator")
    changes = [
        ("ann", "/agent", {"energy": 7}),
        ("ann", "/agent", {"depart": 2}),
        ("bob", "/agent", {"energy": 11}),
        ("cy", "/agent", {"arrive": 2}),
        ("bob", "/grid", {"import_limit": 8}, operator),
        ("cy", "/grid", {"price": [0.1, 0.4, 0.3, 0.2]}, operator),
    ]
    with ThreadPoolExecutor(len(changes)) as pool:
        epochs = list(pool.map(lambda change: agreed.change(*change), changes))
    cars = [car("ann", 7) | {"depart": 2}, car("bob", 11), car("cy", 8) | {"arrive": 2}]
    grid = {"price": [0.1, 0.4, 0.3, 0.2], "import_limit": 8}
    until(lambda: all(agreed.get(n, "/grid") == agreed.get("ann", "/grid") for n in ("bob", "cy")))
    agreed.reaches_optimum(depot(agent=cars, grid=grid), max(epochs))


def test_a_bad_tariff_is_refused(agreed):
    for body, cause in (
        ({"import_limit": -1}, "must not be negative"),
        ({"price": [1, 2]}, "2 values for 4 slots"),
        ({"limit": 5}, "unknown key"),
        ({"circuits": {"shed": 5}}, "unknown key"),
    ):
        code, answer = agreed.ask("ann", "PATCH", "/grid", body, agreed.token("_operator"))
        assert code == 422 and cause in answer["error"]


def test_a_limit_below_the_needs_is_kept_by_a_best_effort_plan(agreed):
    operator = agreed.token("_operator")
    epoch = agreed.change("bob", "/grid", {"import_limit": 2}, operator)
    assert "import_limit" in agreed.settled(state="infeasible", epoch=epoch)["cy"]["reason"]
    plans = until(
        lambda: all(p["epoch"] >= epoch for p in agreed.schedules().values()) and agreed.schedules()
    )
    assert all(plan["best_effort"] for plan in plans.values())
    assert [sum(plan["power"]) for plan in plans.values()] == pytest.approx(
        [10 / 3, 2, 8 / 3], abs=0.05
    )
    agreed.reaches_optimum(epoch=agreed.change("cy", "/grid", {"import_limit": 9}, operator))


def test_slow_clients_cannot_lock_others_out(agreed):
    host, _, port = agreed.hosts["ann"]
    idlers = [
        socket.create_connection((host, port), 60) for _ in range(http_server.MAX_CONNECTIONS + 20)
    ]
    try:
        for idler in idlers[-50:]:
            idler.sendall(b"GET /status HTTP/1.1\r\nX-Slow: ")
        with socket.create_connection((host, port), 60) as scan:
            scan.sendall(bytes(range(256)))
            assert b" 400 " in scan.recv(100)
        agreed.settled(epoch=agreed.change("ann", "/agent", {"energy": 9}))
        assert idlers[0].recv(1) == b""
    finally:
        for idler in idlers:
            idler.close()


def test_a_client_that_never_finishes_its_request_is_dropped(fleet, monkeypatch):
    monkeypatch.setattr(http_server, "TIMEOUT", 0.3)
    fleet.deploy(depot())
    fleet.start("ann")
    with socket.create_connection(fleet.hosts["ann"][::2], 30) as idler:
        idler.sendall(b"GET /status HTTP/1.1\r\nX-Slow: ")
        assert idler.recv(1) == b""


def test_a_body_that_is_not_the_gzip_that_it_claims_is_refused(agreed):
    host, _, port = agreed.hosts["ann"]
    headers = {"Authorization": f"Bearer {agreed.token('ann')}", "Content-Encoding": "gzip"}
    with network_view(Watcher([])) as view:
        for server, path in (f"{host}:{port}", "/agent"), (view.removeprefix("http://"), "/grid"):
            with closing(http.client.HTTPConnection(server, timeout=60)) as client:
                client.request("PATCH", path, '{"energy": 1}', headers)
                assert client.getresponse().status == 400
