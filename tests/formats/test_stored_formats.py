"""Files as a release stored them. They must open whole in every later one, so never edit them."""

import json
from pathlib import Path

import pytest

import peerwatt
from peerwatt.node.commands import saving
from peerwatt.node.config import load_config
from peerwatt.node.daemon.state import StateFile
from peerwatt.node.deploy.record import read_record
from peerwatt.protocol.agent.machine import ProtocolAgent
from peerwatt.protocol.state import shared
from peerwatt.scenarios.energy import changes
from peerwatt.scenarios.scenario import make_owner

FORMAT_1 = Path(__file__).parent / "1"


def test_a_scenario_gives_the_objective_that_was_saved_for_it():
    saved, alone = saving.load(FORMAT_1 / "run")
    again = peerwatt.run(FORMAT_1 / "scenario.toml", simulate=True)
    assert again.objective == pytest.approx(saved.objective, rel=2e-4)
    assert alone.objective < saved.objective


def test_a_result_loses_no_field():
    stored = json.loads((FORMAT_1 / "run" / "result.json").read_text())
    assert stored.items() <= json.loads(saving.load(FORMAT_1 / "run")[0].to_json()).items()


def test_a_node_keeps_its_changes_plan_and_allowances():
    config = load_config(FORMAT_1 / "node" / "node.toml")
    owner = make_owner(config, config.agent, FORMAT_1, live=False)
    ledger = StateFile(FORMAT_1 / "node" / config.state, config).load(owner.first_ledger(3))
    assert ledger.own["devices"][0]["energy"] == 9
    assert shared.values(ledger.shared)["grid.import_limit"] == 10
    assert sum(ledger.plan.power) == pytest.approx(9)
    assert {limit.key for limit in owner.build(ledger).limits} == set(ledger.allowances)


def test_a_node_serves_its_stored_plan_and_guards_it():
    config = load_config(FORMAT_1 / "node" / "node.toml")
    owner = make_owner(config, config.agent, FORMAT_1, live=True)
    ledger = StateFile(FORMAT_1 / "node" / config.state, config).load(owner.first_ledger(3))
    agent = ProtocolAgent(config.settings, [], owner, ledger, 1, 0.0)
    assert agent.served(0.0).power.tolist() == ledger.plan.power
    assert agent.epoch > ledger.plan.epoch
    agent.amend(changes.change_grid(owner, agent.current(0.0), {"import_limit": 9}, "car-1", 0.0))
    assert agent.served(0.0).power == pytest.approx([0, 3.511, 2.489, 0], abs=1e-3)


def known_part(new, old):
    """Without the keys that were added since."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {key: known_part(new[key], old[key]) for key in new if key in old}
    if isinstance(old, list) and isinstance(new, list):
        return [known_part(*pair) for pair in zip(new, old, strict=True)]
    return new


def test_a_state_of_format_2_opens_whole(tmp_path):
    config = load_config(FORMAT_1 / "node" / "node.toml")
    owner = make_owner(config, config.agent, FORMAT_1, live=True)
    stored = FORMAT_1.parent / "2" / "state.json"
    StateFile(tmp_path / "again", config).save(
        StateFile(stored, config).load(owner.first_ledger(3))
    )
    before, after = (json.loads(path.read_text())["state"] for path in (stored, tmp_path / "again"))
    assert known_part(after["ledger"], before["ledger"]) == before["ledger"]


def test_a_nodes_fingerprint_stays():
    assert (
        load_config(FORMAT_1 / "node" / "node.toml").scenario == "4cbb0b065c618c5807bfba7684fe02b3"
    )


def test_a_deployment_keeps_its_members_and_ports():
    record = read_record(FORMAT_1)
    assert record.members == ["car-1", "car-2", "house"]
    assert record.url("house") == "http://127.0.0.1:28503"
