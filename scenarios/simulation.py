"""A whole run without sockets."""

import time
from collections.abc import Callable, Collection

from peerwatt.protocol.progress import Progress
from peerwatt.protocol.simulation import faults
from peerwatt.protocol.simulation.simulator import Simulator
from peerwatt.scenarios.results.collect import collect
from peerwatt.scenarios.results.result import Result
from peerwatt.scenarios.scenario import Scenario


def simulate(
    scenario: Scenario,
    seed: int = 0,
    fault_kinds: Collection[str] = (),
    watch: Callable[[Progress], None] = lambda _: None,
) -> Result:
    simulator = Simulator(list(scenario.owners), scenario.spawn, seed, exact=not fault_kinds)
    began = time.perf_counter()
    story = faults.inject(simulator, fault_kinds) if fault_kinds else []
    first = next(iter(simulator.agents.values()))

    def look() -> None:
        nonlocal began
        if first.progress.state == "connecting" and not story:
            began = time.perf_counter()
        watch(first.progress)

    simulator.settle(look)
    reports = {name: agent.progress for name, agent in simulator.agents.items()}
    result = collect(scenario, reports, time.perf_counter() - began, simulator.bytes_sent)
    # Faults make the time meaningless, so a calm run gives it.
    result.hops = (
        simulate(scenario).hops if fault_kinds else round(simulator.finished_at / simulator.delay)
    )
    result.warnings += [f"simulated fault: {words}" for words in story]
    return result
