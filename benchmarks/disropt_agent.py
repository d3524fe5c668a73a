"""One agent of a disropt run, started by mpiexec in disropt's own environment.

It reads a problem and a list of settings, tries each, and logs every round's time and choice.
"""

import json
import sys
import time

import numpy as np

np.asscalar = lambda array: array.item()  # disropt 0.1.9 predates its removal

from disropt.agents import Agent  # noqa: E402
from disropt.algorithms import DualSubgradientMethod, PrimalDecomposition  # noqa: E402
from disropt.functions import QuadraticForm, Variable  # noqa: E402
from disropt.problems import ConstraintCoupledProblem  # noqa: E402
from mpi4py import MPI  # noqa: E402


def column(values):
    return np.array(values, float).reshape(-1, 1)


def local_problem(own):
    """min ½ curvature x² + linear·x in a box, with an optional total, and sign × x ≤ share."""
    size = len(own["linear"])
    x = Variable(size)
    cost = column(own["linear"]) @ x
    if own["curvature"]:
        cost = QuadraticForm(x, own["curvature"] / 2 * np.eye(size), column(own["linear"]))
    limits = [x >= column(own["low"]), x <= column(own["high"])]
    if own["total"] is not None:
        limits.append(np.ones((size, 1)) @ x == own["total"])
    coupling = (own["sign"] * np.eye(size)) @ x - column(own["share"])
    return ConstraintCoupledProblem(cost, limits, coupling), size


def attempt(agent, size, setting):
    kind = PrimalDecomposition if setting["method"] == "primal" else DualSubgradientMethod
    algorithm, log = kind(agent, np.zeros((size, 1))), []
    more = {"M": setting["M"]} if setting["method"] == "primal" else {}

    def note(_):
        choice = algorithm.get_result()[0 if setting["method"] == "primal" else 1]
        log.append((time.perf_counter() - began, choice.ravel().tolist()))

    MPI.COMM_WORLD.Barrier()
    began = time.perf_counter()
    algorithm.run(
        setting["rounds"], lambda k: setting["step"] / (k + 1) ** 0.6, callback_iter=note, **more
    )
    return MPI.COMM_WORLD.gather(log)


def main():
    with open(sys.argv[1]) as file:
        job = json.load(file)
    rank = MPI.COMM_WORLD.Get_rank()
    around = job["neighbours"][rank]
    agent = Agent(around, around, in_weights=job["weights"][rank], auto_local=False)
    problem, size = local_problem(job["agents"][rank])
    agent.set_problem(problem)
    logs = [attempt(agent, size, setting) for setting in job["settings"]]
    if rank == 0:
        with open(sys.argv[2], "w") as file:
            json.dump(logs, file)


main()
