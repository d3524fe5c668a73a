"""What a report says, checked against sums by hand and against solving again."""

import numpy as np
import pytest
from kit import bundled_document, car, document, load
from page_cases import CASES, PRICES, depot, solved

from peerwatt.node.web import findings
from peerwatt.node.web.report import content
from peerwatt.node.web.wording import at_most, figure, money, unit_price, when
from peerwatt.scenarios import loading
from peerwatt.scenarios.results import central
from peerwatt.scenarios.results.baseline import acting_alone
from peerwatt.scenarios.results.fields import HorizonResult


def cards(scenario):
    return {each["question"]: each for each in content(*solved(scenario))["answers"]}


def test_alone_each_car_takes_the_cheapest_slots_whatever_the_limit():
    _, alone = solved(CASES["circuit"]())
    assert alone.power == pytest.approx([0, 13, 3, 0], abs=1e-6)
    assert alone.circuits["garage"] == pytest.approx([0, 7, 3, 0], abs=1e-6)
    assert alone.objective == pytest.approx(13 * 0.1 + 3 * 0.2)


@pytest.mark.parametrize("grid", [{"objective": "peak"}, {"price": 0.2}, {}])
def test_alone_with_nothing_to_choose_by_a_car_charges_on_arrival(grid):
    scenario = document({"a": car(30, arrive=2), "b": load(1)}, slots=96, minutes=15, grid=grid)
    assert solved(scenario)[1].power[:26] == pytest.approx([1] * 8 + [8] * 17 + [2], abs=1e-6)


def test_alone_is_billed_at_the_export_price_and_for_its_own_costs():
    engine = {"model": "generator", "max_power": 5, "cost": {"linear": 0.22}}
    grid = {"price": PRICES, "export_price": 0.05}
    _, alone = solved(document({"engine": engine, "house": load(1)}, minutes=30, grid=grid))
    assert alone.power == pytest.approx([-4, 1, 1, -4])
    assert alone.objective == pytest.approx((10 * 0.22 - 8 * 0.05 + 0.1 + 0.2) / 2)


def test_alone_plans_the_window_that_a_rolling_run_did():
    horizon = {"slots": 4, "minutes": 60, "start": "2020-01-01T00:00:00Z", "rolling": True}
    scenario = document({"a": load([1, 2, 3, 4]), "b": load(0)}, horizon=horizon)
    result, _ = solved(scenario)
    result.horizon.start = result.times[2]
    live = loading.from_document(scenario)
    live.follow_clock()
    assert acting_alone(live, result).power == pytest.approx([3, 4, 1, 2])


def test_the_cost_is_compared_with_acting_alone_and_says_what_that_breaks():
    said = cards(depot())
    assert said["Cost"]["value"] == "2.30"
    assert "would cost 1.90, which is 0.40 (17%) less" in said["Cost"]["note"]
    assert "but would break the import limit by up to 4 kW" in said["Cost"]["note"]
    assert said["The limit binds in"]["value"] == "1 of 4 slots"
    said = cards(depot(limit=20))
    assert said["The limit binds in"]["value"] == "no slot"


def sunny(limit):
    agents = {"roof": {"model": "solar", "available": [9, 0, 9, 2]}, "house": load(1)}
    return document(agents, minutes=30, grid={"price": 0.3, "export_price": 0.1} | limit)


def microgrid(limit):
    scenario = bundled_document("microgrid")
    return scenario | {"grid": scenario["grid"] | {"import_limit": limit}}


@pytest.mark.parametrize(
    ("name", "with_limit", "size"),
    [
        ("import limit", microgrid, 22),
        ("export limit", lambda size: sunny({"export_limit": size}), 4),
        (
            "circuit garage",
            lambda size: depot(
                20, circuit=[{"name": "garage", "limit": size, "members": ["car-1"]}]
            ),
            4,
        ),
    ],
)
def test_the_worth_of_one_more_kw_is_what_solving_again_saves(name, with_limit, size):
    limit = next(each for each in findings.limits(*solved(with_limit(size))) if each.name == name)
    low, high = (
        central.optimum(loading.from_document(with_limit(size + d))) for d in (-0.05, 0.05)
    )
    assert limit.worth == pytest.approx((low - high) / 0.1, rel=0.03)
    assert limit.worth > 0


def test_the_car_that_minds_least_falls_short():
    short = cards(CASES["short"]())["Falls short"]
    assert (short["value"], short["note"]) == ("1 of 2 cars", "4 kWh is not delivered: patient.")


def test_a_grid_names_its_congested_lines_and_its_prices():
    shown = content(*solved(CASES["lines"]()))
    said = {each["question"]: each for each in shown["answers"]}
    assert said["Congested lines"]["note"] == "At the limit: tie."
    assert said["Peak demand"]["value"] == "80 MW"
    assert "Lowest at bus west, highest at bus east" in said["Price per MWh"]["note"]
    dearest = shown["plan"]["price_range"][1]
    assert dearest[1] == pytest.approx(30 + 2 * 0.01 * (80 - 30), rel=1e-2)


@pytest.mark.parametrize(
    ("case", "questions", "certainty"),
    [
        (
            "infeasible",
            ["Peak draw, best effort", "The limit binds in", "Falls short"],
            "no plan exists",
        ),
        ("own-infeasible", ["Peak draw, best effort", "Falls short"], "no plan exists"),
        (
            "not-converged",
            ["Cost, best so far", "Peak draw, not agreed", "Over a limit by"],
            "not proven",
        ),
        ("peak", ["Peak draw, minimised", "Falls short"], "within"),
        ("island", ["Cost", "Peak demand", "Price per kWh"], "within"),
        ("dispatch", ["Cost", "Demand", "Price per kWh"], "within"),
        ("consensus", ["Objective"], "within"),
    ],
)
def test_a_report_answers_only_what_its_result_can(case, questions, certainty):
    said = cards(CASES[case]())
    assert said.pop("Certainty")["value"].startswith(certainty)
    assert list(said) == questions


def test_the_peak_demand_is_the_top_of_the_stack():
    shown = content(*solved(bundled_document("five-bus")))
    stack = np.sum([band["drawn"] for band in shown["plan"]["bands"]], axis=0)
    peak = next(each for each in shown["answers"] if each["question"] == "Peak demand")
    assert peak["value"] == f"{stack.max():.0f} MW" == "365 MW"


def test_the_bills_stand_beside_those_alone_even_for_a_result_saved_without_any():
    result, alone = solved(depot())
    for agent in result.agents.values():
        agent.bill = None
    bills = next(each for each in content(result, alone)["listings"] if each["title"] == "Bills")
    assert bills["header"] == ["agent", "#bill", "#bill alone"]
    assert [row[2] for row in bills["rows"]] == ["1.30", "0.60"]
    assert sum(float(row[1]) for row in bills["rows"]) == pytest.approx(2.3, abs=0.011)


def test_numbers_and_times_are_worded_for_people():
    values = [93131.79, 47.3572, 1200, 0.05, -2.5, 3e-7]
    assert list(map(figure, values)) == ["93,132", "47.36", "1,200", "0.05", "-2.5", "3.0e-07"]
    assert figure(1e-9, among=20) == "0"
    assert [at_most(each) for each in (8.1e-5, 1e-4, 0)] == ["0.009%", "0.01%", "0.001%"]
    amounts = [0.7932, 1234.5, -0.001, 7]
    assert list(map(money, amounts)) == ["0.79", "1,234.50", "0.00", "7.00"]
    assert list(map(unit_price, [8, 60.7, 0.3, 0.0312])) == ["8.00", "60.70", "0.30", "0.0312"]
    assert money(4.2e-4, among=0) == "0.00042"
    assert when([8, 9], HorizonResult(12, 20, None)) == "2:40–3:20 (from the start)"
    evening = HorizonResult(8, 30, np.datetime64("2026-01-05T22:00").item())
    assert when([0, 3, 4], evening) == "22:00–22:30, 23:30–00:30"
