"""Several methods on one scenario, each measured by its true error."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from peerwatt.node.api import execute
from peerwatt.node.commands.summary import number
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.results.stacking import COLOURS
from peerwatt.scenarios.results.verifying import size_of_costs
from peerwatt.scenarios.scenario import Scenario

ERROR_FLOOR = 1e-12  # smaller errors are drawn here, as a log axis has no 0


@dataclass
class Entry:
    row: dict[str, Any]
    errors: dict[int, float]  # by round


def measure(scenario: Scenario, algorithm: str, optimum: float, simulate: bool) -> Entry:
    """The true error is the larger of the objective's error and the violation of a limit."""
    scenario = replace(scenario)
    scenario.adjust(name=algorithm)
    result = execute(scenario, 1, simulate, verify=False)
    error, errors = None, {}
    if result.objective is not None:
        size = size_of_costs(result, optimum)
        error = max(abs(result.objective - optimum) / size, result.violation or 0.0)
        errors = {
            c.round: max(abs(c.objective - optimum) / size, c.violation) for c in result.trace
        }
    figures = {"rounds": result.rounds, "seconds": result.seconds, "bytes": result.bytes_sent}
    return Entry(
        {"algorithm": algorithm, "status": result.status} | figures | {"error": error}, errors
    )


def table(rows: list[dict[str, Any]], optimum: float) -> str:
    lines = [
        f"{'algorithm':<25}{'status':<14}{'rounds':>7}{'seconds':>9}{'bytes':>14}{'true error':>12}"
    ]
    for row in rows:
        error = "none" if row["error"] is None else f"{row['error']:.1e}"
        figures = f"{row['rounds']:>7}{row['seconds']:>9.2f}{row['bytes']:>14,}{error:>12}"
        lines.append(f"{row['algorithm']:<25}{row['status']:<14}{figures}")
    return "\n".join([*lines, f"central optimum: {number(optimum)}"])


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: the plot must be a .png, .svg or .pdf file")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")


def plot(entries: list[Entry], scenario: Scenario, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.8), layout="constrained")
    axes = figure.subplots()
    for index, entry in enumerate(entries):
        errors = [max(error, ERROR_FLOOR) for error in entry.errors.values()]
        # Lines cross here, so dashes tell them apart where the colours are close.
        style = ("-", "--", "-.")[index % 3]
        colour, label = COLOURS[index % len(COLOURS)], entry.row["algorithm"]
        axes.loglog(
            list(entry.errors),
            errors,
            style,
            color=colour,
            label=label,
            marker="o",
            markevery=[-1] * bool(errors),
        )
    axes.axhline(
        scenario.public.algorithm.tolerance, color="grey", linestyle=":", label="tolerance"
    )
    axes.set(xlabel="round", ylabel="true error (objective or limit, relative)")
    axes.set_title(scenario.public.name, parse_math=False)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=120)
