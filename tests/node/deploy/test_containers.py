"""The Compose files, the manifests and the systemd unit: checked, and run without an engine."""

import base64
import copy
import json
import os
import re
import shutil
import signal
import sys
from contextlib import closing
from pathlib import Path

import needs
import pytest
import yaml
from containers import Engine, Image
from fleet import car, depot, until
from kit import bundled_document
from lab import run

from peerwatt.node.commands.deploy import deploy as deploy_command
from peerwatt.node.deploy import compose, kubernetes
from peerwatt.node.deploy.deployment import deploy
from peerwatt.node.deploy.hosts import label
from peerwatt.node.deploy.record import Record
from peerwatt.scenarios.loading import from_document

TOOLS = Path(sys.executable).parent
ROOT_COMPOSE = needs.ROOT / "compose.yaml"


def awkward(folder):
    """With ids that are no host names, and a data file."""
    (folder / "tariff.csv").write_text("price\n0.3\n0.1\n0.2\n0.25\n")
    grid = {"price": {"csv": "tariff.csv", "column": "price"}, "import_limit": 9}
    return depot(grid=grid, agent=[car("Car_1.a", 10), car("7", 6), car("no", 8)])


def services_of(path):
    return yaml.safe_load(path.read_text())["services"]


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    needs.root()
    folder = tmp_path_factory.mktemp("image")
    yield Image(folder)
    shutil.rmtree(folder)


@pytest.fixture
def engine(tmp_path, lab, image):
    with closing(Engine(tmp_path, lab, image)) as made:
        yield made


def test_compose_files_fit_the_schema_and_publish_on_loopback_alone(tmp_path):
    deploy(from_document(awkward(tmp_path), tmp_path), tmp_path / "out", https=True)
    files = [ROOT_COMPOSE, tmp_path / "out" / "compose.yaml"]
    run(TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", *files)
    for services in map(services_of, files):
        ports = [port.split(":") for each in services.values() for port in each.get("ports", ())]
        assert {port[0] for port in ports} == {"127.0.0.1"}
        assert len({port[1] for port in ports}) == len(ports) >= 3
        assert sum("build" in service for service in services.values()) == 1


def test_the_root_compose_file_has_the_microgrids_agents_each_with_its_own_volume():
    services = services_of(ROOT_COMPOSE)
    agents = [agent["id"] for agent in bundled_document("microgrid")["agent"]]
    assert list(services) == ["setup", *agents, "watch"]
    for agent in agents:
        assert services[agent]["volumes"] == [f"{agent}:/node"]
        assert f"{agent}:/deploy/{agent}" in services["setup"]["volumes"]
        assert f"http://{agent}:8400" in services["watch"]["command"]


KUBECTL = "kubectl apply --server-side --force-conflicts -f cluster/kubernetes.yaml"
COMPOSE = "docker compose -f containers/compose.yaml up -d"  # v1's `docker-compose` refuses `name`


@pytest.mark.parametrize(
    ("options", "checkout", "start", "must_build_by_hand"),
    [
        ({}, needs.ROOT, f"{COMPOSE} --build", False),
        ({}, None, COMPOSE, True),
        ({"image": "peerwatt:1"}, needs.ROOT, COMPOSE, False),
        ({"target": "kubernetes"}, needs.ROOT, KUBECTL, True),
        ({"target": "kubernetes", "image": "peerwatt:1"}, needs.ROOT, KUBECTL, False),
    ],
)
def test_deploy_advises_the_manuals_command_and_says_who_builds_the_image(
    options, checkout, start, must_build_by_hand, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compose, "checkout", lambda: checkout)
    Path("depot.json").write_text(json.dumps(depot()))
    file = Path(re.search(r"-f (\S+)", start)[1])
    deploy_command("depot.json", file.parent, **options)
    said, manual = capsys.readouterr().err, (needs.ROOT / "docs" / "deploying.md").read_text()
    assert f"start: {start}" in said.splitlines()
    assert start in manual and "Compose v2" in manual
    assert ("docker build -t peerwatt:local" in said) == must_build_by_hand
    assert (" build: " in file.read_text()) == start.endswith("--build")


@pytest.mark.parametrize(("size", "warned"), [(2**20, False), (2**20 + 1, True)])
def test_a_folder_too_large_for_a_secret_is_warned_of(size, warned, monkeypatch):
    monkeypatch.setattr(kubernetes, "as_yaml", lambda *_: b"")  # a megabyte of YAML takes seconds
    warnings = []
    kubernetes.manifests(Record(format=1), {"ann": {"own/load.csv": bytes(size)}}, warnings)
    assert ["agent ann" in words for words in warnings] == [True] * warned


@pytest.mark.slow
def test_the_manifests_fit_the_schema(tmp_path):
    scenario = from_document(awkward(tmp_path), tmp_path)
    deploy(scenario, tmp_path / "out", target="kubernetes", https=True, image="peerwatt:1")
    report = run(TOOLS / "kubernetes-validate", "--strict", tmp_path / "out" / "kubernetes.yaml")
    assert report.count("passed for resource") == 1 + 3 * 3


@pytest.mark.slow
def test_the_systemd_unit_is_well_formed(fleet):
    fleet.deploy(depot())
    unit = fleet.out / "ann" / "peerwatt-ann.service"
    assert run("sh", "-c", '"$0" verify "$1" 2>&1', needs.program("systemd-analyze"), unit) == ""


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_root_compose_file_runs_to_the_optimum(engine):
    services = services_of(ROOT_COMPOSE)
    engine.compose_up(services, needs.ROOT)
    engine.reaches_optimum(bundled_document("microgrid"))
    assert engine.ask("car", "GET", "/schedule", token=None)[0] == 200
    assert engine.ask("car", "PATCH", "/agent", {"energy": 20}, token=None)[0] == 401
    assert "converged" in run(*engine.inside("car"), *engine.image.settings["HEALTHCHECK"])
    assert run(*engine.inside("car"), "id", "-u") == "10001\n"

    view = f"http://{engine.lab.addresses['watch']}:{services['watch']['ports'][0].split(':')[2]}"
    assert until(lambda: engine.lab.curl(view), lambda: engine.log("watch"))[0] == 200
    until(lambda: '"converged"' in engine.lab.curl(f"{view}/network")[1])

    token = engine.token("car")  # a second `docker compose up` runs the setup again
    run(*engine.inside("setup"), "peerwatt", *services["setup"]["command"])
    assert run(*engine.inside("car"), "cat", "/node/token").strip() == token
    assert engine.end("car", signal.SIGTERM) == 0


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_written_compose_file_runs_to_the_optimum_and_takes_a_newcomer(engine):
    document, file = awkward(engine.folder), engine.out / "compose.yaml"
    engine.ca, started = engine.out / "_operator" / "ca.pem", set()
    grown = copy.deepcopy(document)
    grown["agent"].append(car("late", 4))
    for stage in (document, grown):
        outcome = deploy(from_document(stage, engine.folder), engine.out, https=True)
        engine.services = {name: label(name) for name in outcome.record.members}
        services = services_of(file)
        engine.compose_up({k: v for k, v in services.items() if k not in started}, engine.out)
        started |= set(services)
        engine.reaches_optimum(stage)
    assert engine.ask("no", "GET", "/schedule", token=None)[0] == 401
    assert "converged" in run(*engine.inside("no"), *services["no"]["healthcheck"]["test"][1:])
    assert (engine.out / "no" / "state" / "state.json").exists()


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_manifests_run_to_the_optimum(engine):
    document = awkward(engine.folder)
    record = deploy(from_document(document, engine.folder), engine.out, target="kubernetes").record
    engine.services = {name: label(name) for name in record.members}
    manifests = list(yaml.safe_load_all((engine.out / "kubernetes.yaml").read_text()))
    secrets = {m["metadata"]["name"]: m["data"] for m in manifests if m["kind"] == "Secret"}
    for manifest in (each for each in manifests if each["kind"] == "StatefulSet"):
        name, pod = manifest["spec"]["serviceName"], manifest["spec"]["template"]["spec"]
        (container,), context = pod["containers"], pod["securityContext"]
        volumes = engine.folder / "volumes" / name
        secret = pod["volumes"][0]["secret"]
        for item in secret["items"]:
            path = volumes / "node" / item["path"]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(base64.b64decode(secrets[secret["secretName"]][item["key"]]))
            path.chmod(secret["defaultMode"])
        (volumes / "state").mkdir()
        (volumes / "state").chmod(0o770)
        for path in volumes.rglob("*"):
            os.chown(path, 0, context["fsGroup"])
        mounts = [
            (volumes / mount["name"], mount["mountPath"], mount.get("readOnly", False))
            for mount in container["volumeMounts"]
            if mount["name"] != "tmp"
        ]
        user = f"{context['runAsUser']}:{context['runAsGroup']}"
        engine.create(name, mounts, user, read_only=True)
        engine.launch(name, container["args"])
    engine.reaches_optimum(document)
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert engine.fetch("no", "GET", container[probe]["httpGet"]["path"])[0] == 200
