"""A run as a person reads it in a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console

from peerwatt.node.web import findings
from peerwatt.node.web.wording import money
from peerwatt.protocol.errors import first_few
from peerwatt.protocol.progress import Progress
from peerwatt.scenarios.results.result import Result

BARS = "▁▂▃▄▅▆▇█"
SPARK_WIDTH = 60
MAX_BILLS, FIRST_BILLS = 12, 3  # with more agents, only the largest few are printed
NOISE = 1e-4  # a value below this fraction of the largest is shown as 0


@contextmanager
def live_progress(title: str) -> Iterator[Callable[[Progress], None]]:
    """On a terminal, one line that updates; elsewhere, a line every two seconds."""
    console, last = Console(stderr=True, markup=False, highlight=False), time.monotonic()
    print(title, file=sys.stderr, flush=True)

    def watch(progress: Progress) -> None:
        nonlocal last
        if time.monotonic() - last >= (0.1 if console.is_terminal else 2):
            last, line = time.monotonic(), "connecting and compiling"
            if progress.state != "connecting":
                line = f"round {progress.round}"
            if check := progress.latest:
                line += f"  gap {_small(check.gap)}  violation {_small(check.violation)}"
            print(
                f"\r\x1b[K{line}" if console.is_terminal else line,
                end="" if console.is_terminal else "\n",
                file=sys.stderr,
                flush=True,
            )

    try:
        yield watch
    finally:
        if console.is_terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def summary(result: Result) -> str:
    rounds = f"{result.rounds} rounds of {result.algorithm}, {result.seconds:.2f} s"
    rows = [("status", f"{result.status} after {rounds}")]
    if result.reason:
        rows.append(("reason", result.reason))
    if result.best_effort:
        rows += [("plan", "the best effort, which gives up targets to keep the limits")]
        rows += _energy_rows(result)
    if result.objective is not None and result.status != "infeasible":
        if not (result.grid and result.grid.objective == "peak"):
            rows.append(("cost" if result.horizon else "objective", number(result.objective)))
        rows += _energy_rows(result) if result.horizon else []
        violation = result.violation and round(result.violation, 12)  # the rest is rounding
        figures = f"{_small(result.gap)}, violation {_small(violation)}"
        rows.append(("gap", f"{figures} (tolerance {result.tolerance:g})"))
        if result.estimated and result.agreed:
            rows.append(("", "the gap includes an estimate of what that violation is worth"))
        if result.status == "feasible":
            rows.append(("", "the limits hold; with on/off decisions, no smaller gap is proved"))
    if reference := result.reference:
        none = "no plan" if reference.unfinished else "infeasible"
        found = none if reference.objective is None else number(reference.objective)
        found += " when its search ended" * reference.unfinished
        error = "" if reference.error is None else f", error {_small(reference.error)}"
        rows.append(("central", found + error + ("" if reference.agrees else ": IT DISAGREES")))
    rows += _bill_rows(result)
    return "\n".join(f"{label:<11}{text}" for label, text in rows)


def _bill_rows(result: Result) -> list[tuple[str, str]]:
    bills = {name: agent.bill or 0.0 for name, agent in result.agents.items()}
    if not (any(bills.values()) and (result.agreed or result.best_effort)):
        return []
    size, total = max(map(abs, bills.values())), sum(bills.values())
    largest = sorted(bills, key=lambda name: -abs(bills[name]))
    shown = list(bills) if len(bills) <= MAX_BILLS else largest[:FIRST_BILLS]
    cells = []
    for name in shown:
        alone = result.agents[name].bill_alone
        cells.append((name, money(bills[name], size), "–" if alone is None else money(alone, size)))
    a, b, c = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = [f"{name:<{a}}  {bill:>{b}}  alone {alone:>{c}}" for name, bill, alone in cells]
    if more := len(bills) - len(shown):
        lines.append(f"and {more} smaller ones, which --json and --out have")
    return [("grid bill", money(total, size)), *(("", line) for line in lines)]


def _energy_rows(result: Result) -> list[tuple[str, str]]:
    total, unit, grid = result.total, result.unit, result.grid
    if grid is None or grid.island:
        # An island's net total is always 0, so show its demand instead.
        total = findings.demand(result).tolist()
        rows = [("peak", f"{number(max(total))} {unit} of demand, all met by own supply")]
    else:
        slot = max(range(len(total)), key=total.__getitem__)
        against = "" if grid.fuse else ", no limit"
        if limit := grid.import_limit:
            binding = len(findings.import_limit_binds(result))
            against = f" of a limit of {limit[slot]:g} {unit}"
            against += f", which binds in {binding} of {len(total)} slots"
        rows = [("peak", f"{total[slot]:.5g} {unit}{against}")]
        if grid.demand_charge:
            above = _tidy(max(total[slot] - grid.paid_peak, 0), total)
            charge = money(grid.demand_charge * above)
            rows.append(("demand", f"{above:.5g} {unit} above the paid peak, which costs {charge}"))
    fuses = [(f" in {name}", each.fuse) for name, each in result.circuits.items()]
    for place, fuse in [("", grid.fuse if grid else None), *fuses]:
        if fuse:
            highest = ", ".join(f"{max(map(abs, phase)):.1f}" for phase in fuse.currents)
            rows.append(("phases", f"at most {highest} A of {fuse.amps:g} A{place}"))
    if len(total) > 1:
        rows.append(
            (
                "total draw",
                f"{sparkline(total)}  {_tidy(min(total), total):.4g} to {max(total):.4g} {unit}",
            )
        )
    else:
        prices = [price[0] for price in result.bus_prices.values()] or result.price
        span = " to ".join(dict.fromkeys(f"{price:.4g}" for price in (min(prices), max(prices))))
        rows.append(("price", f"{span} per {unit}h"))
    if cars := findings.shortfalls(result):
        missing = sum(amount for _, amount in cars)
        short = f"{missing:.4g} {unit}h undelivered to {len(cars)} of the cars"
        costed = (grid is None or grid.objective == "cost") and not result.best_effort
        rows.append(("shortfall", short + "; the cost includes its shortfall_cost" * costed))
    if result.lines:
        rows.append(("congested", first_few(findings.congested(result), 8) or "no line"))
    return rows


def sparkline(values: list[float]) -> str:
    step = -(-len(values) // SPARK_WIDTH)
    values = [max(values[start : start + step]) for start in range(0, len(values), step)]
    low = min(*values, 0)
    span = max(values) - low or 1.0
    return "".join(BARS[round((value - low) / span * (len(BARS) - 1))] for value in values)


def number(value: float) -> str:
    return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:.6g}"


def _tidy(value: float, among: list[float]) -> float:
    return 0.0 if abs(value) < NOISE * max(map(abs, among)) else value


def _small(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.1e}" if value else "0"
