"""Every command line and Python call that worked with a release still fits."""

import pytest
from losses import lost_uses
from versions import both, listed, surface

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]


def test_every_command_argument_and_flag_is_still_there(release):
    old, new = both(release, surface)
    assert "--day" in old["commands"]["peerwatt import ev"]["demands"]
    assert lost_uses(old["commands"], new["commands"]) == []


def test_every_listed_scenario_model_and_algorithm_is_still_there(release):
    old, new = both(release, listed)
    for heading, names in old.items():
        assert set(names) <= set(new[heading])


def test_every_exported_name_keeps_its_arguments_members_and_bases(release):
    old, new = both(release, surface)
    assert {"run", "Result.table", "Resource.power"} <= old["names"].keys()
    assert lost_uses(old["names"], new["names"]) == []
