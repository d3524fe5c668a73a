"""A deployment that a release made and ran carries on under today's code."""

import json
import tomllib

import pytest
import yaml
from fleet import until
from losses import lost_values
from running import Network
from versions import INPUTS, TODAY

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

DEPOT = INPUTS / "depot.toml"
DOCUMENT = tomllib.loads(DEPOT.read_text())
NAMES = [agent["id"] for agent in DOCUMENT["agent"]]


def identity(out):
    """What the members, and those who call them, rely on."""
    paths = [path for name in ("token", "*.key", "ca.pem") for path in out.glob(f"*/{name}")]
    kept = {str(path.relative_to(out)): path.read_text() for path in paths}
    for path in out.glob("*/node.toml"):
        config = tomllib.loads(path.read_text())
        config["http"].get("tls", {}).pop("certificate", None)  # callers rely on its key and CA
        kept[path.parent.name] = {key: config[key] for key in ("members", "peers", "http")}
        kept[path.parent.name]["neighbours"] = {each["id"]: each for each in config["neighbour"]}
    for path in out.glob("compose.yaml"):
        services = yaml.safe_load(path.read_text())["services"]
        kept["ports"] = {name: service.get("ports") for name, service in services.items()}
    return kept


def cost(network):
    """Of the plans being served, with the bill for their total in slots of an hour."""
    plans, grid = network.settle().values(), network.read("/grid")[NAMES[0]]
    total = map(sum, zip(*(plan["power"] for plan in plans), strict=True))
    slots = zip(total, grid["price"], grid["export_price"], strict=True)
    bill = sum(max(power * buy, power * sell) for power, buy, sell in slots)
    return bill + sum(plan["cost"] for plan in plans)


@pytest.mark.parametrize("target", ["lan", "compose"])
def test_deploying_again_keeps_members_ports_and_tokens(release, target, tmp_path):
    out = tmp_path / "out"
    if target == "lan":
        Network(release, DEPOT, NAMES, tmp_path)
    else:
        release("deploy", DEPOT, "--out", out, "--public", "--https")
    before = identity(out)
    assert {*NAMES, "car/token", "_operator/token"} <= before.keys()
    # With no options and the agents in another order, only the record can give the same ports.
    turned = tmp_path / "depot.json"
    turned.write_text(json.dumps(DOCUMENT | {"agent": DOCUMENT["agent"][::-1]}, default=str))
    TODAY("deploy", turned, "--out", out)
    assert lost_values(before, identity(out)) == []


def test_nodes_keep_their_changes_and_serve_a_plan_of_the_same_cost(release, tmp_path):
    def changes():
        left = {name: status["left"] for name, status in network.read("/status").items()}
        return {"agent": network.read("/agent"), "grid": network.read("/grid"), "left": left}

    network = Network(release, DEPOT, NAMES, tmp_path)
    with network:
        network.start(release, NAMES)
        unchanged = cost(network)
        for name, route, body in [
            ("car", "PATCH /agent", '{"energy": 13}'),
            ("house", "PATCH /grid", '{"import_limit": 9, "price": [0.4, 0.1, 0.3, 0.2]}'),
            ("bike", "POST /leave", None),
        ]:
            network.settle(network.ask(name, route, body).body["epoch"])
        until(lambda: changes()["left"]["bike"], changes)
        same, before = pytest.approx(cost(network), rel=2e-4), changes()
    assert unchanged != same
    assert before["agent"]["car"]["devices"][0]["energy"] == 13
    assert before["grid"]["van"]["import_limit"] == [9] * 4

    with network:
        network.start(TODAY, NAMES)
        until(lambda: cost(network) == same, lambda: (cost(network), same, changes()))
        assert lost_values(before, changes()) == []
