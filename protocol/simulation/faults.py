"""Seeded fault schedules for the simulator. The same seed gives the same run."""

from collections.abc import Collection

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.simulation.simulator import Simulator

FAULTS = ("delay", "drop", "crash", "partition")


def parse(text: str) -> tuple[str, ...]:
    """A comma-separated list of faults, or `all`."""
    names = FAULTS if text == "all" else tuple(name.strip() for name in text.split(","))
    if unknown := [name for name in names if name not in FAULTS]:
        raise InputError(f"unknown fault {unknown[0]!r}; choose from all, {', '.join(FAULTS)}")
    return names


def inject(simulator: Simulator, kinds: Collection[str], count: int = 8) -> list[str]:
    """Run the simulator through `count` faults, until all have ended. Returns what happened.

    The waits between faults span milliseconds to seconds, so that faults strike elections, rounds
    and commits as well as a network at rest; outages may or may not outlast the timeout.
    """
    random, names, began = simulator.random, list(simulator.agents), simulator.now
    timeout = simulator.agents[names[0]].settings.timeout
    calm, end = simulator.delay, began
    story: list[str] = []
    for _ in range(count):
        simulator.run(until=simulator.now + 10 ** random.uniform(-2.5, -1 if len(story) < 2 else 1))
        kind, name = random.choice(sorted(kinds)), random.choice(names)
        lasts = timeout * random.choice([0.01, 0.3, 1.5, 3])
        end = max(end, simulator.now + lasts)
        if kind == "delay":
            simulator.delay = calm * random.choice([5, 50])
            simulator.at(simulator.now + lasts, setattr, simulator, "delay", calm)
            what = f"frames take up to {simulator.delay * 1000:g} ms, for {lasts:g} s"
        elif kind == "drop":
            for peer in list(simulator.agents[name].links) if name in simulator.agents else []:
                simulator.disconnect(name, peer)
            what = f"{name} loses its connections"
        elif kind == "crash":
            simulator.crash(name)
            simulator.at(simulator.now + lasts, simulator.start, name)
            what = f"{name} crashes, for {lasts:g} s"
        else:
            side = random.sample(names, random.randint(1, max(len(names) // 2, 1)))
            simulator.partition(frozenset(side))
            simulator.at(simulator.now + lasts, simulator.partition, frozenset())
            what = f"{len(side)} of the agents are cut off, for {lasts:g} s"
        story.append(f"at {simulator.now - began:.3f} s {what}")
    simulator.run(until=end)
    return story
