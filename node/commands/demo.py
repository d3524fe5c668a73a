"""`peerwatt demo`."""

from contextlib import ExitStack, suppress
from typing import Annotated

from typer import Option

from peerwatt.node.commands.run import serve_pages


def demo(
    seconds: Annotated[
        float | None, Option(min=0, help="Stop after so long; by default, at Ctrl-C.")
    ] = None,
) -> None:
    """Run the bundled car-park live, with pretend chargers and a pretend meter."""
    import asyncio

    from peerwatt.node.local.pretend_site import PretendSite, car_park

    scenario = car_park()
    with ExitStack() as stack, suppress(TimeoutError, KeyboardInterrupt):
        launch, token = serve_pages(stack, scenario, processes=2)
        launch.result()  # the workers report to us until their first plan, and would block on it
        running = PretendSite(scenario, launch.urls, token).run(lambda x: print(x, flush=True))
        asyncio.run(asyncio.wait_for(running, seconds))
