"""Every route of a release still answers, with the same code and no key or metric less."""

import json
import re
import tomllib
from datetime import UTC, datetime

import pytest
from losses import lost_keys
from running import Network, fetch, view
from versions import INPUTS, both, git

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

DEPOT = INPUTS / "depot.toml"
CHANGES = {"PATCH /agent": '{"energy": 8}', "PATCH /grid": '{"import_limit": 10}'}
MISTAKES = {"not JSON": "{", "bad key": '{"colour": 1}', "too large": " " * (2**20 + 1)}


def documented(release):
    """The routes in the release's own table, in which one row may have several paths."""
    rows = re.findall(r"^\| `([A-Z]+) (/.*?)\|", git("show", f"{release.name}:docs/http.md"), re.M)
    return [f"{method} {path}" for method, cell in rows for path in re.findall(r"/[^`]*", cell)]


@pytest.fixture(scope="module")
def routes(release):
    """Those of nodes and of the view together. The source has some that the table lacks."""
    source = git("grep", "-h", "web\\.", release.name, "--", "*.py", ":!tests")
    found = re.findall(r'web\.(get|put|post|patch|delete)\("(/[\w./-]*)"', source)
    return list(dict.fromkeys(documented(release) + [f"{m.upper()} {path}" for m, path in found]))


def outline(reply):
    """The reply's code and content type become a key, so that a change of either is a loss."""
    body = reply.body if reply.kind == "application/json" else None
    if reply.kind == "text/plain" and "# TYPE" in reply.body:
        samples = re.findall(r"^(\w+)(\S*)", reply.body, re.M)
        body = {name: dict.fromkeys(re.findall(r'(\w+)="', labels)) for name, labels in samples}
    return {f"{reply.code} {reply.kind}": body}


def served(replies):
    return {label: outline(each) for label, each in replies.items() if each.code not in (404, 405)}


def tour(version, routes, scenario, names, folder):
    """The replies of the first node: alone, with a plan, to mistakes and to changes."""
    first, replies = names[0], {}
    reads = [route for route in routes if route.startswith("GET")]
    with Network(version, scenario, names, folder / version.name) as network:
        network.start(version, names[:1])
        replies |= {f"{route}, alone": network.ask(first, route) for route in reads}
        network.start(version, names[1:])
        network.settle()
        replies |= {route: network.ask(first, route) for route in reads}
        for route in routes:
            replies[f"{route}, no token"] = fetch(network.ports[first], route)
        for route in CHANGES:
            for mistake, body in MISTAKES.items():
                replies[f"{route}, {mistake}"] = network.ask(first, route, body)
        for route in (route for route in routes if route not in reads):
            replies[route] = network.ask(first, route, CHANGES.get(route))
    return served(replies)


@pytest.mark.parametrize("rolling", [False, True], ids=["fixed", "rolling"])
def test_a_node_answers_as_it_did(release, routes, rolling, tmp_path):
    document = tomllib.loads(DEPOT.read_text())
    # It starts now, so that no slot ends during the test.
    document["horizon"] |= {"rolling": rolling, "start": datetime.now(UTC).isoformat()}
    scenario, names = tmp_path / "depot.json", [agent["id"] for agent in document["agent"]]
    scenario.write_text(json.dumps(document))
    old, new = both(release, lambda version: tour(version, routes, scenario, names, tmp_path))
    for route in documented(release):
        assert min(old[route]).startswith("200"), f"{route} may need a body in CHANGES"
    assert ("setpoint" in old["GET /schedule"]["200 application/json"]) == rolling
    assert "peerwatt_link_up" in old["GET /metrics"]["200 text/plain"]
    assert lost_keys(old, new) == []


@pytest.mark.parametrize(("scenario", "key"), [("five-bus", "flows"), ("logistic", "values")])
def test_a_schedule_keeps_the_keys_of_other_kinds_of_problem(release, scenario, key, tmp_path):
    names = list(release.plan(scenario)["agents"])

    def schedules(version):
        with Network(version, scenario, names, tmp_path / version.name) as network:
            network.start(version, names)
            return network.settle()

    old, new = both(release, schedules)
    assert key in old[names[0]]
    assert lost_keys(old, new) == []


def test_status_and_the_network_view_answer_as_they_did(release, routes, tmp_path):
    names = [agent["id"] for agent in tomllib.loads(DEPOT.read_text())["agent"]]

    def look(version, *command):
        with view(version, tmp_path / f"{version.name}-{command[0]}.log", *command) as port:
            replies = {route: fetch(port, route) for route in routes}
        # docs/watching.md says that the form of the view's JSON may change.
        return served({route: each._replace(body="") for route, each in replies.items()})

    def watch(version):
        with Network(version, DEPOT, names, tmp_path / version.name) as network:
            network.start(version, names)
            network.settle()
            urls = [network.url(name) for name in names]
            status = json.loads(version("status", *urls, "--json"))
            return {
                "status": [status[url] for url in urls],
                "watch": look(version, "watch", *urls, "--listen", "127.0.0.1:0"),
                "keep": look(version, "run", DEPOT, "--keep"),
            }

    old, new = both(release, watch)
    assert {"GET /", "GET /network", "GET /nodes"} <= old["watch"].keys() & old["keep"].keys()
    assert lost_keys(old, new) == []
