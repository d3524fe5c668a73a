"""The one seam between a node and the world's devices. Routes and drivers make the same calls.

A driver gets setpoints and gives measurements. It knows nothing of epochs.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from msgspec.structs import replace

from peerwatt.node.runtime import Node
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.live import rates
from peerwatt.protocol.live.guard import Guarded
from peerwatt.protocol.live.served import Served
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy import changes, metered, readings
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.models import parse_device
from peerwatt.scenarios.models.device import Device
from peerwatt.scenarios.models.ev import Ev
from peerwatt.scenarios.owner import ProblemOwner

POLL = 0.5  # seconds; setpoints also change with time alone, as when a meter goes stale


class Control:
    """A change returns the first epoch that is sure to include it. Bad input raises InputError."""

    def __init__(self, node: Node) -> None:
        assert isinstance(node.agent.owner, ProblemOwner)
        self.node, self.owner, self.problems = node, node.agent.owner, node.problems
        self._writing = asyncio.Lock()

    @property
    def site(self) -> Site:
        if not isinstance(self.owner, Site):
            raise InputError("only the agents of an energy scenario have devices and meters")
        return self.owner

    @property
    def chargers(self) -> int:
        return sum(bool(each.ocpp) for each in self.devices())

    def carry(self) -> None:
        """Bring the devices' states up to now."""
        self.node.agent.current(time.time())

    def car(self, index: int) -> Ev:
        car = parse_device(self.node.agent.ledger.own["devices"][index])
        assert isinstance(car, Ev)
        return car

    def devices(self) -> list[Device]:
        return [parse_device(table) for table in self.node.agent.ledger.own["devices"]]

    def reading(self, index: int) -> readings.Reading:
        return readings.padded(self.node.agent.ledger.own["readings"], index + 1)[index]

    def served(self, now: float) -> Served | None:
        return self.node.agent.served(now)

    def stored(self) -> Served | None:
        """The stored plan with nothing cut. No device has been told more."""
        if not (plan := self.node.agent.ledger.plan):
            return None
        nothing = np.zeros(len(plan.power))
        return Served([(plan, Guarded(rates.planned(plan), nothing, nothing))], [])

    def follow(self) -> asyncio.Event:
        """An event for `wait`."""
        self.node.followers.append(event := asyncio.Event())
        return event

    @staticmethod
    async def wait(event: asyncio.Event) -> None:
        """Until the setpoints may have changed."""
        with suppress(TimeoutError):
            async with asyncio.timeout(POLL):
                await event.wait()
        event.clear()

    def change(self, change: Callable[[Ledger], Ledger]) -> int:
        """Raises OSError if it cannot be stored."""
        try:
            return self.node.change(change)
        except OSError as error:
            self.node.log.error("a change was refused, as it cannot be stored: %s", error)
            raise

    async def change_device(self, body: Any) -> int:
        node, owner = self.node, self.owner
        async with self._writing:
            ledger = node.agent.current(time.time())
            if (trial := changes.change_device(owner, ledger, body)) is not ledger:
                await node.solve(lambda: changes.check_model(owner, trial))
            # The ledger may have moved on during the check.
            return self.change(lambda ledger: changes.change_device(owner, ledger, body))

    def measure(self, body: Any) -> int:
        served = self.served(now := time.time())
        setpoints = served.setpoints(self.owner.time_at(now)) if served else None
        return self.node.measure(
            lambda ledger: changes.measure(self.owner, ledger, body, setpoints),
            plug=isinstance(body, dict) and "plugged" in body,
        )

    def check_power(self, index: int, power: float) -> None:
        """Raise InputError if this car cannot be drawing that much."""
        measured = readings.Measurement(power=power)
        metered.check_measurement(self.site, self.node.agent.ledger, self.car(index), measured)

    def read_meter(self, body: Any) -> int:
        agent, now = self.node.agent, time.time()
        epoch = agent.read_meter(*metered.read_meter(self.site, agent.current(now), body), now)
        self.node.pump()
        return epoch

    def note(self, index: int, **keys: Any) -> None:
        """Set keys of a device's reading, such as that it is stuck. None removes one."""
        if any(self.reading(index).get(key) != value for key, value in keys.items()):
            self.node.measure(lambda ledger: _noted(ledger, index, keys), plug=True)

    def change_noting(self, index: int, body: dict[str, Any], **keys: Any) -> None:
        """Change a device's keys and its reading, and store both in one step."""
        body = body | {"device": index + 1}
        self.change(
            lambda ledger: _noted(changes.change_device(self.owner, ledger, body), index, keys)
        )

    def hours_left(self, index: int) -> float:
        """Until this car leaves."""
        window, passed = divmod(self.site.time_at(time.time()), 1)
        horizon = self.site.horizon(int(window))
        return self.car(index).stay(horizon)[1] - passed * horizon.hours

    def hours_from_now(self, hours: float) -> float:
        """As `change_device` counts them, which is from the present slot's start."""
        passed = self.site.time_at(time.time()) % 1
        return hours + passed * self.site.public.horizon.minutes / 60


def _noted(ledger: Ledger, index: int, keys: dict[str, Any]) -> Ledger:
    return replace(ledger, own=readings.noted(ledger.own, index, **keys))
