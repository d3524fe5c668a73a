"""Saved results, read back; and a result's own table and plot."""

import io
import json
import shutil

import msgspec
import numpy as np
import pytest
from kit import bundled_document, command
from page_cases import CASES, saved, solved

from peerwatt.node.commands import saving
from peerwatt.node.commands.report import report
from peerwatt.node.net.replies import DeviceReply
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.results.fields import AgentResult
from peerwatt.scenarios.results.stacking import COLOURS, layers


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return saved(CASES["circuit"](), tmp_path_factory.mktemp("saved"))


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def rewrite(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def test_what_is_saved_comes_back(tmp_path):
    result, alone = solved(bundled_document("microgrid"))
    saving.save(result, alone, tmp_path)
    assert saving.load(tmp_path) == (result, alone)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("result.json", lambda d: d.update(format=2), "reads format 1, not 2"),
        ("result.json", lambda d: d.pop("agents"), "damaged.*agents"),
        ("result.json", lambda d: d.update(status="fine"), "unknown status"),
        ("result.json", lambda d: d["price"].pop(), "price has 3 values for 4 slots"),
        ("result.json", lambda d: d["price"].insert(0, float("nan")), r"damaged.*price\[0\]"),
        ("result.json", lambda d: d["circuits"]["garage"]["limit"].pop(), "garage.limit has 3"),
        ("result.json", lambda d: d["agents"]["car-1"]["devices"][0].clear(), "car-1.devices"),
        ("alone.json", lambda d: d.update(format=2), "reads format 1, not 2"),
        ("alone.json", lambda d: d.update(power="lots"), "damaged.*power"),
        ("alone.json", lambda d: d.pop("circuits"), "circuits.garage has 0 values"),
    ],
)
def test_a_damaged_or_newer_file_is_named_with_its_fault(folder, name, change, words):
    rewrite(folder / name, change)
    with pytest.raises(InputError, match=f"{name}: .*{words}"):
        saving.load(folder)


def test_an_own_models_state_is_not_taken_for_a_cars_shortfall(folder):
    own = {"model": "mine.py:mine", "power": [0.0] * 4, "shortfall": [1.0] * 4, "depart": [2.0] * 4}
    rewrite(folder / "result.json", lambda d: d["agents"]["car-1"].update(devices=[own]))
    assert saving.load(folder)[0].agents["car-1"].devices == [own]
    watched = msgspec.convert(own, DeviceReply)
    assert (watched.shortfall, watched.depart) == (0, None)


def test_a_result_without_its_baseline_or_with_overflows_still_loads(folder):
    (folder / "alone.json").unlink()
    rewrite(folder / "result.json", lambda d: d["trace"].append([990, None, None, None]))
    result, alone = saving.load(folder)
    assert alone.objective is None and "not saved" in alone.reason
    assert result.trace[-1].round == result.rounds


def test_the_command_refuses_a_cut_file_without_a_traceback(folder):
    path = folder / "result.json"
    path.write_text(path.read_text()[:200])
    done = command("report", folder)
    assert done.returncode == 2 and done.stderr.startswith(f"error: {path}: not valid JSON")
    assert not (folder / "report.html").exists()


def test_the_command_says_what_writes_a_missing_result_and_spares_a_saved_one(folder):
    with pytest.raises(InputError, match="run --out"):
        report(folder / "elsewhere")
    with pytest.raises(InputError, match=r"must end in \.html"):
        report(folder, folder / "result.json")


@pytest.mark.parametrize(("count", "models"), [(8, 1), (9, 1), (500, 1), (40, 3), (40, 20)])
def test_bands_are_few_and_lose_no_power(count, models):
    powers = np.random.default_rng(0).normal(size=(count, 3)).tolist()
    agents = {
        f"a{k}": AgentResult(power, 0, [{"model": f"m{k % models}", "power": power}])
        for k, power in enumerate(powers)
    }
    found = layers(agents)
    assert 1 < len({band.colour for band in found}) == len(found) <= len(COLOURS)
    assert np.sum([band.power for band in found], 0) == pytest.approx(np.sum(powers, 0))


@pytest.mark.parametrize(
    ("case", "labels"),
    [
        ("markup", ["power drawn (kW)", "price per kWh"]),
        ("markup-lines", ["power drawn (MW)", "price per MWh"]),
        ("infeasible", ["power drawn (kW)"]),
        ("own-infeasible", ["power drawn (kW)"]),
    ],
)
def test_a_result_plots_what_it_has(case, labels):
    figure = solved(CASES[case]())[0].plot()
    figure.savefig(io.BytesIO(), dpi=20)  # names with $ fail only when drawn
    assert [axes.get_ylabel() for axes in figure.axes] == [*labels, "relative error"]


def test_the_plot_stacks_the_agents_on_the_scenarios_clock():
    from matplotlib import dates

    result, _ = solved(bundled_document("microgrid"))
    steps = {patch.get_label(): patch.get_data() for patch in result.plot().axes[0].patches}
    for name, agent in result.agents.items():
        assert steps[name].values - steps[name].baseline == pytest.approx(agent.power)
    assert steps["import limit"].values.tolist() == [22] * 24
    assert f"{dates.num2date(steps['net total'].edges[0]):%d %H:%M}" == "16 12:00"
