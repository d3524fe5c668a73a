"""A release's scenarios cost the same today, and its results lose no key, column or field."""

import csv
import json

import msgspec
import pytest
from losses import lost_keys, lost_values
from versions import INPUTS, TODAY, both, listed

import peerwatt

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

WRITERS = {
    "cars": ["generate", "ev", "--agents", 3, "--shape", "ring"],
    "thermostats": ["generate", "thermostats", "--agents", 3],
    "grid": ["generate", "grid", "--agents", 4],
    "sessions": ["import", "ev", INPUTS / "sessions.csv", "--day", "2024-05-13", "--limit", 8],
    "dispatch": ["import", "matpower", INPUTS / "triangle.m"],
    "power-flow": ["import", "matpower", INPUTS / "triangle.m", "--lines"],
    "commitment": ["import", "pglib-uc", INPUTS / "commitment.json"],
}


def assert_same_outcome(old, new):
    assert new["status"] == old["status"], old["name"]
    if old["status"] == "converged":  # each may be off by the tolerance, and to either side
        same = pytest.approx(old["objective"], rel=2 * old["tolerance"])
        assert new["objective"] == same, old["name"]


def saved(folder):
    """Each file's JSON, or its columns as keys."""
    files = {path.name: json.loads(path.read_text()) for path in folder.glob("*.json")}
    for path in folder.glob("*.csv"):
        files[path.name] = dict.fromkeys(next(csv.reader(path.read_text().splitlines())))
    return files


@pytest.fixture(scope="module")
def folder(release, tmp_path_factory):
    return tmp_path_factory.mktemp("results")


@pytest.fixture(scope="module")
def runs(release, folder):
    """Both versions' results by scenario. Each is also saved, in folder/version/scenario."""
    scenarios = {name: name for name in listed(release)["Scenarios"]}
    scenarios |= {path.stem: path for path in INPUTS.glob("*.toml")}

    def run_all(version):
        return {
            name: version.plan(source, "--verify", "--out", folder / version.name / name)
            for name, source in scenarios.items()
        }

    return both(release, run_all)


def test_every_bundled_scenario_has_the_same_status_and_cost(runs):
    old, new = runs
    assert (old["microgrid"]["status"], old["overloaded"]["status"]) == ("converged", "infeasible")
    for name, result in old.items():
        assert_same_outcome(result, new[name])


def test_a_printed_result_keeps_its_keys(runs):
    assert lost_keys(*runs) == []


def test_saved_files_keep_their_keys_and_columns(release, runs, folder):
    old, new = both(
        release, lambda version: {name: saved(folder / version.name / name) for name in runs[0]}
    )
    assert "start time" in old["depot"]["schedule.csv"]
    assert lost_keys(old, new) == []


def test_a_result_that_the_release_saved_opens_whole(release, runs, folder, tmp_path):
    for name in runs[0]:
        run, report = folder / release.name / name, tmp_path / f"{name}.html"
        TODAY("report", run, "-o", report)
        text, page = (run / "result.json").read_text(), report.read_text("utf-8")
        stored = json.loads(text)
        assert all(f'"{agent}"' in page for agent in stored["agents"]), name
        # A report does not show every field, so the exported class is asked too.
        again = msgspec.json.decode(text, type=peerwatt.Result).to_json()
        assert lost_values(stored, json.loads(again)) == [], name


def test_a_comparison_keeps_its_keys(release):
    def compare(version):
        options = ["--simulate", "--json", "--max-rounds", 300]
        return json.loads(version("compare", "four-generators", *options))

    old, new = both(release, compare)
    assert old["methods"]
    assert lost_keys(old, new) == []


@pytest.mark.parametrize("name", WRITERS)
def test_a_scenario_that_the_release_wrote_costs_the_same(release, name, tmp_path):
    path = tmp_path / ("scenario.json" if name == "thermostats" else "scenario.toml")
    release(*WRITERS[name], "-o", path)
    old, new = both(release, lambda version: version.plan(path))
    assert old["status"] == "converged"
    assert_same_outcome(old, new)
    assert new["agents"].keys() == old["agents"].keys()
