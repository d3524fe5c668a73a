"""`peerwatt run` and its neighbours, as real processes."""

import csv
import json
import os
import resource
import signal
import subprocess
import sys
import time

import psutil
import pytest
from kit import COMMAND, bundled_document, car, command, document, simulated
from promise import assert_keeps_promise


@pytest.mark.parametrize("name", ["microgrid", "ev-fleet"])
@pytest.mark.parametrize("processes", [1, 2, 0])
def test_tcp_gives_the_optimum_and_the_simulators_very_iterates(name, processes):
    done = command("run", name, "--verify", "--json", "--processes", processes)
    assert done.returncode == 0, done.stderr
    result, expected = json.loads(done.stdout), simulated(name)
    assert result["reference"]["error"] <= 1e-4
    assert (result["agents"], result["trace"]) == (expected["agents"], expected["trace"])
    if processes == 1:
        assert_keeps_promise(bundled_document(name), result)


def test_with_no_arguments_it_sums_up_the_microgrid(tmp_path):
    done = command("run", "--out", tmp_path / "run")
    shown = {line[:11].strip(): line[11:] for line in done.stdout.splitlines()}
    assert shown["status"].startswith("converged after")
    assert "of a limit of 22 kW, which binds" in shown["peak"]
    assert "█" in shown["total draw"]
    result = json.loads((tmp_path / "run" / "result.json").read_text())
    assert float(shown["cost"]) == pytest.approx(result["objective"], rel=1e-5)
    rows = list(csv.DictReader((tmp_path / "run" / "schedule.csv").open()))
    assert [float(row["van"]) for row in rows] == result["agents"]["van"]["power"]


@pytest.mark.parametrize(
    ("agents", "options", "code", "words"),
    [
        ({"alone": car(5)}, [], 0, "converged"),
        ({"a": car(26, shortfall_cost=9)}, [], 0, "kWh undelivered to 1 of the cars"),
        ({"a": car(20), "b": car(20)}, ["--verify"], 3, "grid.import_limit is too low"),
        ({"a": car(99), "b": car(1)}, ["--processes", 0], 3, "agent a: cannot receive"),
        (
            {"a": car(9), "b": car(7), "c": car(5)},
            ["--max-rounds", 3],
            4,
            "after 3 rounds the best plan",
        ),
        ({"a": car(9)}, ["--tolerance", 2], 2, "tolerance"),
        ({"a": car(9)}, ["--faults", "all"], 2, "--faults needs --simulate"),
        (
            {"a": car(9), "b": car(7)},
            ["--simulate", "--faults", "all", "--seed", 5],
            0,
            "simulated fault: at",
        ),
    ],
)
def test_exit_codes(tmp_path, agents, options, code, words):
    (tmp_path / "s.json").write_text(
        json.dumps(document(agents, grid={"price": [3, 1, 2, 4], "import_limit": 6}))
    )
    done = command("run", tmp_path / "s.json", *options)
    assert done.returncode == code
    assert words in done.stdout + done.stderr
    assert "Traceback" not in done.stderr


def test_a_terminal_without_unicode_still_gets_the_summary():
    done = command("run", "--simulate", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, "total draw" in done.stdout) == (0, True)


def test_a_run_is_saved_though_nobody_reads_its_summary(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as closed:
        words = ["run", "four-generators", "--simulate", "--out", tmp_path]
        subprocess.run([*COMMAND, *words], stdout=closed, timeout=280)
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "converged"


def test_verify_exits_1_when_the_central_solve_disagrees():
    script = "from peerwatt.scenarios.results import central\n"
    script += "central.search = lambda _: central.Central.exactly(40.0)\n"
    script += "import peerwatt.__main__"
    done = subprocess.run(
        [sys.executable, "-c", script, "run", "--verify"], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "disagrees" in done.stderr


@pytest.fixture
def endless_run():
    started = []

    def start(processes):
        slow = f"thermostats --tolerance 1e-9 --max-rounds 200000 --processes {processes}".split()
        run = psutil.Popen([*COMMAND, "run", *slow], stderr=subprocess.PIPE, text=True)
        started.append(run)
        assert any(line.startswith("round") for line in run.stderr)
        started.extend(workers := run.children())
        return run, workers

    yield start
    for process in started:
        if process.is_running():
            process.kill()
    started[0].stderr.close()


def assert_gone(workers):
    deadline = time.monotonic() + 20
    while any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers):
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("processes", [1, 3])
def test_ctrl_c_leaves_no_process_behind(endless_run, processes):
    run, workers = endless_run(processes)
    for process in (run, *workers):  # as a terminal does
        process.send_signal(signal.SIGINT)
    said = run.stderr.read()
    assert run.wait() == 130
    assert "interrupted" in said
    assert "Traceback" not in said
    assert_gone(workers)


def test_a_worker_that_dies_is_named_and_takes_the_rest_along(endless_run):
    run, workers = endless_run(3)
    workers[1].kill()
    said = run.stderr.read()
    assert run.wait() == 1
    assert "error: the worker of room-" in said
    assert "was killed by SIGKILL" in said
    assert_gone(workers)


def test_workers_end_when_the_launcher_is_killed(endless_run):
    run, workers = endless_run(3)
    run.kill()
    assert len(workers) == 3
    assert_gone(workers)


@pytest.mark.slow
def test_a_low_limit_on_open_files_is_worked_around_or_explained():
    def limited():
        resource.setrlimit(resource.RLIMIT_NOFILE, (220, 220))

    assert command("run", "ev-fleet", preexec_fn=limited).returncode == 0
    done = command("run", "ev-fleet", "--processes", 1, preexec_fn=limited)
    assert done.returncode == 1
    assert "ulimit -n" in done.stderr


def test_a_result_larger_than_a_pipes_buffer_arrives(tmp_path):
    loads = {name: {"model": "load", "power": 1} for name in "ab"}
    (tmp_path / "s.json").write_text(json.dumps(document(loads, slots=10_000)))
    result = json.loads(command("run", tmp_path / "s.json", "--json").stdout)
    assert result["agents"]["b"]["power"] == [1] * 10_000


def test_generate_writes_what_run_reads(tmp_path):
    options = ["--agents", 4, "--seed", 2, "--shape", "star"]
    for name in ("a.toml", "b.toml"):
        assert command("generate", "grid", *options, "-o", tmp_path / name).returncode == 0
    assert (tmp_path / "a.toml").read_text() == (tmp_path / "b.toml").read_text()
    assert command("run", tmp_path / "a.toml", "--verify").returncode == 0


def test_list_names_everything():
    shown = command("list").stdout
    assert all(
        name in shown
        for name in ("microgrid", "ev-fleet", "thermostat", "shortfall_cost", "ddpm", "push-pull")
    )


@pytest.mark.slow
def test_compare_runs_every_method_that_fits(tmp_path):
    done = command("compare", "four-generators", "--tolerance", 1e-2, "--json", cwd=tmp_path)
    methods = {row["algorithm"]: row for row in json.loads(done.stdout)["methods"]}
    assert set(methods) == {
        "tree-admm",
        "push-sum-gda",
        "push-pull",
        "improved-push-sum",
        "row-stochastic-gradient",
    }
    assert all(
        row["status"] == "converged" and row["error"] <= 1e-2 and row["bytes"] > 0
        for row in methods.values()
    )
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"]])
def test_help_loads_no_numerical_library(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments],
        capture_output=True,
        text=True,
    )
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "cvxpy", "networkx", "matplotlib", "asyncio"}


def test_generate_refuses_more_agents_than_its_limit(tmp_path):
    done = command("generate", "ev", "--agents", 10**8, "-o", tmp_path / "huge.toml")
    assert done.returncode == 2 and "100000" in done.stderr and not any(tmp_path.iterdir())
