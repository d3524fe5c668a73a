"""Each owner's part of the grid bill, against sums by hand and against a central solve."""

import csv
import random

import numpy as np
import pytest
from kit import car, command, document, load, simulated
from oracle import Oracle

from peerwatt.scenarios.files.spreadsheet import csv_text


def bills(result, key="bill"):
    return {name: agent[key] for name, agent in result["agents"].items()}


def street(seed):
    """Homes with solar, batteries and cars, which export; often under a demand charge."""
    rng, slots = random.Random(seed), 6

    def series(low, high):
        return [round(rng.uniform(low, high), 3) for _ in range(slots)]

    def home():
        battery = {"model": "battery", "capacity": rng.uniform(2, 10), "max_power": 3}
        extras = [
            {"model": "solar", "available": [max(each, 0) for each in series(-4, 8)]},
            battery | {"efficiency": rng.choice([1, 0.9])},
            car(rng.uniform(1, 8)),
        ]
        return {"device": [load(series(0, 3)), *rng.sample(extras, rng.randint(0, 3))]}

    grid = {"price": series(0.15, 0.4), "export_price": series(-0.02, rng.choice([0.1, 0.1, 0.3]))}
    if rng.random() < 0.7:
        grid |= {"demand_charge": rng.uniform(0.1, 3), "paid_peak": rng.choice([0, 0, 2])}
    if rng.random() < 0.4:
        grid["import_limit"] = rng.uniform(5, 15)
    homes = {f"home-{k}": home() for k in range(rng.randint(2, 4))}
    return document(homes, slots, rng.choice([30, 60]), grid=grid)


def grid_bill(scenario, total):
    grid, hours = scenario["grid"], scenario["horizon"]["minutes"] / 60
    energy = np.where(total > 0, grid["price"], grid["export_price"]) @ total * hours
    return energy + grid.get("demand_charge", 0) * max(total.max() - grid.get("paid_peak", 0), 0)


@pytest.mark.parametrize(
    "seeds", [range(15), pytest.param(range(15, 150), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_the_parts_sum_to_the_grid_bill(seeds):
    seen = set()
    for scenario in map(street, seeds):
        result = simulated(scenario)
        total = np.sum(list(bills(result, "power").values()), axis=0)
        assert sum(bills(result).values()) == pytest.approx(grid_bill(scenario, total), abs=1e-9)
        if result["status"] == "converged":
            paid = sum(bills(result).values()) + sum(bills(result, "cost").values())
            assert paid == pytest.approx(result["objective"], abs=1e-6)
        seen |= set(np.sign(total.round(2)))
        seen |= {"peak" for each in result["agents"].values() if each.get("demand_charge")}
    assert seen == {-1, 0, 1, "peak"}


def test_energy_has_the_import_the_export_or_the_networks_price():
    # The site imports, then exports, and then the engine covers the house at 0.2 a kWh.
    engine = {"model": "generator", "max_power": [0, 0, 9], "cost": {"linear": 0.2}}
    agents = {"house": load([4, 1, 2]), "roof": load([-1, -5, 0]), "engine": engine}
    result = simulated(document(agents, 3, 30, grid={"price": 0.3, "export_price": 0.1}))
    by_hand = {"house": 4 * 0.3 + 0.1 + 2 * 0.2, "roof": -0.3 - 5 * 0.1, "engine": -2 * 0.2}
    assert bills(result) == pytest.approx({k: x / 2 for k, x in by_hand.items()}, abs=2e-3)


def test_a_limits_price_is_on_nobodys_bill():
    grid = {"price": [0.1, 0.5], "import_limit": 5}
    result = simulated(document({"house": load([2, 0]), "car": car(6)}, 2, grid=grid))
    assert result["price"][0] == pytest.approx(0.5, rel=0.01)
    assert bills(result) == pytest.approx({"house": 0.2, "car": 0.3 + 1.5}, abs=1e-3)


def test_the_demand_charge_follows_the_power_in_the_slots_that_set_the_peak():
    agents = {"a": load([8, 2, 1]), "b": load([2, 10, 7]), "roof": load([0, -2, 0])}
    result = simulated(document(agents, 3, grid={"demand_charge": 5, "paid_peak": 6}))
    assert bills(result, "demand_charge") == pytest.approx({"a": 10, "b": 12, "roof": -2})
    assert bills(result) == bills(result, "demand_charge")


@pytest.mark.parametrize("seed", range(8))
def test_alone_is_the_optimum_on_a_connection_of_ones_own(seed):
    scenario = street(seed)
    grid = {key: value for key, value in scenario["grid"].items() if key != "import_limit"}
    grid["export_price"] = np.minimum(grid["export_price"], grid["price"]).tolist()
    result = simulated(scenario | {"grid": grid})
    if "paid_peak" in grid:
        grid["paid_peak"] /= len(scenario["agent"])
    for table in scenario["agent"]:
        own = result["agents"][table["id"]]
        optimum = Oracle(scenario | {"agent": [table], "grid": grid}).optimum()
        assert own["bill_alone"] + own["cost_alone"] == pytest.approx(optimum, rel=1e-3, abs=1e-4)


def test_bills_are_in_the_summary_and_the_saved_tables(tmp_path):
    done = command("run", "microgrid", "--simulate", "--out", tmp_path, check=True)
    rows = list(csv.DictReader((tmp_path / "bills.csv").read_text().splitlines()))
    assert len(rows) == 8
    lines = [line.split() for line in done.stdout.splitlines()]
    assert ["grid", "bill", f"{sum(float(row['bill']) for row in rows):.2f}"] in lines
    for row in rows:
        bill, alone = (f"{round(float(row[key]), 2) + 0:.2f}" for key in ("bill", "bill alone"))
        assert [row["agent"], bill, "alone", alone] in lines


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "-1", "@A1", "\t=1", "\r=1", " =1", "a;=1", 'a;"=1', "a\n=1", "＝1"]
)
def test_text_stays_text_in_a_spreadsheet(text):
    written = csv_text(["name", "bill"], [[text, -1.5]])
    assert written.endswith(",-1.5\n") and written.count("\n") == 2
    for delimiter in ",;":
        cells = list(csv.reader(written.splitlines(), delimiter=delimiter))[1]
        assert not any(cell.strip()[0] in "=+-@＝" for cell in cells if cell != "-1.5")
