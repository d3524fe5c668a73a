import runpy

import pytest
from needs import ROOT, public_data


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_a_week_of_real_sessions_never_breaks_the_limit(record_property):
    files = "ev/acn_caltech_2019-05_2019-07.csv", "prices/smard_day_ahead_2024-03-25_2024-04-14.csv"
    week = runpy.run_path(str(ROOT / "benchmarks" / "week.py"))["replay"](*map(public_data, files))
    record_property("week", str(week))
    ours = week["peerwatt"]
    assert 49.9 < ours["peak"] <= 50 * (1 + 1e-4)
    assert ours["unagreed"] == ours["starved"] == 0
    assert 1 <= ours["starts"]["median"] <= 4
    assert 0.95 * week["first_come"]["energy"] < ours["energy"] <= week["asked"] * (1 + 1e-6)
    assert ours["objects"][-1] < 1.05 * ours["objects"][1], "something is kept for every epoch"
