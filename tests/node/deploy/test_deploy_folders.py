"""What `deploy` writes, and what it keeps when it runs again."""

import json
import shutil
import stat

import networkx as nx
import pytest
from cryptography import x509
from fleet import car, depot

from peerwatt.node.config import load_config
from peerwatt.node.daemon.service import Service
from peerwatt.node.deploy.deployment import deploy
from peerwatt.node.deploy.hosts import Host, label, read_hosts
from peerwatt.node.deploy.record import read_record
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios import bundled
from peerwatt.scenarios.loading import from_document, load


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def deploy_cars(out, names, shape="ring", **options):
    document = depot(agent=[car(name, 1) for name in names], network={"shape": shape})
    return deploy(from_document(document), out, **options)


def links(out):
    configs = {name: load_config(out / name / "node.toml") for name in read_record(out).members}
    found = {(name, each.id) for name, config in configs.items() for each in config.neighbour}
    assert found == {(b, a) for a, b in found}
    return found


@pytest.mark.parametrize("name", bundled.names())
def test_every_bundled_scenario_splits_into_configs_that_say_the_same(name, tmp_path):
    scenario = load(name)
    deploy(scenario, tmp_path)
    configs = {agent: load_config(tmp_path / agent / "node.toml") for agent in scenario.configs}
    assert len({config.scenario for config in configs.values()}) == 1
    for agent, config in configs.items():
        assert config.agent == scenario.configs[agent]
        assert config.algorithm == scenario.settings
        assert [each.neighbour() for each in config.neighbour] == scenario.neighbours[agent]


def test_a_folder_holds_no_secret_or_model_of_anyone_else(tmp_path):
    energies = {"ann": 1.234567, "bob": 2.345678, "cy": 3.456789, "dee": 4.567891}
    document = depot(
        agent=[car(name, energy) for name, energy in energies.items()],
        network={"shape": "line"},
        circuit=[{"name": "garage", "limit": 8, "members": ["ann", "dee"]}],
    )
    deploy(from_document(document), tmp_path)
    secrets = {
        name: [(tmp_path / name / file).read_bytes().strip() for file in ("token", "node.key")]
        for name in energies
    }
    operator = [(tmp_path / "_operator" / f).read_bytes().strip() for f in ("token", "ca.key")]
    for name in energies:
        held = b"".join(contents(tmp_path / name).values())
        assert not any(secret in held for secret in operator)
        for other, energy in energies.items():
            for private in (str(energy).encode(), *secrets[other]):
                assert (private in held) == (other == name)
    assert '"dee"' not in (tmp_path / "ann" / "node.toml").read_text()


def test_keys_and_tokens_are_for_their_owner_alone(tmp_path):
    deploy(from_document(depot()), tmp_path, target="kubernetes")
    private = [*tmp_path.glob("*/token"), *tmp_path.glob("*/*.key"), tmp_path / "kubernetes.yaml"]
    assert len(private) == 9
    assert {stat.S_IMODE(path.stat().st_mode) for path in private} == {0o600}


def test_running_again_changes_nothing_and_needs_no_ca_key(tmp_path):
    deploy(from_document(depot()), tmp_path, https=True, public=True)
    (tmp_path / "ann" / "state" / "state.json").write_text("precious")
    (tmp_path / "_operator" / "ca.key").unlink()
    before = contents(tmp_path)
    outcome = deploy(from_document(depot()), tmp_path, https=None, public=None)
    assert contents(tmp_path) == before
    assert outcome.joined == outcome.removed == outcome.reload == outcome.restart == []
    with pytest.raises(InputError, match=r"ca\.key: it is needed"):
        deploy_cars(tmp_path, ["ann", "bob", "cy", "dee"])
    assert contents(tmp_path).items() >= before.items()


def test_a_node_that_moves_keeps_its_key_and_gets_a_certificate_for_the_new_host(fleet):
    fleet.deploy(depot())
    key = (fleet.out / "ann" / "node.key").read_bytes()
    fleet.hosts["ann"] = ("garage.lan", 7400, 8400)
    outcome = fleet.deploy(depot())
    certificate = x509.load_pem_x509_certificate((fleet.out / "ann" / "node.pem").read_bytes())
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert names.get_values_for_type(x509.DNSName) == ["garage.lan"]
    assert (fleet.out / "ann" / "node.key").read_bytes() == key
    assert (outcome.restart, outcome.reload) == (["ann"], ["bob", "cy"])


@pytest.mark.parametrize("shape", ["regular", "ring", "line", "grid", "random", "complete"])
def test_a_newcomer_disturbs_no_link_and_no_port(shape, tmp_path):
    names = [f"car-{number}" for number in range(9)]
    before = deploy_cars(tmp_path, names, shape).record
    old_links = links(tmp_path)
    outcome = deploy_cars(tmp_path, ["a-new-one", *names], shape)
    added = links(tmp_path) - old_links
    assert old_links < links(tmp_path) and all("a-new-one" in link for link in added)
    assert set(outcome.reload) == {b for a, b in added if a == "a-new-one"}
    assert (outcome.joined, outcome.restart) == (["a-new-one"], [])
    assert [outcome.record.url(name) for name in names] == [before.url(name) for name in names]


@pytest.mark.parametrize("shape", ["line", "star", "ring"])
def test_removing_members_keeps_the_rest_connected_and_loses_no_file(shape, tmp_path):
    deploy_cars(tmp_path, "abcdefg", shape)
    theirs = contents(tmp_path / "d")
    assert deploy_cars(tmp_path, "bcefg", shape).removed == ["a", "d"]
    graph = nx.Graph(list(links(tmp_path)))
    assert set(graph) == set("bcefg") and nx.is_connected(graph)
    config = load_config(tmp_path / "b" / "node.toml")
    assert (config.members, config.retired) == (7, ["a", "d"])
    assert contents(tmp_path / "d") == theirs
    with pytest.raises(InputError, match=r"agent D: .* removed for good"):
        deploy_cars(tmp_path, "bcDefg", shape)


def test_a_changed_tariff_asks_for_every_node_to_restart(tmp_path):
    deploy(from_document(depot()), tmp_path)
    outcome = deploy(from_document(depot(grid={"price": 1})), tmp_path)
    assert outcome.restart == ["ann", "bob", "cy"]


def record_with(**keys):
    def harm(out):
        path = out / "_operator" / "deployment.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | keys))

    return harm


@pytest.mark.parametrize(
    ("harm", "names", "message"),
    [
        (lambda out: shutil.rmtree(out / "_operator"), "ab", "no record of it"),
        (lambda out: (out / "_operator" / "ca.pem").unlink(), "ab", r"ca\.pem: it is needed"),
        (lambda out: (out / "a" / "node.key").write_text("?"), "ab", r"node\.key: damaged"),
        (record_with(format=2), "ab", "reads format 1, not 2"),
        (record_with(files={"a": ["../b/node.key"]}), "ab", "json: files: a: .* is not a file"),
        (record_with(files={"a": ["state/state.json"]}), "ab", "json: files: a: .* is not a file"),
        (record_with(hosts={"a": {"name": "é"}}), "ab", "json: hosts: a: 'é' is not a host name"),
        (record_with(hosts={"a": {"name": "x", "peer_port": 70000}}), "ab", "is not a port"),
        (record_with(links=[["a", "a"]]), "ab", "json: links: a is linked to itself"),
        (record_with(enrolled=["a", "b", "a"]), "ab", "json: enrolled: an id is there twice"),
        (record_with(enrolled=["a", "b", ""]), "ab", "json: enrolled: '' cannot be an id"),
        (lambda out: None, "xy", "none of these agents"),
        (lambda out: None, ["a", "compose.yaml"], "needs that name"),
    ],
)
def test_a_deployment_that_cannot_be_continued_is_left_as_it_is(harm, names, message, tmp_path):
    deploy_cars(tmp_path, "ab")
    harm(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        deploy_cars(tmp_path, names)
    assert contents(tmp_path) == before


def test_a_compose_file_of_the_users_own_is_not_overwritten(tmp_path):
    (tmp_path / "compose.yaml").write_text("mine")
    with pytest.raises(InputError, match=r"compose\.yaml is there already"):
        deploy_cars(tmp_path, "ab")
    assert contents(tmp_path) == {"compose.yaml": b"mine"}


def test_container_names_are_distinct_dns_labels():
    ids = ["car-1", "Car-1", "car_1", "car.1", "7", "localhost", "y", "x" * 63, "x" * 62, "a-"]
    labels = [label(each) for each in ids]
    assert labels[0] == "car-1" and len(set(labels)) == len(ids)
    for each in labels:
        assert each[0].isalpha() and each[-1].isalnum() and len(each) <= 52
        assert set(each) <= set("abcdefghijklmnopqrstuvwxyz0123456789-")


@pytest.mark.parametrize(
    "data",
    [
        b"a Garage.lan\nb fd00::7 1 2\n",
        b"# the street\r\n\r\n  a\tgarage.lan 7400  # ours\r\nb [fd00:0::7] 1 2\r\nold gone\r\n",
        'id;host;peer_port;http_port\n"a";"garage.lan";;\nb;fd00::7;1;2'.encode("utf-16"),
    ],
)
def test_a_hosts_file_reads_the_same_however_it_was_saved(data, tmp_path):
    (tmp_path / "hosts").write_bytes(data)
    hosts = read_hosts(tmp_path / "hosts", ["a", "b"], ["old"])
    assert hosts == {"a": Host("garage.lan", 7400, 8400), "b": Host("fd00::7", 1, 2)}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "no line for bob"),
        ("bobb two", "line 2: unknown agent 'bobb'; did you mean 'bob'"),
        ("ann two", "line 2: ann has a line already"),
        ("bob", "line 2: expected id host"),
        ("bob one", "line 2: port 7400 on one is taken by ann"),
        ("bob two 8400", "line 2: port 8400 on two is taken by bob"),
        ("bob two:7400", "a port goes after a space"),
        ("bob two 70000", "'70000' is not a port"),
        ("bob,two,,8401", "line 2: an empty field"),
        ("bob 7401 8401", "'7401' is not a host name"),
        ("bob 192.0.2.300", "not a host name or an IP address"),
        ("bob 0.0.0.0", "not the address of one machine"),
    ],
)
def test_a_bad_hosts_file_is_named_and_nothing_is_written(line, message, tmp_path):
    (tmp_path / "hosts").write_text(f"ann one\n{line}\ncy three\n")
    with pytest.raises(InputError, match=message):
        deploy(from_document(depot()), tmp_path / "out", tmp_path / "hosts")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "reads format 1"),
        ("members = 3", "membres = 3", "did you mean 'members'"),
        ("members = 3", "members = 1", "members: 1 is too few"),
        ('name = "edge-admm"', 'name = "auto"', "algorithm: name: expected one of"),
        ("tls = {", "# tls = {", "give tls or secret_file"),
        ('"bob:7400"', '"bob"', "neighbour bob: 'bob' is not of the form host:port"),
        pytest.param("bob:7400", "bob:" + "9" * 5000, "is not of the form", id="long port"),
        ("bob:7400", "bob..lan:7400", "neighbour bob: 'bob..lan' is not a host name"),
        ("[peers]", "[peers]\nperiod = 100_000_000_000", "needs peers.directed"),
        ("node.key", r"node\u0000", "peers: tls: key: expected text"),
        ("state/state.json", r"state\u0000", "state: expected text"),
        ('id = "bob"', 'id = "cy"', "used twice"),
        ('"node.key"', '"token"', "not a certificate and its key"),
        ("energy = 10", "energy = -1", "agent ann: energy"),
    ],
)
def test_a_bad_node_config_is_named(old, new, message, tmp_path):
    deploy(from_document(depot()), tmp_path)
    path = tmp_path / "ann" / "node.toml"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message) as caught:
        Service(path)
    assert str(path.parent) in str(caught.value)
