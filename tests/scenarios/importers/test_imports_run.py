"""From a published file, through the command line, to the optimum."""

import json
import tomllib
from datetime import date, timedelta

import needs
import numpy as np
import pytest
from dc_reference import CASES, pypower_optimum, scenario_optimum
from kit import command
from samples import CASE, COMMITMENT, DC_LINE, PRICES, SESSIONS
from typer.testing import CliRunner

from peerwatt.node.cli import app

slow = pytest.mark.slow
ONE_DAY = ("--day", "2024-05-13", "--limit", 11)
CALTECH = "ev/acn_caltech_2019-05_2019-07.csv"
NORWAY = "ev/norway_residential_2019-12_2020-01.csv"
SPRING = "prices/smard_day_ahead_2024-03-25_2024-04-14.csv"
AUTUMN = "prices/smard_day_ahead_2024-10-21_2024-11-03.csv"


def invoke(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done.stdout


@pytest.fixture
def plan(tmp_path, record_property):
    """Imports and runs. `--verify` fails the run unless a central solve agrees."""

    def plan(*words):
        path = tmp_path / "scenario.toml"
        invoke("import", *words, "-o", path)
        result = json.loads(invoke("run", path, "--simulate", "--json", "--verify"))
        assert result["status"] == "converged"
        record_property("rounds", result["rounds"])
        return result, tomllib.loads(path.read_text(encoding="utf-8"))

    return plan


def case_file(name):
    return needs.public_data(f"matpower/{name}.m")


def quick_only(names, *quick):
    return [name if name in quick else pytest.param(name, marks=slow) for name in names]


@pytest.mark.parametrize("name", quick_only(CASES, "pglib_opf_case118_ieee"))
def test_dispatch_matches_pypower_without_line_limits(plan, name):
    result, _ = plan("matpower", case_file(name))
    optimum = pypower_optimum(case_file(name), lines=False)
    assert result["objective"] == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("name", quick_only(CASES, "pglib_opf_case30_ieee"))
@pytest.mark.parametrize("areas", [3, pytest.param(9, marks=slow)])
def test_areas_match_pypower(plan, name, areas):
    result, _ = plan("matpower", case_file(name), "--areas", 5 if "case5_" in name else areas)
    assert result["objective"] == pytest.approx(pypower_optimum(case_file(name)), rel=1e-4)


@pytest.mark.parametrize("name", quick_only(CASES[:6], "pglib_opf_case14_ieee"))
def test_buses_match_pypower(plan, name):
    result, _ = plan("matpower", case_file(name), "--lines")
    assert result["objective"] == pytest.approx(pypower_optimum(case_file(name)), rel=1e-4)
    if "case118" in name:
        assert result["rounds"] <= 1000


@pytest.mark.parametrize("split", [["--lines"], ["--areas", 1], ["--areas", 2]], ids=str)
def test_our_mesh_with_a_lossy_dc_line(plan, write, split):
    result, document = plan("matpower", write(CASE + DC_LINE, ".m"), *split)
    assert result["objective"] == pytest.approx(scenario_optimum(document), rel=1e-4)


def test_a_ramp_binds_in_our_commitment_case(plan, write):
    result, _ = plan("pglib-uc", write(COMMITMENT, ".json"))
    # Coal at 10 a MWh climbs from 40 by 15 an hour; gas at 30 covers what it cannot reach.
    coal, gas = [55, 70, 56], [0, 15, 0]
    assert result["objective"] == pytest.approx(3 * 200 + 10 * sum(coal) + 30 * sum(gas), rel=1e-4)


@slow
@pytest.mark.timeout(1200)
def test_two_days_of_the_reliability_test_system(plan):
    result, _ = plan("pglib-uc", needs.public_data("uc/rts_gmlc_2020-07-06.json"))
    assert len(result["agents"]) == 73 + 81


def total_draw(result):
    return np.sum([agent["power"] for agent in result["agents"].values()], axis=0)


def test_without_prices_cars_charge_on_arrival(plan, write):
    result, _ = plan("ev", write(SESSIONS), *ONE_DAY)
    assert result["agents"]["car-1"]["power"][15:20] == pytest.approx([0, 7, 7, 7, 0], abs=0.5)


def test_options_reach_the_readers(plan, write):
    sessions = write(SESSIONS.replace("station", "Säule").replace(",", "!"), encoding="cp850")
    result, document = plan(
        *("ev", sessions, "--day", "2024-05-13", "--limit", 11, "--max-power", 3, "--minutes", 60),
        *("--encoding", "cp850", "--separator", "!", "--timezone", "Europe/Oslo"),
        *("--energy-column", "requested", "--id-column", "Säule", "--where", "Säule=b"),
        *("--prices", write(PRICES), "--price-day", "2024-05-14", "--price-unit", "ct/kWh"),
    )
    assert document["grid"]["price"][0] == 0.195
    assert sum(result["agents"]["b"]["power"]) == pytest.approx(30, rel=1e-3)
    assert total_draw(result).max() == pytest.approx(3)


CALTECH_DAYS = [str(date(2019, 5, 1) + timedelta(days=n)) for n in range(92)]


@pytest.mark.parametrize("day", quick_only(CALTECH_DAYS, "2019-05-12", "2019-07-04"))
def test_a_caltech_day_under_50_kw(plan, day):
    result, _ = plan("ev", needs.public_data(CALTECH), "--day", day, "--limit", 50)
    assert 0 < total_draw(result).max() <= 50 * (1 + 1e-4)


@pytest.mark.parametrize(
    ("sessions", "day", "prices", "price_day", "night"),
    [
        (CALTECH, "2019-06-08", SPRING, "2024-03-31", [75.70, 66.71, 64.98, 60.48]),
        (NORWAY, "2019-12-01", AUTUMN, "2024-10-27", [92.22, 84.00, 82.23, 80.43]),
        pytest.param(CALTECH, "2019-05-01", AUTUMN, "2024-10-27", [92.22, 84.00], marks=slow),
        pytest.param(NORWAY, "2019-12-17", SPRING, "2024-03-31", [75.70, 66.71], marks=slow),
        pytest.param(NORWAY, "2020-01-06", AUTUMN, "2024-10-21", [-0.10, -0.10], marks=slow),
    ],
)
def test_a_day_with_smard_prices(plan, sessions, day, prices, price_day, night):
    result, document = plan(
        *("ev", needs.public_data(sessions), "--day", day, "--limit", 30),
        *("--prices", needs.public_data(prices), "--price-day", price_day),
        *("--price-column", "Deutschland"),
    )
    hourly = np.array(document["grid"]["price"][::2])
    assert 1000 * hourly[: len(night)] == pytest.approx(night)
    assert total_draw(result).max() <= 30 * (1 + 1e-4)


def test_a_scenario_reads_series_from_a_file(write):
    prices = write(PRICES)
    scenario = write(
        f"""format = 1
        horizon = {{ slots = 2, minutes = 120, start = 2030-01-01T06:00:00Z }}
        grid.price = {{ csv = "{prices.name}", column = "price", day = 2024-05-14 }}
        agent = [{{ id = "home", model = "load", power = 10 }}]""",
        ".toml",
    )
    result = json.loads(invoke("run", scenario, "--simulate", "--json"))
    assert result["objective"] == pytest.approx(10 * (25.5 + 26.5 + 27.5 + 28.5) / 1000, rel=1e-4)
    assert any("converted to per kWh" in warning for warning in result["warnings"])


def test_the_notes_are_printed_and_kept_in_the_scenario(write, tmp_path):
    output = tmp_path / "day.toml"
    done = command("import", "ev", write(SESSIONS), *ONE_DAY, "-o", output)
    note = "energy: 'delivered (kWh)', in kWh"
    assert done.returncode == 0 and note in done.stderr and note in output.read_text()


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--limit", "nan"], "--limit must be a positive number"),
        (["--price-day", "2024-05-13"], "--price-day needs --prices"),
        (["--where", "station"], "COLUMN=VALUE"),
        ([], "the file being imported"),
    ],
)
def test_bad_input_exits_2_and_leaves_the_file_alone(write, more, cause):
    path = write(SESSIONS)
    done = command("import", "ev", path, *ONE_DAY, "-o", path, *more)
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr
    assert path.read_text() == SESSIONS
