"""An agent of an energy scenario: its devices behind the shared connection, or on its buses."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.protocol.errors import InfeasibleError, InputError
from peerwatt.protocol.problem import Description, Point, Task, Vector
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy.dc_flow import formulate_area
from peerwatt.scenarios.energy.devices import Devices
from peerwatt.scenarios.energy.tariff import Tariff, checked_changes
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models import parse_device
from peerwatt.scenarios.models.device import Parameters
from peerwatt.scenarios.owner import Formulation, ProblemOwner, Solver, operator_changes
from peerwatt.scenarios.schema import AgentConfig, PublicConfig
from peerwatt.scenarios.solving.fast import FastLocal
from peerwatt.scenarios.solving.model import Layout, LocalModel, ModelTemplate, joined, unpacked

# A state that is outside its band pays this many times the highest price for a delay, so that it
# returns before anything else is served. Without a tariff, it pays `UNPRICED_URGENCY`.
URGENCY = 100
UNPRICED_URGENCY = {"kW": 1e3, "MW": 1e5}
MAX_CARRIED = 10  # states are carried through this many horizons; after that they are a guess


@dataclass
class Site(ProblemOwner):
    """A ledger's `own` holds the `devices` as they stand, and the `window` that they refer to."""

    public: PublicConfig
    config: AgentConfig
    folder: Path
    live: bool = True  # whether a rolling horizon follows the clock

    def horizon(self, window: int) -> Horizon:
        table = self.public.horizon
        hours = table.minutes / 60
        return Horizon(
            table.slots, hours, table.start, window, table.rolling, self.public.unit, self.folder
        )

    def tariff(self, ledger: Ledger) -> Tariff:
        changes = operator_changes(shared.values(ledger.shared))
        return Tariff(
            self.public, self.horizon(shared.count(ledger.shared, shared.WINDOW)), changes
        )

    def first_ledger(self, members: int) -> Ledger:
        own = {"window": None, "devices": self.config.device}
        return Ledger(own, shared.counter(shared.ENROLLED, members))

    def formulate(self, ledger: Ledger) -> Formulation:
        horizon = self.horizon(shared.count(ledger.shared, shared.WINDOW))
        raw = [] if ledger.leaving else ledger.own["devices"]
        tariff, costed = self.tariff(ledger), self.public.grid.objective == "cost"
        if costed:
            horizon.urgency = (
                URGENCY * float(np.abs(tariff.price).max()) or UNPRICED_URGENCY[horizon.unit]
            )
        devices = Devices(raw, horizon, costed)
        if self.config.area:
            return formulate_area(self.config.area, devices)
        inside = tuple(
            b.circuit is None or b.circuit in self.config.circuits for b in tariff.blocks
        )

        def build(parameters: Parameters) -> LocalModel:
            model, _ = devices.build(parameters)
            model.use = joined(model.use if yes else np.zeros(horizon.slots) for yes in inside)
            return model

        def task(local: Solver, layout: Layout) -> Task:
            def describe(point: Point, price: Vector) -> Description:
                power, prices = (
                    point.use[: horizon.slots],
                    price.reshape(len(inside), -1) / horizon.hours,
                )
                details = {
                    "cost": point.cost,
                    "devices": devices.review(power, unpacked(layout, point.details)),
                    "prices": {
                        b.name: row.tolist() for b, row in zip(tariff.blocks, prices, strict=True)
                    },
                    "warnings": horizon.warnings,
                }
                return Description(power, prices[list(inside)].sum(axis=0), details)

            member = np.repeat(np.array(inside, float), horizon.slots)
            return Task(
                "coupled",
                local,
                tariff.coupling,
                member,
                describe,
                tariff.explain,
                tariff.limits,
                horizon.slots,
            )

        key = devices.key and (devices.key, inside)
        return Formulation(
            "coupled", ModelTemplate(build, devices.parameters, key), tariff.coupling, task, {}
        )

    def check(self) -> None:
        """Raise InputError for bad keys. A target out of reach is left for the run to report."""
        try:
            devices = Devices(
                self.config.device, self.horizon(0), self.public.grid.objective == "cost"
            )
        except InfeasibleError:
            return
        if devices.key is None:
            ModelTemplate(
                lambda parameters: devices.build(parameters)[0], devices.parameters
            ).model()

    def kinds(self, thorough: bool) -> set[str]:
        if self.config.area:
            return {"lines"}
        ledger, kinds = self.first_ledger(1), {"coupled"}
        tariff = self.tariff(ledger)
        coupling = tariff.coupling
        if len(tariff.blocks) == 1 and coupling.peak:
            kinds.add("min-max")
        if (
            thorough
            and len(tariff.blocks) == 1
            and not (coupling.lower.any() or coupling.upper.any())
        ):
            try:
                local = self.build(ledger).local
            except InfeasibleError:  # every method will say so
                return kinds | {"dispatch", "unit-dispatch"}
            if isinstance(local, FastLocal) and local.strictly_convex:
                kinds |= {"dispatch", "unit-dispatch"} if local.is_unit else {"dispatch"}
        return kinds

    def check_changes(self, changes: dict[str, Any]) -> None:
        if self.config.area:
            return super().check_changes(changes)
        if changes:
            Tariff(self.public, self.horizon(0), checked_changes(self.public, changes))

    def window_at(self, now: float) -> int:
        table = self.public.horizon
        if not (self.live and table.rolling and table.start):
            return 0
        return max(int((now - table.start.timestamp()) // (table.minutes * 60)), 0)

    def until_next_window(self, now: float) -> float:
        table = self.public.horizon
        if not (self.live and table.rolling and table.start):
            return math.inf
        boundary = table.start.timestamp() + (self.window_at(now) + 1) * table.minutes * 60
        return boundary - now + 1e-3  # just past it, whatever the rounding

    def advance(self, ledger: Ledger) -> dict[str, Any]:
        """Carry each device's state through the slots that have passed, at the power served."""
        window, since = shared.count(ledger.shared, shared.WINDOW), ledger.own["window"]
        tables = ledger.own["devices"]
        if since == window:
            return ledger.own
        for slot in (
            range(max(since, window - MAX_CARRIED * self.public.horizon.slots), window)
            if since is not None
            else ()
        ):
            powers = self._served(ledger, slot)
            tables = [
                self._carried(table, slot, power)
                for table, power in zip(tables, powers, strict=True)
            ]
        return ledger.own | {"window": window, "devices": tables}

    def _served(self, ledger: Ledger, slot: int) -> list[float]:
        plan, count = ledger.plan, len(ledger.own["devices"])
        if plan is None or not 0 <= slot - plan.window < len(plan.power):
            return [self.config.safe_power if count == 1 else 0.0] * count
        reports = plan.details["devices"]
        if count == 1 or len(reports) != count:
            return [plan.power[slot - plan.window] if count == 1 else 0.0] * count
        return [report["power"][slot - plan.window] for report in reports]

    def _carried(self, table: dict[str, Any], slot: int, power: float) -> dict[str, Any]:
        try:
            return table | parse_device(table).carry(self.horizon(slot), np.array([power]))
        except InputError:  # a data file has gone; the epoch that follows reports it
            return table
