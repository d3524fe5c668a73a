"""`peerwatt run`."""

import secrets
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from peerwatt.protocol.errors import InputError

if TYPE_CHECKING:
    from peerwatt.node.local.launcher import Launch
    from peerwatt.scenarios.results.result import Result
    from peerwatt.scenarios.scenario import Scenario

MAX_URLS, FIRST_URLS = 12, 3  # with more nodes, `--keep` prints the first few and links to the rest
MAX_WARNINGS = 20  # printed; --json and --out have them all

ScenarioArgument = Annotated[
    str, Argument(help="A .toml or .json file, or a bundled name.", metavar="SCENARIO")
]
Tolerance = Annotated[
    float | None, Option(help="Relative; 1e-4 unless the scenario says otherwise.")
]
MaxRounds = Annotated[int | None, Option(help="Give up after this many; 20000 by default.")]
SolverName = Annotated[
    str | None, Option(help="auto, or cvxpy for every local step through Problem.solve.")
]
Simulate = Annotated[bool, Option("--simulate", help="No sockets: a seeded queue in their place.")]


def run(
    source: ScenarioArgument = "microgrid",
    algorithm: Annotated[str | None, Option(help="See `peerwatt list`; auto by default.")] = None,
    tolerance: Tolerance = None,
    max_rounds: MaxRounds = None,
    penalty: Annotated[
        float | None, Option(help="An ADMM's penalty, in place of the derived one.")
    ] = None,
    step: Annotated[
        float | None, Option(help="A gradient method's step is STEP / round^DECAY.")
    ] = None,
    decay: Annotated[float | None, Option(help="0 gives a fixed step.")] = None,
    processes: Annotated[
        int | None, Option(min=0, help="Spread the agents over this many; 0 gives each its own.")
    ] = None,
    verify: Annotated[bool, Option("--verify", help="Also solve centrally, and compare.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print the result alone, as JSON.")] = False,
    out: Annotated[
        Path | None, Option(help="Save the result, schedule, bills and trace here.", metavar="DIR")
    ] = None,
    keep: Annotated[bool, Option("--keep", help="Stay up, for curl and the browser.")] = False,
    simulate: Simulate = False,
    faults: Annotated[
        str | None, Option(help="With --simulate: all, or some of delay,drop,crash,partition.")
    ] = None,
    seed: Annotated[int, Option(help="With --simulate: the same seed gives the same run.")] = 0,
    solver: SolverName = None,
) -> None:
    """Run every agent of a scenario on this machine, over TCP, until they agree."""
    from peerwatt.node.commands import saving, summary
    from peerwatt.node.local.launcher import Launch
    from peerwatt.node.local.prices import fetch_prices
    from peerwatt.protocol.simulation.faults import parse
    from peerwatt.scenarios import loading, simulation
    from peerwatt.scenarios.files.checking import within

    if simulate and (keep or processes is not None):
        raise InputError("--simulate has no sockets or processes, so no --keep or --processes")
    if faults and not simulate:
        raise InputError("--faults needs --simulate")
    fault_kinds = parse(faults) if faults else ()
    scenario = loading.load(source)
    scenario.adjust(
        name=algorithm,
        tolerance=tolerance,
        max_rounds=max_rounds,
        penalty=penalty,
        step=step,
        decay=decay,
        solver=solver,
    )
    with within(source):
        title = f"{scenario.public.name}: {len(scenario.owners)} agents, {scenario.settings.name}"
        fetch_prices(scenario)
    if out:
        saving.prepare(out)

    with ExitStack() as stack:
        if simulate:
            with summary.live_progress(f"{title}, simulated") as watch:
                result = simulation.simulate(scenario, seed, fault_kinds, watch)
        else:
            if keep:
                launch, _ = serve_pages(stack, scenario, processes)
            else:
                launch = stack.enter_context(Launch(scenario, processes))
            with summary.live_progress(f"{title}, over TCP") as watch:
                result = launch.result(watch)
        code = _report(result, scenario, verify, as_json, out)
        if keep:
            _say("The nodes stay up; Ctrl-C stops them.")
            try:
                launch.stay(lambda words: _say(f"warning: {words}"))
            except KeyboardInterrupt:
                _say("stopped")
    raise typer.Exit(code)


def _report(
    result: "Result", scenario: "Scenario", verify: bool, as_json: bool, out: Path | None
) -> int:
    from peerwatt.node.commands import saving
    from peerwatt.scenarios.results import verifying
    from peerwatt.scenarios.results.baseline import acting_alone
    from peerwatt.scenarios.results.fields import EXIT_CODES

    if verify:
        verifying.verify(result, scenario)
    baseline = acting_alone(scenario, result)
    try:
        _show(result, as_json)
    finally:  # a pipe that has closed must not lose the run
        if out:
            saving.save(result, baseline, out)
    if result.reference and not result.reference.agrees:
        _say("error: the central solve disagrees with this result")
        return 1
    return EXIT_CODES[result.status]


def _show(result: "Result", as_json: bool) -> None:
    from peerwatt.node.commands import summary

    for words in result.warnings[:MAX_WARNINGS]:
        _say(f"warning: {words}")
    if (more := len(result.warnings) - MAX_WARNINGS) > 0:
        _say(f"and {more} more warnings, which --json and --out have")
    print(result.to_json() if as_json else summary.summary(result), flush=True)
    if as_json and result.reason:
        _say(f"{result.status}: {result.reason}")


def serve_pages(
    stack: ExitStack, scenario: "Scenario", processes: int | None
) -> tuple["Launch", str]:
    """Start live nodes with HTTP, and say where they are. Also returns the token for writes."""
    from peerwatt.node.local.launcher import Launch
    from peerwatt.node.net.security import Access

    tokens = secrets.token_urlsafe(24), secrets.token_urlsafe(24)
    scenario.follow_clock()
    access = Access(True, Access.digest(tokens[0]), Access.digest(tokens[1]))
    launch = stack.enter_context(Launch(scenario, processes, access))
    _announce(_watch(stack, launch.urls), launch.urls, *tokens)
    return launch, tokens[0]


def _watch(stack: ExitStack, urls: dict[str, str]) -> str:
    """Start the network view, and return its URL."""
    from peerwatt.node.web.server import network_view
    from peerwatt.node.web.watcher import Watched, Watcher

    nodes = [Watched(url, name) for name, url in urls.items()]
    return stack.enter_context(network_view(Watcher(nodes)))


def _announce(view: str, urls: dict[str, str], token: str, operator: str) -> None:
    _say(f"network view: {view}")
    shown = list(urls)[: MAX_URLS if len(urls) <= MAX_URLS else FIRST_URLS]
    for name in shown:
        _say(f"{name}  {urls[name]}")
    if len(urls) > len(shown):
        _say(f"and {len(urls) - len(shown)} more; all are listed at {view}/nodes")
    _say(f"token for writes: {token}\noperator's token: {operator}")


def _say(words: str) -> None:
    print(words, file=sys.stderr, flush=True)
