"""The commands as real processes, and what signals and disks do to them."""

import copy
import json
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

import needs
import pytest
from fleet import PATIENCE, car, depot, until
from kit import COMMAND, bundled_document, command

from peerwatt.protocol.algorithms import ALGORITHMS
from peerwatt.scenarios.loading import from_document

NUMERICAL = {"numpy", "scipy", "cvxpy", "networkx", "matplotlib"}


def test_deploy_node_and_sigterm_as_a_user_types_them(processes):
    fleet, scenario = processes, processes.folder / "depot.json"
    scenario.write_text(json.dumps(depot()))
    fleet.hosts = {name: fleet.place(name) for name in ("ann", "bob", "cy")}
    hosts = fleet.folder / "machines.txt"
    hosts.write_text("".join("{} {} {} {}\n".format(n, *at) for n, at in fleet.hosts.items()))
    done = command("deploy", scenario, "--out", fleet.out, "--hosts", hosts)
    assert done.returncode == 0 and "3 nodes for lan" in done.stderr
    fleet.start(together=True, options=["--log-json"])
    fleet.reaches_optimum(depot())
    fleet.edit("ann", "timeout = 10", "timeout = 11")
    fleet.running["ann"].send_signal(signal.SIGHUP)
    until(lambda: "only after a restart" in fleet.log("ann"))
    assert fleet.end("ann", signal.SIGTERM) == 0
    lines = [json.loads(line) for line in fleet.log("ann").splitlines()]
    assert {line["agent"] for line in lines if "converged" in line["message"]} == set(fleet.hosts)


def test_status_says_how_each_node_is_and_loads_no_numerical_library(fleet):
    fleet.deploy(depot(), https=True)
    fleet.start("ann", "bob")
    until(lambda: "refused" in fleet.problem("ann", "cy"))
    urls = [f"https://{host}:{port}" for host, _, port in fleet.hosts.values()]
    ca = fleet.out / "_operator" / "ca.pem"
    traced = [sys.executable, "-X", "importtime", *COMMAND[1:], "status", *urls, "--ca", ca]
    done = subprocess.run([*traced, "--timeout", "60"], capture_output=True, text=True)
    ann, _, cy = done.stdout.splitlines()
    assert ann.split()[:2] == ["ann", "connecting"] and "for cy: connection refused" in ann
    assert cy.split() == [urls[2], "unreachable", "connection", "refused"]
    assert done.returncode == 1
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "aiohttp" in loaded and not loaded & NUMERICAL
    assert "--ca names" in command("status", urls[0]).stdout


def test_status_watch_shows_a_change_and_ends_on_a_signal(fleet):
    fleet.deploy(depot())
    fleet.start("ann", "bob")
    watch = [*COMMAND, "status", "--watch", "--json", "{}:{}".format(*fleet.hosts["ann"][::2])]
    with subprocess.Popen(watch, stdout=subprocess.PIPE, bufsize=0) as process:

        def shows(state):
            assert select.select([process.stdout], [], [], PATIENCE)[0]
            (status,) = json.loads(process.stdout.readline()).values()
            return status.get("state") == state

        try:
            until(lambda: shows("connecting"))
            fleet.start("cy")
            until(lambda: shows("converged"))
        finally:
            process.terminate()
    assert process.returncode == 0


@pytest.mark.slow
def test_expected_failures_have_exit_codes_and_no_traceback(fleet):
    fleet.deploy(depot())
    fleet.start("ann")
    (fleet.out / "bob" / "state" / "state.json").write_text("{")
    (fleet.folder / "depot.json").write_text(json.dumps(depot()))
    for arguments, code, message in (
        (["node", fleet.out / "ann"], 1, "cannot listen on 127.0.0.1"),
        (["node", fleet.out / "bob"], 2, "state.json: damaged"),
        (["node", fleet.folder / "depot.json"], 2, "`peerwatt deploy` splits it"),
        (["node", fleet.folder / "absent.toml"], 2, "no such file"),
        (["deploy", "microgrid", "--out", fleet.out, "--target", "k8s"], 2, "unknown target"),
        (["deploy", "microgrid", "--out", fleet.folder / "hosts"], 2, "--out names a folder"),
        (["status", "ftp://localhost"], 2, "not a URL"),
    ):
        done = command(*arguments)
        assert (done.returncode, message in done.stderr) == (code, True), done.stderr
        assert "Traceback" not in done.stderr


def _case_for(algorithm):
    """A small scenario that the method fits, and a change to its first agent's last device."""
    tolerance = 3e-2 if algorithm == "row-stochastic-gradient" else 1e-3  # a slow baseline
    settings = {"algorithm": {"name": algorithm, "tolerance": tolerance, "max_rounds": 200_000}}
    for document, change in (
        (depot(), {"energy": 8}),
        (depot(grid={"objective": "peak"}), {"energy": 8}),
        (bundled_document("four-generators"), {"power": 60}),
    ):
        if algorithm in from_document(document).fitting():
            return document | settings, change
    raise AssertionError(f"no scenario here fits {algorithm}")


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_after_kill_9_a_node_has_its_plan_and_its_changes_and_rejoins(algorithm, processes):
    fleet, (document, change) = processes, _case_for(algorithm)
    fleet.deploy(document)
    victim, *others = fleet.members
    fleet.start(victim)
    fleet.start(*others, together=True)
    before = fleet.reaches_optimum()[victim]
    fleet.change(victim, "/agent", change)
    fleet.end(victim)

    fleet.running[others[0]].send_signal(signal.SIGSTOP)  # so all that it serves is from its disk
    fleet.start(victim)
    code, served = until(lambda: fleet.ask(victim, "GET", "/schedule"))
    assert code == 200 and served["epoch"] >= before["epoch"]
    if not served["interim"] and served["epoch"] == before["epoch"]:
        # A load that has changed shows at once, so only the rest is as it was.
        chosen = [[d for d in each["devices"] if d["model"] != "load"] for each in (served, before)]
        assert chosen[0] == chosen[1] and served["price"] == before["price"]
    assert fleet.get(victim, "/agent")["devices"][-1].items() >= change.items()
    fleet.running[others[0]].send_signal(signal.SIGCONT)

    changed = copy.deepcopy(document)
    first = changed["agent"][0]
    first.get("device", [first])[-1].update(change)
    fleet.reaches_optimum(changed)


@pytest.mark.slow
def test_a_frozen_node_is_planned_around_and_taken_back(processes):
    fleet = processes
    fleet.deploy(depot(network={"timeout": 2}))
    fleet.start()
    fleet.reaches_optimum()
    fleet.running["ann"].send_signal(signal.SIGSTOP)
    epoch = fleet.change("bob", "/agent", {"energy": 5})
    assert fleet.settled(["bob", "cy"], "degraded", epoch)["cy"]["members"] == 2
    assert sum(fleet.get("bob", "/schedule")["power"]) == pytest.approx(5)
    assert "lost ann: silent for 2 s" in fleet.log("bob") + fleet.log("cy")
    fleet.running["ann"].send_signal(signal.SIGCONT)
    fleet.reaches_optimum(depot(agent=[car("ann", 10), car("bob", 5), car("cy", 8)]))


BUSY_MODEL = """
import time
from pathlib import Path

import cvxpy as cp
from peerwatt import Resource

def car(horizon, flag):
    deadline = time.monotonic() + 120
    while Path(flag).exists() and time.monotonic() < deadline:
        Path(flag + ".seen").touch()
        sum(range(100_000))
    power = cp.Variable(horizon.slots)
    return Resource(power, 0, [power >= 0, power <= 7, cp.sum(power) == 10])
"""


@pytest.mark.slow
def test_a_long_solve_blocks_neither_http_nor_heartbeats_nor_sigterm(processes):
    fleet, flag, seen = processes, processes.folder / "busy", processes.folder / "busy.seen"
    (fleet.folder / "busy.py").write_text(BUSY_MODEL)
    ann = {"id": "ann", "model": "busy.py:car", "flag": str(flag)}
    fleet.deploy(depot(agent=[ann, car("bob", 6)], network={"timeout": 3}))
    fleet.start()
    plan = fleet.reaches_optimum()["ann"]

    def make_ann_busy(energy):
        seen.unlink(missing_ok=True)
        flag.touch()
        epoch = fleet.change("bob", "/agent", {"energy": energy})
        until(seen.exists)
        return epoch

    epoch, deadline = make_ann_busy(5), time.monotonic() + 3 * 3
    while time.monotonic() < deadline:
        assert fleet.get("ann", "/schedule") == plan
        status = fleet.status("bob")
        assert (status["epoch"], status["waiting_for"]) == (epoch, ["ann"])
        assert status["neighbours"][0]["connected"]
        time.sleep(0.2)
    flag.unlink()
    fleet.reaches_optimum(depot(agent=[ann, car("bob", 5)]), epoch)
    make_ann_busy(6)
    fleet.running["ann"].terminate()
    assert fleet.running["ann"].wait(5) == 0


@pytest.mark.slow
def test_a_full_disk_is_reported_refuses_changes_and_loses_nothing(processes):
    needs.root()
    fleet = processes
    fleet.deploy(depot(network={"timeout": 2}))
    fleet.start("bob", "cy", together=True)
    state = fleet.out / "ann" / "state"
    script = 'mount -t tmpfs -o size=64k tmpfs "$0" && exec "$@"'
    fleet.command = lambda _: [needs.program("unshare"), "-m", "sh", "-c", script, state, *COMMAND]
    fleet.start("ann")
    plan = fleet.reaches_optimum()["ann"]
    disk = Path(f"/proc/{fleet.running['ann'].pid}/root{state}")
    stored = (disk / "state.json").read_bytes()
    with pytest.raises(OSError, match="No space"):
        (disk / "filler").write_bytes(bytes(2**17))

    code, answer = fleet.ask("ann", "PATCH", "/agent", {"energy": 3})
    assert code == 507 and "No space" in answer["error"]
    epoch = fleet.change("bob", "/grid", {"import_limit": 10}, fleet.token("_operator"))
    fleet.settled(["bob", "cy"], "degraded", epoch)
    status = fleet.status("ann")
    assert status["state"] == "degraded" and "No space" in status["reason"]
    assert "cannot store its state" in fleet.log("ann")
    assert fleet.get("ann", "/schedule") == plan and (disk / "state.json").read_bytes() == stored

    (disk / "filler").unlink()
    fleet.reaches_optimum(depot(grid=depot()["grid"] | {"import_limit": 10}))
