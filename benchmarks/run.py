"""Every speed figure of docs/performance.md, each a ratio of two things measured side by side.

python benchmarks/run.py [SECTION …]

`SECTIONS` has their names. Each is run several times, for the median ratio and its range.
"""

import compileall
import gc
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import cvxpy as cp
import floor
import psutil
import versus_disropt

import peerwatt
from peerwatt.node.local.launcher import Launch
from peerwatt.protocol.simulation.simulator import Simulator
from peerwatt.scenarios import loading
from peerwatt.scenarios.energy import changes
from peerwatt.scenarios.files.writer import write_scenario
from peerwatt.scenarios.importers import generate
from peerwatt.scenarios.results import central

COMMAND = [sys.executable, "-m", "peerwatt"]
FOLDER = tempfile.TemporaryDirectory()
UNITS = {"µs": 1e-6, "ms": 1e-3, "s": 1, "MB": 1e6, "": 1}
IDLE_SECONDS = 20


class Ratio(NamedTuple):
    what: str
    over: float
    under: float
    unit: str
    remark: str = ""


Rows = Iterator[Ratio]


def per_agent_round(scenario: object, **options: object) -> float:
    gc.collect()  # the last run's garbage is not this one's
    result = peerwatt.run(scenario, **options)
    assert result.converged
    return result.seconds / result.rounds / len(result.agents)


def fleet_file(cars: int) -> Path:
    path = Path(FOLDER.name, f"{cars}.toml")
    write_scenario(generate.ev(cars, seed=0), path)
    return path


def a_round() -> Rows:
    least = floor.seconds_per_agent_round(loading.load("ev-fleet").graph.edges, 24)
    yield Ratio("a round of 50 cars over the floor", per_agent_round("ev-fleet"), least, "µs")


def through_cvxpy() -> Rows:
    slow, ours = per_agent_round("ev-fleet", solver="cvxpy"), per_agent_round("ev-fleet")
    yield Ratio("a round with `--solver cvxpy` over ours", slow, ours, "µs")


def disropt() -> Rows:
    for problem in versus_disropt.PROBLEMS:
        theirs, ours = versus_disropt.compare(problem)
        what = f"disropt over ours, {problem}"
        yield Ratio(f"{what}: a round", theirs.a_round, ours.a_round, "ms")
        remark = f"{theirs.rounds} and {ours.rounds} rounds; {versus_disropt.tuned(problem)}"
        yield Ratio(f"{what}: to 1e-4", theirs.seconds, ours.seconds, "ms", remark)


def watched(*arguments: object) -> tuple[dict, float, int]:
    """A command's result, its whole time, and the peak memory of all its processes together."""
    with tempfile.TemporaryFile() as output:
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(
            [*COMMAND, *map(str, arguments), "--json"], stdout=output, stderr=subprocess.DEVNULL
        )
        while process.poll() is None:
            try:
                peak = max(
                    peak, sum(p.memory_full_info().pss for p in (process, *process.children()))
                )
            except psutil.Error:
                continue
            time.sleep(0.25)
        seconds = time.perf_counter() - began
        output.seek(0)
        result = json.load(output)
    assert result["status"] == "converged"
    return result, seconds, peak


def scale() -> Rows:
    few, _, small = watched("run", fleet_file(100))
    for label, options in (
        ("in one process", ["--processes", 1]),
        ("as `run` spreads them", []),
    ):
        many, _, large = watched("run", fleet_file(1000), *options)
        what = f"1,000 cars over 100, {label}"
        rounds = f"{many['rounds']} and {few['rounds']} rounds"
        yield Ratio(f"{what}: time", many["seconds"], few["seconds"], "s", rounds)
        yield Ratio(f"{what}: memory", large, small, "MB")


def simulator() -> Rows:
    few, *_ = watched("run", fleet_file(100), "--simulate")
    many, seconds, memory = watched("run", fleet_file(10_000), "--simulate")
    remark = f"{seconds:.0f} s, {memory / 1e6:.0f} MB, {many['hops']} hops, "
    remark += f"{many['bytes_sent'] / 10_000:.0f} B an agent"
    yield Ratio("10,000 simulated cars over 100: rounds", many["rounds"], few["rounds"], "", remark)


def hops() -> Rows:
    """One-way delays to a committed plan, over those of the rounds alone."""
    scenario = loading.load("ev-fleet")
    network = Simulator(list(scenario.owners), scenario.spawn, exact=True)
    agents = list(network.agents.values())

    def timed() -> tuple[float, int]:
        began = network.now
        network.settle()
        return (network.finished_at - began) / network.delay, agents[0].progress.round

    cold, warm = timed(), []
    for number, agent in enumerate(agents):
        energy = agent.ledger.own["devices"][0]["energy"]
        keys = {"depart": 6} if number % 2 else {"energy": 1.2 * energy}
        agent.amend(changes.change_device(agent.owner, agent.current(network.now), keys))
        network.pump(agent)
        warm.append(timed())
    large = peerwatt.run(generate.ev(500, seed=0), simulate=True)
    for what, (delays, rounds) in (
        ("50 cars, cold", cold),
        (
            "50 cars, after one car's change, median",
            map(statistics.median, zip(*warm, strict=True)),
        ),
        ("the same, worst", max(warm)),
        ("500 cars, cold", (large.hops, large.rounds)),
    ):
        yield Ratio(f"hops over rounds, {what}", delays, rounds, "")


def switches() -> Rows:
    def seconds(cars: int, least: float) -> float:
        fleet = generate.ev(cars, seed=0)
        for table in fleet["agent"]:
            table["min_power"] = least
        gc.collect()
        result = peerwatt.run(fleet)
        assert result.agreed
        return result.seconds

    switched = seconds(50, 1.38)
    yield Ratio("50 cars with `min_power` over without", switched, seconds(50, 0), "s")
    yield Ratio("500 cars with `min_power` over 50", seconds(500, 1.38), switched, "s")


def slots() -> Rows:
    for kind in ("ev", "grid"):
        cost = {n: per_agent_round(generate.GENERATORS[kind](20, 0, n)) for n in (24, 96, 288)}
        for count in (96, 288):
            yield Ratio(f"a round of {count} slots over 24, {kind}", cost[count], cost[24], "µs")


FIRST_ROUND = """
import os
from peerwatt.node import cli
from peerwatt.node.local import launcher
def stop(self, watch):
    next(self._one_from_each(type(None), lambda progress: progress.round and os._exit(0)))
launcher.Launch.result = stop
cli.main()
"""


def start() -> Rows:
    def timed(*words: object) -> float:
        began = time.perf_counter()
        subprocess.Popen(
            [sys.executable, *map(str, words)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ).wait()
        seconds = time.perf_counter() - began
        time.sleep(1)  # its workers notice that it has gone
        return seconds

    bare, ours = timed("-c", "import cvxpy"), timed("-c", FIRST_ROUND, "run", fleet_file(1000))
    yield Ratio("command to first round, 1,000 cars, over `import cvxpy`", ours, bare, "s")
    asked = timed("-m", "peerwatt", "--help")
    yield Ratio("`peerwatt --help` over `import cvxpy`", asked, bare, "s")


def idle() -> Rows:
    folder = Path(tempfile.mkdtemp(dir=FOLDER.name), "deployed")
    hosts = Path(FOLDER.name, "hosts")
    names = list(loading.load("microgrid").owners)
    hosts.write_text(
        "".join(f"{name} 127.0.0.1 {27400 + k} {28400 + k}\n" for k, name in enumerate(names))
    )
    subprocess.run(
        [*COMMAND, "deploy", "microgrid", "--hosts", hosts, "--out", folder],
        check=True,
        capture_output=True,
    )
    nodes = [
        psutil.Popen([*COMMAND, "node", folder / name], stderr=subprocess.DEVNULL) for name in names
    ]
    try:
        status = [*COMMAND, "status", "http://127.0.0.1:28400"]
        for _ in range(60):
            if b"converged" in subprocess.run(status, capture_output=True).stdout:
                break
            time.sleep(1)
        time.sleep(2)
        before = sum(sum(node.cpu_times()[:2]) for node in nodes)
        time.sleep(IDLE_SECONDS)
        busy = (sum(sum(node.cpu_times()[:2]) for node in nodes) - before) / len(nodes)
        memory = nodes[0].memory_full_info()
    finally:
        for node in nodes:
            node.terminate()
            node.wait()
    held = f"{memory.rss / 1e6:.0f} MB resident, {memory.uss / 1e6:.0f} MB of it its own"
    yield Ratio("a waiting node's CPU over one core", busy, IDLE_SECONDS, "s", held)


def against_central() -> Rows:
    for cars in (50, 1000):
        scenario = loading.from_document(generate.ev(cars, seed=0))
        problem = central.central_problem(scenario)
        problem.solve(cp.HIGHS)
        with Launch(scenario) as launch:
            result = launch.result()
        assert abs(result.objective / problem.value - 1) <= 1e-4
        highs = problem.solver_stats.solve_time
        yield Ratio(f"ours over one HiGHS solve, {cars:,} cars", result.seconds, highs, "s")


# With how often each is run. Rounds and hops are the same every time.
SECTIONS: dict[str, tuple[Callable[[], Rows], int]] = {
    "round": (a_round, 15),
    "cvxpy": (through_cvxpy, 3),
    "disropt": (disropt, 5),
    "scale": (scale, 3),
    "simulator": (simulator, 1),
    "hops": (hops, 1),
    "switches": (switches, 3),
    "slots": (slots, 3),
    "start": (start, 5),
    "idle": (idle, 3),
    "central": (against_central, 3),
}


def rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,g}"


def table_row(runs: tuple[Ratio, ...]) -> str:
    """The measurements are those of the run with the median ratio."""
    runs = tuple(sorted(runs, key=lambda run: run.over / run.under))
    what, over, under, unit, remark = middle = runs[len(runs) // 2]
    median, least, most = (rounded(x.over / x.under, 2) for x in (middle, runs[0], runs[-1]))
    spread = f"{least} to {most} in {len(runs)}" if len(runs) > 1 else ""
    measured = ", ".join(f"{rounded(x / UNITS[unit], 3)} {unit}".strip() for x in (over, under))
    return f"| {what} | {median} | {spread} | {'; '.join(filter(None, [measured, remark]))} |"


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"no section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    gc.set_threshold(50_000)  # as the command does
    for floor_name in ("node", "protocol", "scenarios"):  # as an install does
        compileall.compile_dir(Path(__file__).parent.parent / floor_name, quiet=1)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| what | ratio | range | measured |\n| --- | --- | --- | --- |")
    for section, times in map(SECTIONS.get, sys.argv[1:] or SECTIONS):
        for runs in zip(*(list(section()) for _ in range(times)), strict=True):
            print(table_row(runs), flush=True)
