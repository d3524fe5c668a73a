import json

import pytest
from samples import COMMITMENT

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.importers.pglib_uc import import_unit_commitment


def test_on_and_off_are_relaxed_and_that_is_said(write):
    document, notes = import_unit_commitment(write(COMMITMENT, ".json"))
    plants = {agent["id"]: agent["device"][0] for agent in document["agent"]}
    assert plants == {
        "coal": {
            "model": "generator",
            "max_power": 100,
            "min_power": 20,
            "ramp": 15,
            "ramp_down": 100,
            "initial": 40,
            "cost_points": [[20, 400], [100, 1200]],
        },
        # From off straight to its best point, since it may be partly on.
        "gas-e": {
            "model": "generator",
            "max_power": 50,
            "ramp": 100,
            "initial": 0,
            "cost_points": [[0, 0], [30, 900], [50, 1900]],
        },
        "sun": {"model": "solar", "available": [0, 10, 30]},
        "river": {"model": "generator", "max_power": [5, 5, 4], "min_power": [5, 5, 4]},
    }
    assert [agent["device"][1]["power"] for agent in document["agent"]] == [[15, 25, 22.5]] * 4
    for said in ("on/off decisions are relaxed", "reserve", "is gas-e"):
        assert said in "\n".join(notes)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"demand"', '"load"', "not a pglib-uc case.*`demand`"),
        ('"time_periods": 3', '"time_periods": 4', "demand has 3 values for 4"),
        ('"ramp_up_limit": 15', '"ramp_up_limit": NaN', "'coal'.*ramp_up_limit"),
        ('"power_output_minimum": 20', '"power_output_minimum": 200', "'coal'.*is above"),
        ('"cost": 400', '"cost": "much"', r"'coal'.*piecewise_production\[0\].cost"),
        ('"reserves":', '"reserves"', "line 8: not valid JSON"),
    ],
)
def test_faults_name_the_generator_and_the_key(write, old, new, cause):
    with pytest.raises(InputError, match=cause):
        import_unit_commitment(write(COMMITMENT.replace(old, new), ".json"))


@pytest.mark.parametrize(
    ("startup", "shutdown", "ramps"), [(60, 60, (60, None)), (30, 99, (30, 70)), (5, 5, (20, None))]
)
def test_a_start_or_a_stop_may_step_further_than_the_ramp(write, startup, shutdown, ramps):
    unit = {"power_output_minimum": 50, "power_output_maximum": 200, "must_run": 0}
    unit |= {"ramp_up_limit": 20, "ramp_down_limit": 20}
    unit |= {"ramp_startup_limit": startup, "ramp_shutdown_limit": shutdown}
    unit["piecewise_production"] = [{"mw": 50, "cost": 900}, {"mw": 200, "cost": 3000}]
    case = {"time_periods": 2, "demand": [60, 60], "thermal_generators": {"gas": unit}}
    agents = import_unit_commitment(write(json.dumps(case), ".json")).document["agent"]
    assert tuple(map(agents[0]["device"][0].get, ("ramp", "ramp_down"))) == ramps
