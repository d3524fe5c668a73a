"""A live node's energy and bill by slot, on real nodes whose slots last two seconds."""

import csv
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

import pytest
from fleet import until
from kit import car, document

from peerwatt.node.bills import statement
from peerwatt.node.bills.book import Book
from peerwatt.protocol.errors import InputError

STORED = Path(__file__).parents[2] / "formats" / "1" / "bills" / "2026-03-29.json"
HOURS = 2 / 3600
FORMULA = '=HYPERLINK("x")'
HOUSE = [4000, 1000, 9000, 2000]  # MW-sized, so that six decimals say enough of two seconds
ROOF = [-1000, -5000, 0, -2000]


def start(fleet):
    agents = {
        "house": {"model": "load", "name": FORMULA, "power": HOUSE},
        "roof": {"model": "load", "power": ROOF},
    }
    begin = datetime.now(UTC).replace(microsecond=0)
    horizon = {"slots": 4, "minutes": 60 * HOURS, "rolling": True, "start": begin}
    grid = {"price": 0.3, "export_price": 0.1, "demand_charge": 0.002, "paid_peak": 500}
    fleet.deploy(document(agents, horizon=horizon, grid=grid))
    fleet.start()


def rows(fleet, name):
    found = []
    for day in fleet.get(name, "/bills")["days"]:
        code, text = fleet.fetch(name, "GET", f"/bills/{day}.csv", token=fleet.token(name))
        found += csv.DictReader(text.splitlines()) if code == 200 else ()
    return found


def settled(fleet, name, count):
    def enough():
        found = [row for row in rows(fleet, name) if row["settled"] == "yes"]
        return len(found) >= count and found

    return until(enough)


@pytest.mark.slow
def test_the_nodes_bills_sum_to_the_grids_and_survive_a_restart(fleet):
    start(fleet)
    by_slot = defaultdict(list)
    for name in "house", "roof":
        for row in settled(fleet, name, 6)[:6]:
            by_slot[row["start"]].append(row)
    highest, prices, month = 500, set(), ""
    for begin, parts in by_slot.items():
        highest, month = highest if month == begin[:7] else 500, begin[:7]
        energy, bill = (sum(float(row[key]) for row in parts) for key in ("energy kWh", "bill"))
        demand, highest = 0.002 * max(energy / HOURS - highest, 0), max(highest, energy / HOURS)
        assert bill == pytest.approx(energy * (0.3 if energy > 0 else 0.1) + demand, abs=1e-4)
        assert len(parts) == 2 and parts[0]["price per kWh"] == parts[1]["price per kWh"]
        prices.add(parts[0]["price per kWh"])
    assert {"0.3", "0.1"} <= prices and highest == pytest.approx(9000, rel=1e-3)

    before = settled(fleet, "house", 6)[:6]
    assert {(row["device"], row["measured"]) for row in before} == {(f"'{FORMULA}", "no")}
    fleet.stop("house")
    fleet.change("roof", "/grid", {"price": 0.9}, fleet.token("_operator"))
    missed = len(rows(fleet, "roof")) + 3
    until(lambda: len(rows(fleet, "roof")) >= missed)
    fleet.start("house")
    after = settled(fleet, "house", missed)
    assert after[:6] == before
    theirs = settled(fleet, "roof", missed)
    prices = [[row["price per kWh"] for row in each[:missed]] for each in (after, theirs)]
    assert prices[0] == prices[1] and "0.9" in prices[0]
    starts = [datetime.fromisoformat(row["start"]).timestamp() for row in after]
    assert starts == [starts[0] + 2 * k for k in range(len(starts))]


def test_bills_need_the_token_and_a_damaged_day_is_kept(fleet):
    start(fleet)
    day = settled(fleet, "house", 1)[0]["start"][:10]
    for path in "/bills", f"/bills/{day}.csv":
        assert fleet.fetch("house", "GET", path, token=fleet.token("roof"))[0] == 401
    assert fleet.ask("house", "GET", "/bills/2001-01-01.csv")[0] == 404
    fleet.stop("house")
    path = fleet.out / "house" / "state" / "bills" / "house" / f"{day}.json"
    path.write_text(broken := path.read_text()[:40])
    fleet.start("house")
    problem = until(lambda: fleet.status("house")["problems"])[0]["problem"]
    assert f"{day}.json: damaged" in problem
    assert [each.read_text() for each in path.parent.glob("*.old")] == [broken]
    assert settled(fleet, "house", 1)


def test_a_counter_says_what_a_car_took_and_neither_a_restart_nor_a_new_config_loses_that(fleet):
    begin = datetime.now(UTC).replace(microsecond=0)
    horizon = {"slots": 4, "minutes": 60, "rolling": True, "start": begin}
    made = document({"van": car(20), "other": car(1)}, horizon=horizon, grid={"price": 0.3})
    fleet.deploy(made)
    fleet.start()
    fleet.settled()
    for counter in 100, 100.75:
        assert fleet.ask("van", "POST", "/measurements", {"delivered": counter})[0] == 200
    fleet.stop("van")
    fleet.start("van")
    (row,) = rows(fleet, "van")
    assert (row["measured"], row["settled"]) == ("partly", "no")
    assert float(row["energy kWh"]) == pytest.approx(0.75, abs=0.1)
    assert float(row["bill"]) == pytest.approx(0.3 * float(row["energy kWh"]), abs=1e-5)

    fleet.stop()
    made["agent"][0] = {"id": "van", "device": [car(20), {"model": "load", "power": 1}]}
    fleet.deploy(made)
    fleet.start()
    fleet.settled()
    assert float(rows(fleet, "van")[0]["energy kWh"]) == pytest.approx(0.75, abs=0.1)


def test_a_stored_day_opens():
    total = statement.summed(Book(STORED.parent).records(STORED.stem))
    assert total == pytest.approx({"energy": 1.5, "bill": 3.6, "measured": "partly"})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format":1', '"format":2', "format: this peerwatt reads format 1"),
        ('"power":4.0', '"power":1e308', "power: .* too large"),
        ('"minutes":30.0', '"minutes":-30', "damaged.*minutes"),
        ('"measured":1.0', '"measured":-1', "damaged.*measured"),
        ('"moved":8.0', '"moved":-1e6', "damaged.*moved"),
        ('"unit":"kW"', '"unit":"W"', "damaged.*unit"),
        pytest.param('"site":null', '"site":' + "[" * 100_000, "damaged", id="nested"),
    ],
)
def test_a_newer_day_or_one_that_cannot_be_true_is_refused(tmp_path, old, new, words):
    (tmp_path / STORED.name).write_text(STORED.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"{STORED.name}: .*{words}"):
        Book(tmp_path).records(STORED.stem)
