"""The comparisons with a release can fail."""

import pytest
from losses import lost_keys, lost_uses, lost_values
from versions import INPUTS, TODAY, surface

pytestmark = pytest.mark.slow

OTHER_FLAGS = """
import typer.main

def altered(app, build=typer.main.get_command):
    root = build(app)
    run = root.commands["run"]
    run.params = [each for each in run.params if "--verify" not in each.opts]
    next(each for each in run.params if "--seed" in each.opts).required = True
    del root.commands["import"].commands["ev"]
    return root

typer.main.get_command = altered
"""

OTHER_ARGUMENTS = """
import inspect
import peerwatt

was = inspect.signature(peerwatt.run)
kept = [each for each in was.parameters.values() if each.name != "verify"]
kept.insert(1, inspect.Parameter("licence", inspect.Parameter.KEYWORD_ONLY))
peerwatt.run.__signature__ = was.replace(parameters=kept)
peerwatt.Result.to_json = None
"""


def test_a_removed_flag_or_command_and_a_new_demand_are_reported():
    old, new = surface(TODAY), surface(TODAY, OTHER_FLAGS)
    assert lost_uses(old["commands"], new["commands"]) == [
        "peerwatt import ev is gone",
        "peerwatt run demands: --seed",
        "peerwatt run lost: --seed defaults to 0",
        "peerwatt run lost: --verify",
        "peerwatt run lost: --verify defaults to False",
        "peerwatt run lost: --verify takes no value",
    ]
    assert lost_uses(new["commands"], old["commands"]) == []


def test_a_removed_argument_or_method_and_a_new_demand_are_reported():
    assert lost_uses(surface(TODAY)["names"], surface(TODAY, OTHER_ARGUMENTS)["names"]) == [
        "Result.to_json lost: is callable",
        "Result.to_json lost: self at 0",
        "Result.to_json lost: self by keyword",
        "run demands: licence",
        "run lost: verify by keyword",
        "run lost: verify defaults to False",
    ]


def test_a_removed_key_and_another_type_are_reported():
    old, new = (TODAY.plan(INPUTS / "depot.toml") for _ in range(2))
    del new["agents"]["car"]["devices"][0]["delivered"]
    new |= {"rounds": "many", "gap": None, "reason": "none", "added": 1}
    assert lost_keys(old, new) == [
        ".agents.car.devices[].delivered is gone",
        ".rounds was number, and is string",
    ]


def test_a_changed_value_is_reported():
    old, new = {"a": [{"b": 1, "c": 2}]}, {"a": [{"b": 3, "added": 4}]}
    assert lost_values(old, new) == [".a[0].c is gone", ".a[0].b was 1, and is 3"]
