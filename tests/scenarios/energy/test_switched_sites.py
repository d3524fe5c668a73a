"""On/off decisions on real days, streets and random mixes, against a MILP of the tests' own."""

from datetime import date, timedelta

import needs
import pytest
from kit import simulated
from player import Player
from streets import mix, street

from peerwatt.scenarios.importers.ev import import_sessions
from peerwatt.scenarios.tables.series import CsvSeries

slow = pytest.mark.slow


def caltech_day(day, limit, least, priced):
    """A day of May in 96 slots. If `priced`, at the German prices of a day in spring."""
    prices = needs.public_data("prices/smard_day_ahead_2024-03-25_2024-04-14.csv")
    spring = CsvSeries(str(prices), "Deutschland", day=date(2024, 3, 25) + timedelta(day % 14))
    document, _ = import_sessions(
        needs.public_data("ev/acn_caltech_2019-05_2019-07.csv"),
        date(2019, 5, day),
        limit,
        min_power=least,
        minutes=15,
        prices=spring if priced else None,
    )
    price = document["grid"]["price"]
    document["horizon"]["slots"], document["grid"]["price"] = 96, (price + price[-1:] * 96)[:96]
    return document


@slow
@pytest.mark.parametrize(
    ("day", "limit", "least", "priced"),
    [(1, 50, 4.14, False), (14, 50, 1.38, True), (22, 22, 4.14, True)],
)
def test_a_real_day_costs_within_a_percent_of_a_central_milp(day, limit, least, priced):
    document = caltech_day(day, limit, least, priced)
    result, player = simulated(document), Player(document)
    assert result["status"] in ("converged", "feasible")
    cost, central = player.cost_of(result, slack=1e-9), player.optimum(seconds=20)
    assert result["objective"] == pytest.approx(cost, rel=1e-6)
    assert cost <= central + 0.01 * abs(central)


@slow
@pytest.mark.parametrize("devices", [6, 12, 30])
def test_a_street_costs_within_three_percent_of_what_highs_finds(devices, record_property):
    result, player = simulated(street(devices)), Player(street(devices))
    assert result["status"] == "feasible"
    central = player.optimum(seconds=20)
    record_property("over central", central and float(player.cost_of(result) / central))
    assert central is None or player.cost_of(result) <= 1.03 * central


def judge(seed):
    """Returns the status, and whether a plan exists."""
    document = mix(seed)
    result, player = simulated(document), Player(document)
    optimum, status = player.optimum(), result["status"]
    if status == "infeasible":
        assert optimum is None
    elif status != "not-converged":
        cost, gap = player.cost_of(result), result["gap"]
        assert (gap <= 1e-4 and not result["estimated"]) == (status == "converged")
        # The guarantees' floor for costs that cancel, and the 1e-5 to which the oracle searches.
        moved = sum(abs(power) for agent in result["agents"].values() for power in agent["power"])
        gross = 0.4 * moved + sum(abs(agent["cost"]) for agent in result["agents"].values())
        size = max(abs(optimum), 0.01 * gross)
        assert -1.1e-4 * size - 1e-6 <= cost - optimum <= (gap + 1e-5) * size + 1e-6
    return status, optimum is not None


@pytest.mark.parametrize("seed", range(12))
def test_devices_can_follow_a_random_mix_and_its_gap_is_not_understated(seed):
    judge(seed)


@slow
@pytest.mark.timeout(900)
def test_nearly_every_random_mix_that_has_a_plan_gets_one():
    found = [judge(seed) for seed in range(12, 312)]
    solvable = [status for status, exists in found if exists]
    assert len(solvable) > 200
    assert solvable.count("not-converged") <= 0.01 * len(solvable)
    assert {"converged", "feasible", "infeasible"} <= {status for status, _ in found}
