"""disropt 0.1.9, tuned by a grid search, against untuned peerwatt: one process for each agent."""

import json
import math
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
) -> Iterator[tuple[float, float, int, float, dict[str, Any]]]:
    """For each setting: seconds to the target, the least error, rounds, seconds a round."""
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
    for setting, by_agent in zip(settings, logs, strict=True):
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
        yield seconds, error.min(), first + 1, times[-1] / len(times), setting


def compare(problem: str) -> dict[str, Any]:
    install()
    document, agents, settings = {"fleet": fleet, "dispatch": dispatch}[problem]()
    searched = run_disropt(document, agents, [each | {"rounds": ROUNDS} for each in settings])
    best = min(searched, key=lambda found: (found[0] == math.inf, found[2], found[1]))[4]
    theirs = sorted(run_disropt(document, agents, [best] * 5), key=lambda found: found[:2])[2]
    ours = [peerwatt.run(document, processes=0, verify=True) for _ in range(5)]
    assert all(run.converged and run.reference.error <= TARGET for run in ours)
    seconds = statistics.median(run.seconds for run in ours)
    return {
        "setting": best,
        "theirs": {
            "seconds": theirs[0],
            "error": theirs[1],
            "rounds": theirs[2],
            "round": theirs[3],
        },
        "ours": {"seconds": seconds, "rounds": ours[0].rounds, "round": seconds / ours[0].rounds},
    }
