"""Bad input names the file, the place and the cause."""

import copy
import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import ROOM, bundled_document, car, command, document

from peerwatt import InputError
from peerwatt.scenarios import bundled, loading


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (car(5, max_pwer=3), "unknown key 'max_pwer'; did you mean 'max_power'"),
        ({"model": "ev", "energy": 5}, "max_power: missing"),
        (car(-5), "energy: expected a number >= 0"),
        (car(math.nan), "energy: nan is not a finite number"),
        (car("5"), "energy: expected a number, got text"),
        (car(True), "energy: expected a number, got true or false"),
        (car(5, depart="07:00"), "depart: expected a date-time such as"),
        (car(5, efficiency=95), "efficiency: expected a number <= 1"),
        (car(5, arrive=3, depart=1), "depart: 1.0 is before arrive"),
        (car(5, arrive="2026-01-05T18:00:00Z"), "arrive: a date-time needs horizon.start"),
        ({"model": "load", "power": [1, 2]}, "power: 2 values for 4 slots"),
        ({"model": "load", "power": [1, 2, math.inf, 4]}, "power: inf is not a finite"),
        ({"model": "load", "power": {"csv": "gone.csv", "column": "x"}}, "power: .*gone.csv"),
        ({"model": "load", "power": {"csv": "x.csv", "colum": "x"}}, "power: unknown key 'colum'"),
        (
            {"model": "solar", "available": [1, -2, 0, 0]},
            "available: must not be negative, but is -2 in slot 1",
        ),
        ({"model": "generator", "max_power": 1, "min_power": 2}, "min_power: above max_power"),
        (
            {"model": "generator", "max_power": 1, "cost": {"quadratic": -1}},
            "cost: quadratic: expected",
        ),
        (
            {"model": "generator", "max_power": 2, "cost_points": [[0, 0], [1, 5], [2, 6]]},
            "cost_points: not convex",
        ),
        (
            {"model": "battery", "capacity": 5, "max_power": 1, "final": 6},
            "final: 6 is above capacity",
        ),
        (ROOM | {"min": 23}, "min: above max"),
        ({"model": "batery"}, "unknown model 'batery'; did you mean 'battery'"),
        ({"energy": 5}, "model: missing"),
        ({"device": [car(1), {"model": "load"}]}, r"device 2 \(load\): power: missing"),
        ({"devices": [car(1)]}, "unknown key 'devices'; did you mean 'device'"),
        ({"device": [car(1000), car(-1)]}, r"device 2 \(ev\): energy"),
    ],
)
def test_a_bad_key_names_the_agent_and_the_key(keys, words):
    with pytest.raises(InputError, match=f"^agent odd: {words}"):
        loading.from_document(document({"fine": car(1), "odd": keys}))


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"format": 2}, "reads format 1, not 2"),
        ({"format": None}, "must say format = 1"),
        ({"unit": "W"}, "unit: unknown value 'W'"),
        ({"gird": {}}, "did you mean 'grid'"),
        ({"horizon": {"slots": 0}}, "horizon: slots: expected a whole number >= 1"),
        ({"horizon": {"rolling": True, "start": "2026-01-05T00:00:00"}}, "needs a UTC offset"),
        ({"horizon": {"timezone": "Europe/Atlantis"}}, "horizon.timezone: 'Europe/Atlantis' is no"),
        ({"horizon": {"rolling": True, "minutes": 1e-300}}, "horizon: minutes: a rolling slot"),
        ({"horizon": {"rolling": True}, "agent": [{"id": "a", "device": [{}]}]}, "model: missing"),
        ({"horizon": {"rolling": True}, "agent": [{"id": "a", "model": []}]}, "agent a: .*model"),
        ({"grid": {"import_limit": -1}}, "grid.import_limit: must not be negative"),
        ({"grid": {"fuse": 0}}, "grid.*fuse: "),
        ({"grid": {"demand_charge": -1}}, "grid.*demand_charge: "),
        ({"grid": {"price": [1, 2]}}, "grid.price: 2 values for 4 slots"),
        (
            {"circuit": [{"name": "c", "limit": 1, "members": ["carr"]}]},
            "circuit c: members: unknown agent 'carr'",
        ),
        (
            {"circuit": [{"name": "c", "members": ["car"]}]},
            "circuit c: limit: missing; give a limit, a fuse",
        ),
        ({"network": {"shape": "rign"}}, "did you mean 'ring'"),
        ({"network": {"shape": "ring", "links": []}}, "not shape and links"),
        ({"algorithm": {"tolerance": 0}}, "algorithm: tolerance"),
        ({"agent": []}, r"no \[\[agent\]\]"),
        ({"agent": [{"id": "A"} | car(1), {"id": "a"} | car(1)]}, "agent a: id: used twice"),
        ({"line": [{"from": "car", "to": "x", "reactance": 1}]}, "line 1: to: unknown bus 'x'"),
    ],
)
def test_a_bad_table_is_named(tables, words):
    with pytest.raises(InputError, match=words):
        loading.from_document(document({"car": car(1)}) | tables)


@pytest.mark.parametrize(
    "name", ["=SUM(A1)", 'a"b', "a/b", "..", "../x", "Müller", "a b", "-x", "", "a\n", "x" * 64, 7]
)
def test_an_id_that_would_not_stay_text_everywhere_is_refused(name):
    with pytest.raises(InputError, match=r"agent 1: id: .* cannot be an id"):
        loading.from_document(document({name: car(1)}))


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("bad.toml", "format = 1\n[[agent]\n", "not valid TOML: .* line 2"),
        ("bad.json", '{"format": 1,\n"agent": }', "not valid JSON: .* line 2"),
        ("twice.json", '{"format": 1, "unit": "kW", "unit": "MW"}', "'unit' appears twice"),
        ("half.json", r'{"format": 1, "name": "\ud800"}', "only half a character"),
        ("list.json", "[1]", "expected a table"),
        ("nan.json", json.dumps(document({"van": car(math.nan)})), "agent van: energy: nan"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{words}"):
        loading.load(tmp_path / name)


def test_the_command_exits_2_without_a_traceback(tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(document({"van": car(-1)})))
    done = command("run", "s.json", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "error: s.json: agent van: energy: expected a number >= 0.0\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "microgrid.toml"
    path.write_text(bundled.path("microgrid").read_text(), encoding, newline="\r\n")
    assert loading.load(path).configs == loading.load("microgrid").configs


def test_a_guessed_code_page_is_said(tmp_path):
    text = json.dumps(document({"car": car(1)}, name="Münchner Straße"), ensure_ascii=False)
    (tmp_path / "s.json").write_bytes(text.encode("cp1252"))
    scenario = loading.load(tmp_path / "s.json")
    assert scenario.public.name == "Münchner Straße"
    assert "s.json is not UTF-8" in scenario.warnings[0]


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 8)):
            yield from places(value[key], (*path, key))


ORIGINALS = [
    bundled_document(name)
    for name in ("microgrid", "car-park", "five-bus", "logistic", "four-generators")
]
NONSENSE = [None, True, -1, 0, 1e-300, 1e12, 10**400, "", "x", "a:b"]
NONSENSE += [[], [[]], ["x"], [1], {}, {"csv": 1}, [{}]]


@settings(max_examples=400)
@given(
    st.sampled_from(
        [(k, path) for k, each in enumerate(ORIGINALS) for path in places(each) if path]
    ),
    st.sampled_from(NONSENSE),
)
def test_any_one_spoilt_value_loads_or_is_an_input_error(place, value):
    (which, (*path, key)) = place
    spoilt = table = copy.deepcopy(ORIGINALS[which])
    for step in path:
        table = table[step]
    table[key] = value
    try:
        assert loading.from_document(spoilt).settings.name != "auto"
    except InputError as error:
        assert str(error)
