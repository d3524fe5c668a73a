"""Every speed figure of docs/performance.md, each a ratio of two things measured in this run.

python benchmarks/run.py [SECTION …]

The sections are round, disropt, scale, simulator, hops, switches, slots, start, idle and central.
"""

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
Rows = Iterator[tuple[str, str, str]]  # what, the ratio, and the figures behind it


def median(measure: Callable[[], float], times: int = 5) -> float:
    return statistics.median(measure() for _ in range(times))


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
    edges = loading.load("ev-fleet").graph.edges
    pairs = [
        (floor.seconds_per_agent_round(edges, 24), per_agent_round("ev-fleet")) for _ in range(15)
    ]
    least, ours = map(statistics.median, zip(*pairs, strict=True))
    yield (
        "a round of 50 cars over the floor",
        f"{ours / least:.1f}",
        f"{ours * 1e6:.0f} µs an agent, {least * 1e6:.0f} µs",
    )
    slow = per_agent_round("ev-fleet", solver="cvxpy")
    yield (
        "cvxpy solving each step over ours",
        f"{slow / ours:.1f}",
        f"{slow * 1e6:.0f} µs, {ours * 1e6:.0f} µs",
    )


def disropt() -> Rows:
    for problem in ("fleet", "dispatch"):
        found = versus_disropt.compare(problem)
        theirs, ours = found["theirs"], found["ours"]
        figures = f"{theirs['round'] * 1e3:.1f} ms, {ours['round'] * 1e3:.2f} ms"
        yield (
            f"disropt over ours, {problem}: a round",
            f"{theirs['round'] / ours['round']:.1f}",
            figures,
        )
        figures = ", ".join(f"{x['seconds']:.3f} s in {x['rounds']} rounds" for x in (theirs, ours))
        yield (
            f"disropt over ours, {problem}: to 1e-4",
            f"{theirs['seconds'] / ours['seconds']:.1f}",
            f"{figures}; {found['setting']}",
        )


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
    for label, options in (
        ("as the launcher spreads them", []),
        ("in one process", ["--processes", 1]),
    ):
        small, large = (
            sorted(
                (watched("run", fleet_file(cars), *options) for _ in range(3)),
                key=lambda run: run[0]["seconds"],
            )[1]
            for cars in (100, 1000)
        )
        many, few = large[0]["seconds"], small[0]["seconds"]
        figures = (
            f"{many:.2f} s in {large[0]['rounds']} rounds, {few:.2f} s in {small[0]['rounds']}"
        )
        yield f"1,000 cars over 100, {label}: time", f"{many / few:.1f}", figures
        yield (
            "the same: memory",
            f"{large[2] / small[2]:.1f}",
            f"{large[2] / 1e6:.0f} MB, {small[2] / 1e6:.0f} MB",
        )


def simulator() -> Rows:
    small, large = (watched("run", fleet_file(cars), "--simulate") for cars in (100, 10_000))
    many, few = large[0]["rounds"], small[0]["rounds"]
    sent = large[0]["bytes_sent"] / 10_000
    figures = f"{many} rounds, {few}; {large[1]:.0f} s, {large[2] / 1e6:.0f} MB, {sent:.0f} B each"
    figures += f"; {large[0]['hops']} hops"
    yield "10,000 cars over 100, simulated: rounds", f"{many / few:.1f}", figures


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
        yield f"hops over rounds, {what}", f"{delays / rounds:.1f}", f"{delays:.0f}, {rounds:.0f}"


def switches() -> Rows:
    def seconds(cars: int, least: float) -> float:
        fleet = generate.ev(cars, seed=0)
        for table in fleet["agent"]:
            table["min_power"] = least
        gc.collect()
        result = peerwatt.run(fleet)
        assert result.agreed
        return result.seconds

    plain, switched = (median(lambda least=least: seconds(50, least), 3) for least in (0, 1.38))
    large = seconds(500, 1.38)
    for what, over, under in (
        ("50 cars with `min_power` over without", switched, plain),
        ("500 cars with `min_power` over 50", large, switched),
    ):
        yield what, f"{over / under:.1f}", f"{over:.2f} s, {under:.2f} s"


def slots() -> Rows:
    for kind in ("ev", "grid"):
        cost = {
            n: median(
                lambda n=n, kind=kind: per_agent_round(generate.GENERATORS[kind](20, 0, n)),
                3 if n < 288 else 1,
            )
            for n in (24, 96, 288)
        }
        for count in (96, 288):
            figures = f"{cost[count] * 1e6:.0f} µs, {cost[24] * 1e6:.0f} µs"
            yield (
                f"a round of {count} slots over 24, {kind}",
                f"{cost[count] / cost[24]:.1f}",
                figures,
            )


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

    path = fleet_file(1000)
    bare, ours = (
        median(lambda: timed("-c", "import cvxpy")),
        median(lambda: timed("-c", FIRST_ROUND, "run", path)),
    )
    yield (
        "command to first round, 1,000 cars, over `import cvxpy`",
        f"{ours / bare:.1f}",
        f"{ours:.2f} s, {bare:.2f} s",
    )
    asked = median(lambda: timed("-m", "peerwatt", "--help"))
    yield (
        "`peerwatt --help` over `import cvxpy`",
        f"{asked / bare:.2f}",
        f"{asked:.2f} s, {bare:.2f} s",
    )


def idle() -> Rows:
    folder = Path(FOLDER.name, "deployed")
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
        time.sleep(30)
        busy = (sum(sum(node.cpu_times()[:2]) for node in nodes) - before) / 30 / len(nodes)
        memory = nodes[0].memory_full_info()
    finally:
        for node in nodes:
            node.terminate()
            node.wait()
    figures = f"{memory.rss / 1e6:.0f} MB resident, {memory.uss / 1e6:.0f} MB of it its own"
    yield "a waiting node's CPU over one core", f"{busy:.4f}", figures


def against_central() -> Rows:
    for cars in (50, 1000):
        scenario = loading.from_document(generate.ev(cars, seed=0))
        problem = central.central_problem(scenario)
        problem.solve(cp.HIGHS)
        with Launch(scenario) as launch:
            result = launch.result()
        assert abs(result.objective / problem.value - 1) <= 1e-4
        highs = problem.solver_stats.solve_time
        yield (
            f"ours over one HiGHS solve, {cars:,} cars",
            f"{result.seconds / highs:.0f}",
            f"{result.seconds:.2f} s, {highs:.3f} s",
        )


SECTIONS = {
    "round": a_round,
    "disropt": disropt,
    "scale": scale,
    "simulator": simulator,
    "hops": hops,
    "switches": switches,
    "slots": slots,
    "start": start,
    "idle": idle,
    "central": against_central,
}

if __name__ == "__main__":
    gc.set_threshold(50_000)  # as the command does
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| what | ratio | measured |\n| --- | --- | --- |")
    for section in sys.argv[1:] or SECTIONS:
        for row in SECTIONS[section]():
            print(f"| {' | '.join(row)} |", flush=True)
