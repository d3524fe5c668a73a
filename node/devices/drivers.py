"""Starting the drivers that an agent's config asks for, and the keeper of its bills."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

from aiohttp import web

from peerwatt.node.bills.keeper import Keeper
from peerwatt.node.control import Control
from peerwatt.scenarios.energy.site import Site

RESTART_AFTER, GOODBYE = 5.0, 1.5  # seconds

Driver = Callable[[], Coroutine[Any, Any, None]]


def start_drivers(
    stack: AsyncExitStack,
    control: Control,
    app: web.Application,
    password: str | None,
    keeper: Keeper | None,
) -> None:
    """`password` is the digest of the chargers' password."""
    site, jobs = control.owner, list[Driver]()
    if not (isinstance(site, Site) and site.live):
        return
    if keeper:
        jobs.append(keeper.run)
        stack.callback(keeper.file, closing=True)
    if site.drives:
        from peerwatt.node.devices.chargers.gate import Gate

        gate = Gate(control, password)
        app.add_routes([web.get("/ocpp/{id}", gate.admit)])
        control.node.settle = gate.settle
        jobs += [charger.run for charger in gate.chargers.values()]
    if site.config.mqtt:
        from peerwatt.node.devices.mqtt.bridge import Bridge

        jobs.append(Bridge(control, site.config.mqtt, Path(site.folder)).run)
    if site.public.feeds:
        from peerwatt.node.devices.fetching import Fetcher

        jobs.append(Fetcher(control).run)
    tasks = [asyncio.create_task(_keep_running(control, job)) for job in jobs]
    stack.push_async_callback(_stop, tasks)


async def _keep_running(control: Control, job: Driver) -> None:
    """A fault in one driver must stop neither the node nor that driver."""
    while True:
        try:
            await job()
        except Exception:
            control.node.log.exception("a driver failed, and starts again")
        await asyncio.sleep(RESTART_AFTER)


async def _stop(tasks: list[asyncio.Task[None]]) -> None:
    """A fault at the same moment can take the place of a cancellation, so it is repeated."""
    while running := [task for task in tasks if not task.done()]:
        for task in running:
            task.cancel()
        await asyncio.wait(running, timeout=GOODBYE)
