"""An agent of an energy scenario: its devices behind the shared connection, or on its buses."""

import math
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.protocol.algorithms import ALGORITHMS
from peerwatt.protocol.errors import InfeasibleError, InputError
from peerwatt.protocol.live import rates
from peerwatt.protocol.live.owner import Drawn, MeanPower
from peerwatt.protocol.problem import Side, Vector
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger, Plan
from peerwatt.protocol.state.series import FileSeries
from peerwatt.scenarios.energy import readings
from peerwatt.scenarios.energy import tariff as tariffs
from peerwatt.scenarios.energy.account import KEPT_SLOTS, Account
from peerwatt.scenarios.energy.connected import formulate_connected
from peerwatt.scenarios.energy.dc_flow import formulate_area
from peerwatt.scenarios.energy.devices import Devices
from peerwatt.scenarios.energy.tariff import Tariff
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models import MODELS
from peerwatt.scenarios.models.device import PLAIN_LISTS, TIME_KEYS
from peerwatt.scenarios.owner import Formulation, ProblemOwner
from peerwatt.scenarios.schema import MAX_SLOTS, AgentConfig, PublicConfig
from peerwatt.scenarios.solving.compiler import compile_template
from peerwatt.scenarios.solving.fast import FastLocal, local_solver
from peerwatt.scenarios.solving.model import ModelTemplate
from peerwatt.scenarios.tables import feeds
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
    """A ledger's `own` holds the `devices` as they stand at `time`, and their `readings`.

    On a live site it also has their `account` of the last few slots.
    """

    public: PublicConfig
    config: AgentConfig
    folder: Path
    live: bool = True  # whether a rolling horizon follows the clock
    loaded_at: float = field(default_factory=time.time)
    cache: Path = field(default_factory=feeds.default_cache)  # the folder for fetched prices
    _switched: bool | None = field(default=None, init=False)  # known once the config is checked

    @property
    def rolls(self) -> bool:
        return self.live and self.public.horizon.rolling

    @property
    def can_relax(self) -> bool:
        return self.config.area is None

    @property
    def drives(self) -> bool:
        chargers = (str(each.get("model")) for each in self.config.device if "ocpp" in each)
        return self.rolls and any(model in MODELS for model in chargers)

    @property
    def safe_power(self) -> float:
        return self.config.safe_power

    @property
    def meters(self) -> list[str]:
        ours = ["grid", *(f"circuit.{name}" for name in self.config.circuits)]
        return [name for name in self.public.meters if name in ours and self.rolls]

    @property
    def meter_timeout(self) -> float:
        return self.public.grid.meter_timeout

    def stuck(self, ledger: Ledger) -> list[int]:
        return [index for index, each in enumerate(ledger.own["readings"]) if "stuck" in each]

    @property
    def first_window(self) -> int:
        """A rolling horizon with no start begins in the slot in which it is loaded."""
        return 0 if self.public.horizon.start else math.floor(self._slots_until(self.loaded_at))

    def horizon(self, window: int) -> Horizon:
        table = self.public.horizon
        hours = table.minutes / 60
        unit, folder, zone = self.public.unit, self.folder, table.timezone
        return Horizon(
            table.slots,
            hours,
            table.origin,
            window,
            table.rolling,
            unit,
            folder,
            timezone=zone,
            cache=self.cache,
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
        return Tariff(
            public, horizon, shared.values(ledger.shared), ledger.series, instant and not plain
        )

    def first_ledger(self, members: int) -> Ledger:
        settings, tables = shared.counter(shared.ENROLLED, members), self.config.device
        if window := self.first_window:
            settings |= shared.counter(shared.WINDOW, window)
            tables = [self.counted_from(window, str(table.get("model")), table) for table in tables]
        return Ledger({"time": None, "devices": tables, "readings": []}, settings)

    def counted_from(self, window: int, model: str, keys: dict[str, Any]) -> dict[str, Any]:
        """Keys whose hours count from this window, with hours from the horizon's start."""
        hours = window * self.public.horizon.minutes / 60
        times = [
            key for key in TIME_KEYS if model in MODELS and type(keys.get(key)) in (int, float)
        ]
        return keys | {key: keys[key] + hours for key in times}

    def formulate(
        self, ledger: Ledger, worth: float | None = None, fairness: float = 0.0, plain: bool = False
    ) -> Formulation:
        tariff, costed = self.tariff(ledger, plain=plain), self.public.grid.objective == "cost"
        horizon = replace(tariff.horizon, warnings=[], worth=worth, top_price=tariff.price.max())
        horizon.fairness = fairness
        horizon.tariff = tariff.price, tariff.export_price
        if costed:
            horizon.urgency = (
                URGENCY * float(np.abs(tariff.price).max()) or UNPRICED_URGENCY[horizon.unit]
            )
        raw = [] if ledger.leaving else ledger.own["devices"]
        devices = Devices(raw, horizon, costed, ledger.own["readings"])
        if self.config.area:
            return formulate_area(self.config.area, devices)
        last = (
            rates.moved_on(ledger.plan, horizon.first).devices if ledger.plan and self.rolls else ()
        )
        drawn = sum(sum(x.parts) for x in Account.of(ledger.own).slots if x.slot == horizon.first)
        unmodelled = self._unmodelled(ledger)
        return formulate_connected(tariff, devices, self.config.circuits, last, drawn, unmodelled)

    def _unmodelled(self, ledger: Ledger) -> float:
        """The draw that only the connection's meter sees. Its agent puts that on the bill."""
        if self.public.grid.meter != self.config.id:
            return 0.0
        return shared.unmodelled(shared.values(ledger.shared), "grid", "grid/import")

    def check(self) -> None:
        """Raise InputError for bad keys. A target out of reach is left for the run to report."""
        devices = self._configured()
        if devices and devices.key is None:
            compile_template(ModelTemplate(lambda keys: devices.build(keys)[0], devices.parameters))

    def check_devices(self, tables: list[dict[str, Any]], window: int) -> Devices | None:
        """In this window, and in those that the rest of their lists are for."""
        horizon, costed = self.public.horizon, self.public.grid.objective == "cost"
        values = [each for table in tables for key, each in table.items() if key not in PLAIN_LISTS]
        lists = [value for value in values if isinstance(value, list)]
        period = math.lcm(*(len(each) or 1 for each in lists)) if horizon.rolling else 1
        try:
            devices = Devices(tables, self.horizon(window), costed)
            for later in range(horizon.slots, min(period, MAX_SLOTS), horizon.slots):
                Devices(tables, self.horizon(window + later), costed)
        except InfeasibleError:
            return None
        if self.config.area and devices.switched:
            raise InputError("a grid with lines cannot make on/off decisions")
        return devices

    def switches(self) -> bool:
        if self._switched is None:
            self._configured()
        return bool(self._switched)

    def _configured(self) -> Devices | None:
        devices = self.check_devices(self.first_ledger(1).own["devices"], self.first_window)
        self._switched = bool(devices and devices.switched)
        return devices

    @property
    def through_cvxpy(self) -> bool:
        return self.public.algorithm.solver == "cvxpy"

    def kinds(self, thorough: bool) -> set[str]:
        if self.config.area:
            return {"lines"}
        ledger, kinds = self.first_ledger(1), {"coupled"}
        tariff = self.tariff(ledger, plain=True)
        coupling = tariff.coupling
        if len(tariff.blocks) == 1 and coupling.is_min_max:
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
            tariffs.check_changes(self.public, self.horizon(self.first_window), changes)

    def in_force(self, settings: shared.SharedSettings) -> dict[str, Any]:
        return tariffs.in_force(self.public, shared.values(settings))

    def read_files(self, ledger: Ledger) -> dict[str, FileSeries]:
        horizon = self.horizon(shared.count(ledger.shared, shared.WINDOW))
        return tariffs.read_files(self.in_force(ledger.shared), horizon, ledger.series)

    def files_version(self) -> object:
        files = [
            each for each in tariffs.changeable(self.public).values() if isinstance(each, CsvSeries)
        ]
        paths = [feeds.path(self.cache, x) if x.url else self.folder / x.csv for x in files]
        return [open_table(path, x.settings()) for path, x in zip(paths, files, strict=True)]

    def all_limits(self, ledger: Ledger, window: int) -> list[tuple[Side, Vector]]:
        return [] if self.config.area else self.tariff(ledger, window).sides(self.config.circuits)

    def time_at(self, now: float) -> float:
        return self._slots_until(now) if self.rolls else float(self.first_window)

    def present(self, now: float) -> float | None:
        """Like `time_at`, but a fixed horizon has a present too if it covers this moment."""
        table = self.public.horizon
        if self.rolls or table.origin is None:
            return self.time_at(now) if self.rolls else None
        slots = (now - table.origin.timestamp()) / (table.minutes * 60)
        return slots if 0 <= slots - self.first_window < table.slots else None

    def clock_at(self, slots: float) -> float:
        """The inverse of `time_at`, on a rolling horizon."""
        table = self.public.horizon
        assert table.origin is not None
        return table.origin.timestamp() + slots * table.minutes * 60

    def until_next_window(self, now: float) -> float:
        if not self.rolls:
            return math.inf
        return self.clock_at(math.floor(self.time_at(now)) + 1) - now + 1e-3  # just past it

    def _slots_until(self, now: float) -> float:
        table = self.public.horizon
        if not (table.rolling and (origin := table.origin)):
            return 0.0
        return max((now - origin.timestamp()) / (table.minutes * 60), 0.0)

    def advance(self, ledger: Ledger, served: MeanPower, now: float) -> dict[str, Any]:
        if not self.rolls:
            return ledger.own
        safe_power, beside = self.config.safe_power, self._unmodelled(ledger)
        return readings.carried(
            ledger.own, self.horizon, served, safe_power, self.time_at(now), beside
        )

    def drawn(self, ledger: Ledger) -> Drawn:
        ended = [x for x in Account.of(ledger.own).slots if x.slot + 1 <= ledger.own["time"]]
        return {x.slot: (sum(x.parts), sum(map(abs, x.parts))) for x in ended[-KEPT_SLOTS:]}

    def billed_month(self, slot: int) -> int | None:
        return self.horizon(slot).month(0) if self.public.grid.demand_charge else None

    def follow(self, ledger: Ledger, plan: Plan) -> Vector:
        return readings.followed(ledger.own, self.horizon(plan.window), plan)

    def departs(self, ledger: Ledger, now: float) -> bool:
        if ledger.leaving or not ledger.plans:
            return False
        plan = ledger.plans[-1]
        limits = [limit for side, limit in self.limits(ledger, plan.window) if side.sign > 0]
        return readings.departs(
            ledger.own, self.horizon(plan.window), plan, limits, self.time_at(now)
        )
