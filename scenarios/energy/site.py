"""An agent of an energy scenario: its devices behind the shared connection, or on its buses."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.protocol.algorithms import ALGORITHMS
from peerwatt.protocol.errors import InfeasibleError
from peerwatt.protocol.live.owner import MeanPower
from peerwatt.protocol.problem import Side, Vector
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger, Plan
from peerwatt.protocol.state.series import FileSeries
from peerwatt.scenarios.energy import readings
from peerwatt.scenarios.energy import tariff as tariffs
from peerwatt.scenarios.energy.connected import formulate_connected
from peerwatt.scenarios.energy.dc_flow import formulate_area
from peerwatt.scenarios.energy.devices import Devices
from peerwatt.scenarios.energy.tariff import Tariff
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.owner import Formulation, ProblemOwner, operator_changes
from peerwatt.scenarios.schema import MAX_SLOTS, AgentConfig, PublicConfig
from peerwatt.scenarios.solving.fast import FastLocal, local_solver
from peerwatt.scenarios.solving.model import ModelTemplate
from peerwatt.scenarios.tables.series import CsvSeries
from peerwatt.scenarios.tables.source import open_table

# A state that is outside its band pays this many times the highest price for a delay, so that it
# returns before anything else is served. Without a tariff, it pays `UNPRICED_URGENCY`.
URGENCY = 100
UNPRICED_URGENCY = {"kW": 1e3, "MW": 1e5}
# Even in its last moments, this part of a slot is planned. Less would make its numbers too small
# for the solvers.
LEAST_LEFT = 1e-3


@dataclass
class Site(ProblemOwner):
    """A ledger's `own` holds the `devices` as they stand at `time`, and their `readings`."""

    public: PublicConfig
    config: AgentConfig
    folder: Path
    live: bool = True  # whether a rolling horizon follows the clock

    @property
    def rolls(self) -> bool:
        return self.live and self.public.horizon.rolling

    @property
    def can_relax(self) -> bool:
        return self.config.area is None

    def horizon(self, window: int) -> Horizon:
        table = self.public.horizon
        hours = table.minutes / 60
        return Horizon(
            table.slots, hours, table.start, window, table.rolling, self.public.unit, self.folder
        )

    def tariff(self, ledger: Ledger, window: int | None = None, plain: bool = False) -> Tariff:
        """If `plain`, all slots are whole and limits are on their means, as dispatch needs."""
        public, method = self.public, ALGORITHMS.get(self.public.algorithm.name)
        plain |= method is not None and not {"coupled", "min-max"} & set(method.kinds)
        horizon = self.horizon(
            shared.count(ledger.shared, shared.WINDOW) if window is None else window
        )
        if horizon.rolling and not plain:
            passed = (ledger.own.get("time") or 0.0) - horizon.first
            horizon.elapsed = min(max(passed, 0.0), 1 - LEAST_LEFT)
        instant = horizon.rolling if public.grid.instant is None else public.grid.instant
        changes = operator_changes(shared.values(ledger.shared))
        return Tariff(public, horizon, changes, ledger.series, instant and not plain)

    def first_ledger(self, members: int) -> Ledger:
        own = {"time": None, "devices": self.config.device, "readings": []}
        return Ledger(own, shared.counter(shared.ENROLLED, members))

    def formulate(
        self, ledger: Ledger, worth: float | None = None, plain: bool = False
    ) -> Formulation:
        tariff, costed = self.tariff(ledger, plain=plain), self.public.grid.objective == "cost"
        horizon = replace(tariff.horizon, warnings=[], worth=worth, top_price=tariff.price.max())
        if costed:
            horizon.urgency = (
                URGENCY * float(np.abs(tariff.price).max()) or UNPRICED_URGENCY[horizon.unit]
            )
        raw = [] if ledger.leaving else ledger.own["devices"]
        devices = Devices(raw, horizon, costed, ledger.own["readings"])
        if self.config.area:
            return formulate_area(self.config.area, devices)
        return formulate_connected(tariff, devices, self.config.circuits)

    def check(self) -> None:
        """Raise InputError for bad keys. A target out of reach is left for the run to report."""
        devices = self.check_devices(self.config.device, 0)
        if devices and devices.key is None:
            ModelTemplate(
                lambda parameters: devices.build(parameters)[0], devices.parameters
            ).model()

    def check_devices(self, tables: list[dict[str, Any]], window: int) -> Devices | None:
        """In this window, and in those that the rest of their lists are for."""
        horizon, costed = self.public.horizon, self.public.grid.objective == "cost"
        lists = [value for table in tables for value in table.values() if isinstance(value, list)]
        period = math.lcm(*(len(each) or 1 for each in lists)) if horizon.rolling else 1
        try:
            devices = Devices(tables, self.horizon(window), costed)
            for later in range(horizon.slots, min(period, MAX_SLOTS), horizon.slots):
                Devices(tables, self.horizon(window + later), costed)
        except InfeasibleError:
            return None
        return devices

    def kinds(self, thorough: bool) -> set[str]:
        if self.config.area:
            return {"lines"}
        ledger, kinds = self.first_ledger(1), {"coupled"}
        tariff = self.tariff(ledger, plain=True)
        coupling = tariff.coupling
        if len(tariff.blocks) == 1 and coupling.peak:
            kinds.add("min-max")
        if (
            thorough
            and len(tariff.blocks) == 1
            and not (coupling.lower.any() or coupling.upper.any())
        ):
            try:
                local, _ = local_solver(self.formulate(ledger, plain=True).template)
            except InfeasibleError:  # every method will say so
                return kinds | {"dispatch", "unit-dispatch"}
            if isinstance(local, FastLocal) and local.strictly_convex:
                kinds |= {"dispatch", "unit-dispatch"} if local.is_unit else {"dispatch"}
        return kinds

    def check_changes(self, changes: dict[str, Any]) -> None:
        if self.config.area:
            return super().check_changes(changes)
        if changes:
            tariffs.check_changes(self.public, self.horizon(0), changes)

    def in_force(self, settings: shared.SharedSettings) -> dict[str, Any]:
        return tariffs.in_force(self.public, shared.values(settings))

    def read_files(self, ledger: Ledger) -> dict[str, FileSeries]:
        horizon = self.horizon(shared.count(ledger.shared, shared.WINDOW))
        return tariffs.read_files(self.in_force(ledger.shared), horizon)

    def files_version(self) -> object:
        files = [
            each for each in tariffs.changeable(self.public).values() if isinstance(each, CsvSeries)
        ]
        return [open_table(self.folder / each.csv, each.settings()) for each in files]

    def limits(self, ledger: Ledger, window: int) -> list[tuple[Side, Vector]]:
        if self.config.area:
            return []
        sides = self.tariff(ledger, window).sides(self.config.circuits)
        return [(side, limit) for side, limit in sides if side.member and np.isfinite(limit[0])]

    def time_at(self, now: float) -> float:
        table = self.public.horizon
        if not (self.rolls and table.start):
            return 0.0
        return max((now - table.start.timestamp()) / (table.minutes * 60), 0.0)

    def until_next_window(self, now: float) -> float:
        table = self.public.horizon
        if not (self.rolls and table.start):
            return math.inf
        slots = math.floor(self.time_at(now)) + 1
        return table.start.timestamp() + slots * table.minutes * 60 - now + 1e-3  # just past it

    def advance(self, ledger: Ledger, served: MeanPower, now: float) -> dict[str, Any]:
        if not self.rolls:
            return ledger.own
        return readings.carried(
            ledger.own, self.horizon, served, self.config.safe_power, self.time_at(now)
        )

    def follow(self, ledger: Ledger, plan: Plan) -> Vector:
        return readings.followed(ledger.own, self.horizon(plan.window), plan)

    def departs(self, ledger: Ledger, now: float) -> bool:
        if ledger.leaving or not (plan := ledger.pending[-1] if ledger.pending else ledger.plan):
            return False
        limits = [limit for side, limit in self.limits(ledger, plan.window) if side.sign > 0]
        return readings.departs(
            ledger.own, self.horizon(plan.window), plan, limits, self.time_at(now)
        )
