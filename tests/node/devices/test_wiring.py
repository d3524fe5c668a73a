"""The keys that tie agents to devices: their errors, `deploy`, and what a node loads for them."""

import json
import re
import stat
import statistics
import subprocess
import sys
import time

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from kit import car, command, document, simulated
from live_site import HOUSE, site
from wallboxes import bay

from peerwatt.node.daemon.service import Service
from peerwatt.node.deploy.deployment import deploy
from peerwatt.node.devices.chargers.curve import Curve
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.loading import from_document

MQTT, TOPIC = {"mqtt": {"url": "mqtt://broker.example"}}, {"topic": "a/b"}


@pytest.mark.parametrize(
    ("grid", "keys", "words"),
    [
        ({}, {"ocpp": {"id": "CP1"}}, "ocpp: a charger is of model ev, not load"),
        ({}, {"measure": {"power": TOPIC}}, "measure: its topics need the agent's mqtt"),
        ({}, MQTT | {"measure": {"charge": TOPIC}}, "measure: .*'charge'"),
        ({}, MQTT | {"measure": {"power": {"topic": "a/#"}}}, "no \\+ or #"),
        ({}, MQTT | {"meter": {"power": TOPIC}}, 'meter: it needs grid.meter = "house"'),
        ({"meter": "house", "fuse": 25}, MQTT | {"meter": {"power": TOPIC}}, "currents: missing"),
        ({"meter": "hose"}, {}, "grid.meter: .*'hose'"),
        ({}, {"mqtt": {"url": "http://broker"}}, "mqtt: url: .* is not like mqtt://"),
        ({}, {"mqtt": {"url": "mqtt://me:hush@broker"}}, "give username and password_file"),
        ({}, {"mqtt": {"url": "mqtt://broker", "ca": "ca.pem"}}, "must begin with mqtts://"),
        ({"price": {"url": "file:///etc/passwd"}}, {}, "grid.*url"),
        ({}, {"power": {"url": "https://feed.example"}}, "power.*url"),
    ],
)
def test_a_wrong_key_is_named(grid, keys, words):
    with pytest.raises(InputError, match=words) as error:
        from_document(site(grid=grid, house=HOUSE | keys))
    assert "hush" not in str(error.value)


def test_devices_need_a_rolling_horizon_and_a_charger_a_least_power():
    with pytest.raises(InputError, match=r"agent a: ocpp: it needs horizon\.rolling"):
        from_document(document({"a": bay("a")}))
    (warning,) = from_document(site(ann=car(0, 11, ocpp={"id": "CP1"}))).warnings
    assert "set min_power = 4.14" in warning


def test_an_own_model_that_takes_the_new_keys_gets_them(tmp_path):
    (tmp_path / "own.py").write_text(
        "import cvxpy as cp, peerwatt\n"
        "def pump(horizon, meter, mqtt, measure, ocpp):\n"
        "    power = cp.Variable(1)\n"
        "    total = meter + mqtt + measure + ocpp\n"
        "    return peerwatt.Resource(power=power, constraints=[power == total])\n"
    )
    keys = {"model": "own.py:pump", "meter": 1, "mqtt": 2, "measure": 4, "ocpp": 8}
    (path := tmp_path / "own.json").write_text(json.dumps(document({"a": keys}, slots=1)))
    assert simulated(path)["agents"]["a"]["power"] == pytest.approx([15])


@pytest.mark.parametrize("target", ["lan", "compose", "kubernetes"])
def test_deploy_carries_secrets_to_their_own_node_and_lets_chargers_reach_it(target, tmp_path):
    (tmp_path / "secret").write_text("hush hush\n")
    mqtt = {"url": "mqtt://localhost", "username": "me", "password_file": "secret"}
    made = site(ann=bay("cp1"), house=HOUSE | {"mqtt": mqtt})
    (hosts := tmp_path / "hosts").write_text(
        "".join(f"{x['id']} {x['id']}.lan\n" for x in made["agent"])
    )
    out = tmp_path / "out"
    done = deploy(
        from_document(made, tmp_path), out, hosts if target == "lan" else None, target=target
    )
    secrets = sorted(out.glob("*/*-password"))
    assert [str(each.relative_to(out)) for each in secrets] == [
        "ann/ocpp-password",
        "house/mqtt-password",
    ]
    assert {stat.S_IMODE(each.stat().st_mode) for each in secrets} == {0o600}
    assert done.chargers == {"ann": ["CP1"]}
    assert any("the container itself" in each for each in done.warnings) == (target != "lan")
    if target == "compose":
        services = yaml.safe_load((out / "compose.yaml").read_text())["services"]
        assert [x for x in services if not services[x]["ports"][0].startswith("127.")] == ["ann"]
    if target == "kubernetes":
        objects = list(yaml.safe_load_all((out / "kubernetes.yaml").read_text()))
        (outside,) = [x for x in objects if x.get("spec", {}).get("type") == "LoadBalancer"]
        assert "ann" in outside["spec"]["selector"].values()
        keys = [key for x in objects if x["kind"] == "Secret" for key in x["data"]]
        assert keys.count("ocpp-password") == keys.count("mqtt-password") == 1
    password = secrets[0].read_text()
    deploy(from_document(made, tmp_path), out)
    assert secrets[0].read_text() == password
    if target == "lan":
        secrets[0].unlink()
        with pytest.raises(InputError, match="ocpp-password"):
            Service(out / "ann" / "node.toml")


def test_a_node_with_no_device_loads_none_of_their_libraries(fleet):
    fleet.deploy(site() | {"agent": [{"id": "ann"} | car(3)]})
    script = f"""
import sys, threading, time, os, urllib.request
from peerwatt.node.cli import main
def look():
    while True:
        try:
            urllib.request.urlopen("http://127.0.0.1:{fleet.hosts["ann"][2]}/readyz")
        except OSError:
            time.sleep(0.1)
        else:
            print(*sys.modules, flush=True)
            os._exit(0)
threading.Thread(target=look, daemon=True).start()
main()
"""
    arguments = [sys.executable, "-c", script, "node", fleet.out / "ann" / "node.toml"]
    loaded = subprocess.run(arguments, capture_output=True, text=True, timeout=120).stdout.split()
    assert "cvxpy" in loaded
    assert not {"ocpp", "jsonschema", "paho"} & set(loaded)
    assert [x for x in loaded if ".node.devices." in x] == ["peerwatt.node.devices.drivers"]


@pytest.mark.slow
def test_the_demo_sheds_an_oven_that_only_its_meter_sees():
    # As a slot begins, the pretend loads move at different moments, and may overlap.
    if (left := -time.time() % (30 * 60)) < 90:
        time.sleep(left)
    done = command("demo", "--seconds", 58)
    assert done.returncode == 0 and "Traceback" not in done.stderr
    lines = [line.split() for line in done.stdout.splitlines() if re.match(r" *\d+s ", line)]
    rows = {int(line[0][:-1]): [float(each) for each in line[1:12]] for line in lines}
    assert max(rows) >= 54, "it runs to the end"
    assert all(amps == 0 or amps >= 6 for row in rows.values() for amps in row[3:])
    assert max(max(row[:3]) for second, row in rows.items() if second < 29) <= 50.1
    assert max(rows[max(each for each in rows if each < 29)][:3]) > 40
    # The last of a cut may come 10 s late, and a new plan may bring an excess that is shed in turn.
    after = [row for second, row in rows.items() if second > 45]
    assert statistics.median(max(row[:3]) for row in after) <= 50.1
    assert statistics.median(sum(row[3:]) for row in after) > 0


STEPS = st.lists(st.tuples(st.floats(0, 30), st.floats(0, 32)), min_size=1, max_size=8).map(sorted)


@given(STEPS, st.integers(2, 5))
def test_a_profile_never_allows_more_than_the_plan(steps, periods):
    curve = Curve.of(steps)
    for fitted in (curve, curve.in_steps(periods), curve.never_rising().in_steps(periods)):
        for second in range(int(steps[0][0]) + 1, 33):
            planned = [amps for start, amps in steps if start <= second + 0.5][-1]
            assert fitted.at(second + 0.5) <= planned + 0.0051
        assert fitted.at(99) == curve.at(99)
    assert len(curve.in_steps(periods).steps) <= periods
