"""`peerwatt generate`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

MAX_AGENTS = 100_000


def generate(
    kind: Annotated[str, Argument(help="ev, thermostats or grid.")],
    agents: Annotated[int, Option(min=1, max=MAX_AGENTS, help="How many.")],
    output: Annotated[
        Path, Option("--output", "-o", help="A .toml or .json file.", metavar="FILE")
    ],
    seed: Annotated[int, Option(help="The same seed gives the same file.")] = 0,
    shape: Annotated[
        str | None, Option(help="regular, ring, line, grid, star, complete or random.")
    ] = None,
    slots: Annotated[
        int | None, Option(min=4, max=10_000, help="Cut the same hours finer or coarser.")
    ] = None,
) -> None:
    """Write a feasible scenario of up to 100,000 agents, in which the shared limit binds."""
    from peerwatt.protocol.messaging.graphs import SHAPES
    from peerwatt.scenarios.files.checking import unknown
    from peerwatt.scenarios.files.writer import write_scenario
    from peerwatt.scenarios.importers.generate import GENERATORS

    if kind not in GENERATORS:
        raise unknown("kind", kind, GENERATORS)
    if shape and shape not in SHAPES:
        raise unknown("shape", shape, SHAPES)
    document = GENERATORS[kind](agents, seed, *([slots] if slots else []))
    write_scenario(document | ({"network": {"shape": shape}} if shape else {}), output)
    print(f"wrote {output}: {agents} agents", file=sys.stderr)
