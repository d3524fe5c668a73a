"""disropt 0.1.9, tuned by a grid search, against untuned peerwatt: one process for each agent."""

import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import peerwatt
from peerwatt.protocol.messaging.graphs import metropolis_weights
from peerwatt.scenarios import loading
from peerwatt.scenarios.importers import generate
from peerwatt.scenarios.results import central

HERE = Path(__file__).parent
ENVIRONMENT = HERE.parent / ".venv" / "disropt"
NEEDS = "numpy==1.23.5 scipy<1.12 cvxpy<1.4 osqp<1 autograd<1.7 cvxopt dill mpi4py mpich"
TARGET, ROUNDS = 1e-4, 60


class Timing(NamedTuple):
    seconds: float  # to the target
    error: float  # the least that it reached
    rounds: int  # to the target
    a_round: float


def install() -> None:
    if not (ENVIRONMENT / "ready").exists():
        pip = [ENVIRONMENT / "bin" / "pip", "install", "-q"]
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
        subprocess.run([*pip, *NEEDS.split()], check=True)
        subprocess.run([*pip, "--no-deps", "disropt==0.1.9"], check=True)
        (ENVIRONMENT / "ready").touch()


def fleet() -> tuple[dict[str, Any], list[dict[str, Any]], list[dict[str, Any]]]:
    document = generate.ev(8, seed=0)
    hours, slots = document["horizon"]["minutes"] / 60, document["horizon"]["slots"]
    common = {
        "linear": [price * hours for price in document["grid"]["price"]],
        "curvature": 0,
        "sign": 1,
    }
    common |= {"low": [0] * slots, "share": [document["grid"]["import_limit"] / 8] * slots}
    agents = [
        common
        | {"high": [car["max_power"]] * slots, "total": car["energy"] / car["efficiency"] / hours}
        for car in document["agent"]
    ]
    settings = [
        {"method": "primal", "M": m, "step": step}
        for m in (0.015, 0.02, 0.03, 0.05, 0.1)
        for step in (30, 60, 100, 150, 250)
    ]
    return document, agents, settings + [{"method": "dual", "step": step} for step in (1e-4, 1e-3)]


def dispatch() -> tuple[dict[str, Any], list[dict[str, Any]], list[dict[str, Any]]]:
    """PYPOWER's 30-bus case. Supply may exceed demand, as disropt couples by inequalities only."""
    from pypower.api import case30

    case, agents, tables = case30(), [], []
    load = float(case["bus"][:, 2].sum()) / len(case["gen"])
    for number, (unit, cost) in enumerate(
        zip(case["gen"].tolist(), case["gencost"].tolist(), strict=True)
    ):
        generator = {
            "model": "generator",
            "max_power": unit[8],
            "cost": {"quadratic": cost[4], "linear": cost[5]},
        }
        tables.append({"id": f"g{number}", "device": [generator, {"model": "load", "power": load}]})
        agents.append(
            {
                "linear": [cost[5]],
                "curvature": 2 * cost[4],
                "low": [0],
                "high": [unit[8]],
                "total": None,
                "sign": -1,
                "share": [-load],
            }
        )
    document = {"format": 1, "unit": "MW", "grid": {"import_limit": 0}, "agent": tables}
    settings = [
        {"method": "primal", "M": m, "step": step}
        for m in (4.0, 5.0, 10.0)
        for step in (1, 3, 5, 10, 20)
    ]
    return (
        document,
        agents,
        settings + [{"method": "dual", "step": step} for step in (0.01, 0.03, 0.1)],
    )


def run_disropt(
    document: dict[str, Any], agents: list[dict[str, Any]], settings: list[dict[str, Any]]
) -> Iterator[Timing]:
    """One for each setting."""
    scenario = loading.from_document(document)
    optimum, names = central.optimum(scenario), list(scenario.owners)
    around = [[names.index(each.id) for each in scenario.neighbours[name]] for name in names]
    weights = np.zeros((len(names), len(names)))
    for row, peers in enumerate(around):
        weights[row, peers] = metropolis_weights(np.array([len(around[k]) for k in peers], float))
        weights[row, row] = 1 - weights[row].sum()
    job = {
        "agents": agents,
        "neighbours": around,
        "weights": weights.tolist(),
        "settings": settings,
    }
    with tempfile.TemporaryDirectory() as folder:
        given, logged = Path(folder, "job.json"), Path(folder, "log.json")
        given.write_text(json.dumps(job))
        launch = [
            ENVIRONMENT / "bin" / "mpiexec",
            "-n",
            str(len(names)),
            ENVIRONMENT / "bin" / "python",
        ]
        subprocess.run(
            [*launch, HERE / "disropt_agent.py", given, logged],
            check=True,
            timeout=1500,
            stdout=subprocess.DEVNULL,
        )
        logs = json.loads(logged.read_text())
    for by_agent in logs:
        times = np.array([[moment for moment, _ in log] for log in by_agent]).max(axis=0)
        x = np.array([[choice for _, choice in log] for log in by_agent])
        cost = sum(
            x[k] @ own["linear"] + own["curvature"] / 2 * (x[k] ** 2).sum(axis=1)
            for k, own in enumerate(agents)
        )
        over = sum(own["sign"] * x[k] - own["share"] for k, own in enumerate(agents)).max(axis=1)
        error = np.maximum(
            np.abs(cost / optimum - 1), over / np.maximum(x.sum(axis=0).max(axis=1), 1e-9)
        )
        # It is stopped the moment that it is close enough, which it could not know by itself.
        first = int((error <= TARGET).argmax())
        seconds = times[first] if error[first] <= TARGET else math.inf
        yield Timing(seconds, error.min(), first + 1, times[-1] / len(times))


PROBLEMS = {"8 cars": fleet, "6 generators": dispatch}


@cache
def tuned(problem: str) -> dict[str, Any]:
    """The setting with which disropt reaches the target in the fewest rounds."""
    install()
    document, agents, settings = PROBLEMS[problem]()
    settings = [each | {"rounds": ROUNDS} for each in settings]
    tried = zip(run_disropt(document, agents, settings), settings, strict=True)
    return min(tried, key=lambda x: (x[0].seconds == math.inf, x[0].rounds, x[0].error))[1]


def compare(problem: str) -> tuple[Timing, Timing]:
    """Theirs and ours. Theirs is the median of five, as the first two after a start are slow."""
    document, agents, _ = PROBLEMS[problem]()
    theirs = sorted(run_disropt(document, agents, [tuned(problem)] * 5))[2]
    ours = peerwatt.run(document, processes=0, verify=True)
    assert ours.converged and ours.reference.error <= TARGET
    return theirs, Timing(
        ours.seconds, ours.reference.error, ours.rounds, ours.seconds / ours.rounds
    )
