"""Running a scenario or a general problem from Python."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from peerwatt.node.local.launcher import Launch
from peerwatt.node.local.prices import fetch_prices
from peerwatt.scenarios import loading, simulation
from peerwatt.scenarios.files.checking import convert, within
from peerwatt.scenarios.generic.forms import Problem
from peerwatt.scenarios.generic.general import GeneralOwner
from peerwatt.scenarios.results import verifying
from peerwatt.scenarios.results.baseline import acting_alone
from peerwatt.scenarios.results.result import Result
from peerwatt.scenarios.scenario import Scenario
from peerwatt.scenarios.schema import Network

Edges = Sequence[tuple[str, str]]


def run(
    scenario: str | os.PathLike[str] | dict[str, Any] = "microgrid",
    *,
    algorithm: str | None = None,
    tolerance: float | None = None,
    max_rounds: int | None = None,
    processes: int = 1,
    simulate: bool = False,
    verify: bool = False,
    **settings: float | str,
) -> Result:
    """Run a scenario: a file, a bundled name, or a dict with a file's keys.

    `settings` are further keys of `[algorithm]`. Bad input raises `InputError`; a problem that is
    infeasible or does not converge is reported in the result's `status`. The agents run in an event
    loop of their own, so the call works inside another.
    """
    loaded = (
        loading.from_document(scenario) if isinstance(scenario, dict) else loading.load(scenario)
    )
    loaded.adjust(name=algorithm, tolerance=tolerance, max_rounds=max_rounds, **settings)
    fetch_prices(loaded)
    result = execute(loaded, processes, simulate, verify)
    acting_alone(loaded, result)
    return result


def solve(
    problem: Problem,
    *,
    algorithm: str | None = None,
    tolerance: float | None = None,
    max_rounds: int | None = None,
    shape: str | None = None,
    links: Edges | None = None,
    directed: bool = False,
    phases: Sequence[Edges] | None = None,
    processes: int = 1,
    simulate: bool = False,
    verify: bool = False,
    **settings: float | str,
) -> Result:
    """Solve a `Coupled`, `MinMax` or `Consensus` problem, and set its variables' `value`.

    `shape`, `links`, `directed` and `phases` are the keys of `[network]`; the rest is as for `run`.
    """
    with within("network"):
        network = convert(
            {"shape": shape, "links": links, "directed": directed, "phases": phases}, Network
        )
    scenario = loading.from_problem(problem, network)
    scenario.adjust(name=algorithm, tolerance=tolerance, max_rounds=max_rounds, **settings)
    result = execute(scenario, processes, simulate, verify)
    for name, owner in scenario.owners.items():
        assert isinstance(owner, GeneralOwner)
        values = (
            result.agents[name].values
            if name in result.agents and result.status != "infeasible"
            else {}
        )
        for variable in owner.variables:
            value = values.get(variable.name())
            variable.save_value(None if value is None else np.array(value))
    return result


def execute(scenario: Scenario, processes: int | None, simulate: bool, verify: bool) -> Result:
    if simulate:
        result = simulation.simulate(scenario)
    else:
        with Launch(scenario, processes) as launch:
            result = launch.result()
    if verify:
        verifying.verify(result, scenario)
    return result
