"""`peerwatt compare`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from peerwatt.node.commands.run import ScenarioArgument, Simulate, SolverName, Tolerance


def compare(
    source: ScenarioArgument,
    tolerance: Tolerance = None,
    max_rounds: Annotated[int, Option(help="Give each method this many at most.")] = 4000,
    plot: Annotated[
        Path,
        Option("--plot", "-o", help="Where the plot goes: .png, .svg or .pdf.", metavar="FILE"),
    ] = Path("compare.png"),
    as_json: Annotated[bool, Option("--json", help="Print the table as JSON.")] = False,
    simulate: Simulate = False,
    solver: SolverName = None,
) -> None:
    """Run every algorithm that fits one scenario, and measure each against a central solve."""
    from peerwatt.node.commands import comparison
    from peerwatt.node.local.prices import fetch_prices
    from peerwatt.scenarios import loading
    from peerwatt.scenarios.results import central

    comparison.check_plot_path(plot)
    scenario = loading.load(source)
    fetch_prices(scenario)
    scenario.adjust(tolerance=tolerance, max_rounds=max_rounds, solver=solver)
    optimum = central.optimum(scenario)
    if optimum is None:
        print(f"{source} is infeasible; `peerwatt run` says why", file=sys.stderr)
        raise typer.Exit(3)
    entries = []
    for name in scenario.fitting():
        print(f"running {name}", file=sys.stderr, flush=True)
        entries.append(comparison.measure(scenario, name, optimum, simulate))
    rows = [entry.row for entry in entries]
    print(
        json.dumps({"optimum": optimum, "methods": rows})
        if as_json
        else comparison.table(rows, optimum)
    )
    comparison.plot(entries, scenario, plot)
    print(f"wrote {plot}", file=sys.stderr)
