"""Real nodes against a real mosquitto."""

import json
import stat
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import needs
import pytest
from brokers import Mosquitto
from fleet import free_port
from kit import car
from live_site import CARS, HOUSE, SLACK, kw, planned, seconds_until, served, site, total
from slow_links import slow_links
from wallboxes import problems, soon

from peerwatt.node.deploy.authority import Authority

SHELLY = {"topic": "mains/status/em:0", "path": "total_act_power", "scale": 0.001}


@pytest.fixture
def broker(tmp_path):
    made = Mosquitto(tmp_path)
    yield made
    made.stop()


def start(fleet, grid=None, **agents):
    """Only these agents, under 20 kW."""
    made = site(grid=grid)
    fleet.deploy(made | {"agent": [{"id": name} | keys for name, keys in agents.items()]})
    fleet.start()


def connected(broker, name):
    soon(lambda: broker.client.heard.get(f"peerwatt/{name}/availability") == "online")


@contextmanager
def shelly(broker, fleet, hidden):
    """A meter of the house, the cars and `hidden[0]` kW more, five times a second."""
    stop = threading.Event()

    def run():
        while not stop.wait(0.2):
            plans = [fleet.ask(name, "GET", "/schedule")[1] for name in CARS]
            power = HOUSE["power"] + hidden[0] + sum(plan["setpoint"] for plan in plans)
            broker.client.send(SHELLY["topic"], {"id": 0, "total_act_power": 1000 * power})

    (thread := threading.Thread(target=run)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@pytest.mark.slow
def test_a_meters_jump_is_shed_within_two_seconds_and_silence_ends_in_safe_power(processes, broker):
    mqtt, hidden = {"mqtt": {"url": broker.start().url}}, [0]
    agents = {name: car(12, 11, safe_power=1) | mqtt for name in CARS}
    agents["house"] = HOUSE | mqtt | {"meter": {"power": SHELLY}}
    processes.deploy(site(grid={"meter": "house", "meter_timeout": 4}, **agents))

    def published():
        return sum(broker.client.number(f"peerwatt/{name}/setpoint") for name in CARS)

    with slow_links(processes):
        processes.start()
        planned(processes)
        assert total(served(processes), CARS) <= 3 + SLACK, "nothing is known before a reading"
        with shelly(broker, processes, hidden):
            soon(lambda: published() == kw(16), published)
            hidden[0] = 9
            seconds = seconds_until(lambda: published() <= 7 + SLACK)
            print("shed after", seconds)
            assert seconds < 2
            soon(lambda: published() > 6.5 and not served(processes)["ann"]["cut"], published)
        soon(lambda: all(plan["fallback"] for plan in served(processes).values()))
        soon(lambda: published() <= 3 + 1e-6)
        assert "stale" in problems(processes, "ann") and "stale" in processes.log("ann")
        processes.end("ann")
        soon(lambda: broker.client.heard["peerwatt/ann/availability"] == "offline")


def test_it_publishes_takes_commands_and_measurements_and_outlives_its_broker(fleet, broker):
    power = {"topic": "tele/home/SENSOR", "path": "ENERGY.Power", "scale": 0.001}
    devices = [
        HOUSE | {"measure": {"power": power}},
        car(12, 11, name="my car", measure={"plugged": {"topic": "car/plug"}}),
    ]
    start(fleet, home={"device": devices, "mqtt": {"url": broker.url}})
    soon(lambda: "no connection to the broker" in problems(fleet, "home"))
    for _ in range(2):
        client = broker.start().client
        connected(broker, "home")
        assert "homeassistant/device/peerwatt_home/config" in client.heard
        client.send("tele/home/SENSOR", {"ENERGY": {"Power": 4000}})
        client.send("car/plug", "ON")
        soon(lambda: client.number("peerwatt/home/setpoint") == kw(15))  # noqa: B023
        client.send("tele/home/SENSOR", {"ENERGY": {"Power": 14000}})
        soon(lambda: client.number("peerwatt/home/my_car/setpoint") == kw(6))  # noqa: B023
        client.send("car/plug", "false")
        soon(lambda: client.heard["peerwatt/home/my_car/setpoint"] == "0")  # noqa: B023
        assert len(json.loads(client.heard["peerwatt/home/schedule"])["power"]) == 4
        assert not problems(fleet, "home")
        broker.stop()
    client = broker.start().client
    connected(broker, "home")
    client.send("peerwatt/home/my_car/energy/set", "5")
    client.send("peerwatt/home/my_car/hours/set", "2")
    soon(lambda: client.number("peerwatt/home/my_car/hours") == pytest.approx(2, abs=0.011))
    assert fleet.get("home", "/agent")["devices"][1]["energy"] == 5
    fleet.stop()
    soon(lambda: client.heard["peerwatt/home/availability"] == "offline")


def test_a_node_stops_while_its_broker_does(fleet, broker):
    start(fleet, ann=car(3) | {"mqtt": {"url": broker.start().url}})
    connected(broker, "ann")
    fleet.call(broker.stop)  # the node's loop stands still, so it meets both at once
    fleet.stop()  # it raises if a driver is left running


def test_bad_readings_are_reported_and_raise_nothing(fleet, broker, caplog):
    client = broker.start().client
    client.send(SHELLY["topic"], {"total_act_power": 0}, retain=True)
    client.send("peerwatt/ann/ev/energy/set", "1", retain=True)
    keys = {"mqtt": {"url": broker.url}, "meter": {"power": SHELLY}, "safe_power": 2}
    start(fleet, {"meter": "ann"}, ann=car(12, 11) | keys)
    soon(lambda: "retained reading" in problems(fleet, "ann"))
    planned(fleet)
    for payload, words in [
        ("<html>", "not JSON with total_act_power"),
        ('{"total_act_power": NaN}', "'nan': not a number"),
        (b"\xff" * 70_000, "over 65536 bytes"),
        ('{"total_act_power": null}', "'None': not a number"),
        ("[" * 60_000, "not JSON with"),
        ({"total_act_power": -5e9}, "absurd"),
        ({"total_act_power": "\n\x1b[2J"}, "not a number"),
    ]:
        client.send(SHELLY["topic"], payload)
        soon(lambda: words in problems(fleet, "ann"), lambda: problems(fleet, "ann"))  # noqa: B023
        assert served(fleet)["ann"]["setpoint"] == kw(2)
    client.send("peerwatt/ann/ev/energy/set", "-3")
    soon(lambda: "a change of energy was refused" in problems(fleet, "ann"))
    assert fleet.get("ann", "/agent")["devices"][0]["energy"] > 11
    assert "retained reading" in caplog.text and "not JSON" in caplog.text
    client.send(SHELLY["topic"], {"total_act_power": 2000})
    soon(lambda: served(fleet)["ann"]["setpoint"] == kw(11))


def test_a_meter_of_several_topics_counts_once_all_are_fresh(fleet, broker):
    client = broker.start().client
    meter = {"power": {"topic": "dsmr/delivered", "minus": {"topic": "dsmr/returned"}}}
    meter["currents"] = [{"topic": "amps", "path": f"{k}"} for k in range(3)]
    keys = {"mqtt": {"url": broker.url}, "meter": meter}
    start(fleet, {"meter": "ann", "fuse": 25}, ann=car(12, 11) | keys)
    connected(broker, "ann")
    planned(fleet)
    client.send("dsmr/delivered", "3.45")
    client.send("amps", [0, 15, 0])
    time.sleep(0.3)
    assert served(fleet)["ann"]["fallback"]
    client.send("dsmr/returned", "0")
    soon(lambda: served(fleet)["ann"]["setpoint"] == kw(10 * 0.69))


def test_a_password_and_tls(fleet, broker, tmp_path, caplog):
    port, keys, secret = free_port(), tmp_path / "keys", "correct horse"
    keys.mkdir()
    Authority.create(keys).equip(keys, "broker", ["127.0.0.1"])
    command = [needs.program("mosquitto_passwd"), "-b", "-c", keys / "users", "ann", secret]
    subprocess.run(command, check=True)
    files = f"certfile {keys}/node.pem", f"keyfile {keys}/node.key", f"password_file {keys}/users"
    broker.start(f"listener {port} 127.0.0.1", *files)
    (tmp_path / "right").write_text(secret + "\n")
    (tmp_path / "wrong").write_text("guessed it")
    mqtt = {"url": f"mqtts://127.0.0.1:{port}", "username": "ann", "password_file": "right"}
    trusting = mqtt | {"ca": "keys/ca.pem"}
    ways = {"ann": trusting, "bob": trusting | {"password_file": "wrong"}, "cy": mqtt}
    start(fleet, **{name: car(3) | {"mqtt": each} for name, each in ways.items()})
    connected(broker, "ann")
    soon(lambda: "refuses its username or password" in problems(fleet, "bob"))
    soon(lambda: "certificate" in problems(fleet, "cy"), lambda: problems(fleet, "cy"))
    planned(fleet)
    assert stat.S_IMODE((fleet.out / "ann" / "mqtt-password").stat().st_mode) == 0o600
    shown = [fleet.get(n, path) for n in ways for path in ("/status", "/agent", "/schedule")]
    shown = json.dumps(shown) + caplog.text + (fleet.out / "ann" / "node.toml").read_text()
    assert secret not in shown and "guessed it" not in shown


@pytest.mark.slow
def test_home_assistant_discovers_a_node_shows_its_setpoint_and_changes_a_need(
    fleet, broker, tmp_path
):
    python = needs.peer("home-assistant/bin/python")
    start(fleet, **{"bay.1": car(12, 11) | {"mqtt": {"url": broker.start().url}}})
    planned(fleet)
    (tmp_path / "configuration.yaml").touch()
    script = Path(__file__).with_name("home_assistant.py")
    done = subprocess.run(
        [python, script, tmp_path, str(broker.port)], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr[-3000:]
    before, after = map(json.loads, done.stdout.splitlines()[-2:])
    assert float(before["sensor.bay_1_setpoint"]) == kw(11)
    assert before["binary_sensor.bay_1_fallback"] == "off"
    assert float(before["number.bay_1_energy_needed"]) > 11
    assert float(after["sensor.bay_1_setpoint"]) < 5
    changed = fleet.get("bay.1", "/agent")["devices"][0]
    assert changed["energy"] == pytest.approx(3, abs=0.1)
    assert changed["depart"] == pytest.approx(2.25, abs=0.03)
