"""One agent's private side, whatever the form of its problem."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.live import rates
from peerwatt.protocol.live.owner import Drawn, MeanPower
from peerwatt.protocol.problem import Form, Side, Task, Vector
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger, Plan
from peerwatt.protocol.state.series import FileSeries
from peerwatt.scenarios.solving.fast import FastLocal, local_solver
from peerwatt.scenarios.solving.general import GeneralLocal
from peerwatt.scenarios.solving.model import Layout, ModelTemplate

Solver = FastLocal | GeneralLocal
_NOT_THE_OPERATORS = (shared.ENROLLED, shared.WINDOW, shared.PEAK)
LARGEST_SCALE = 1e90  # the census sums the agents' scales, and carries no number above 1e100


@dataclass
class Formulation:
    """A local problem before it is compiled. The central reference starts from here too."""

    form: Form
    template: ModelTemplate
    coupling: Coupling
    task: Callable[[Solver, Layout], Task]
    link_sizes: dict[str, int]
    exact: ModelTemplate | None = None  # if it has switches, which `template` relaxes


class ProblemOwner(ABC):
    """Implements the protocol's `Owner`. These defaults suit a problem that never changes."""

    @abstractmethod
    def formulate(
        self, ledger: Ledger, worth: float | None = None, fairness: float = 0.0
    ) -> Formulation: ...

    @abstractmethod
    def kinds(self, thorough: bool) -> set[str]:
        """The kinds of problem that this agent fits. It compiles its model only if `thorough`."""

    @property
    @abstractmethod
    def through_cvxpy(self) -> bool:
        """Whether `algorithm.solver` asks for it."""

    @property
    def rolls(self) -> bool:
        return False

    @property
    def can_relax(self) -> bool:
        return False

    @property
    def drives(self) -> bool:
        return False

    @property
    def safe_power(self) -> float:
        return 0.0

    @property
    def meters(self) -> list[str]:
        return []

    @property
    def meter_timeout(self) -> float:
        return math.inf

    def stuck(self, ledger: Ledger) -> list[int]:
        return []

    def switches(self) -> bool:
        """Whether its config has on/off decisions."""
        return False

    def build(self, ledger: Ledger, worth: float | None = None, fairness: float = 0.0) -> Task:
        formulation = self.formulate(ledger, worth, fairness)
        for template in filter(None, (formulation.template, formulation.exact)):
            template.through_cvxpy = self.through_cvxpy
        task = formulation.task(*local_solver(formulation.template))
        if not all(abs(each) < LARGEST_SCALE for each in task.local.scales):
            raise InputError("the numbers of its model are too large or too small to plan with")
        return task

    def drawn(self, ledger: Ledger) -> Drawn:
        return {}

    def billed_month(self, slot: int) -> int | None:
        return None

    def first_ledger(self, members: int) -> Ledger:
        return Ledger({}, shared.counter(shared.ENROLLED, members))

    def read_files(self, ledger: Ledger) -> dict[str, FileSeries]:
        return {}

    def files_version(self) -> object:
        return None

    def advance(self, ledger: Ledger, served: MeanPower, now: float) -> dict[str, Any]:
        return ledger.own

    def limits(self, ledger: Ledger, window: int) -> list[tuple[Side, Vector]]:
        sides = self.all_limits(ledger, window)
        return [(side, limit) for side, limit in sides if side.member and limit[0] < math.inf]

    def all_limits(self, ledger: Ledger, window: int) -> list[tuple[Side, Vector]]:
        return []

    def follow(self, ledger: Ledger, plan: Plan) -> Vector:
        return rates.planned(plan)

    def departs(self, ledger: Ledger, now: float) -> bool:
        return False

    def time_at(self, now: float) -> float:
        return 0.0

    def until_next_window(self, now: float) -> float:
        return math.inf

    def check_shared(self, values: dict[str, Any], now: float) -> None:
        if values.get(shared.WINDOW, 0) > math.floor(self.time_at(now)) + 1:
            raise InputError("its clock is more than a slot ahead of ours")
        self.check_changes(operator_changes(values))

    def check_changes(self, changes: dict[str, Any]) -> None:
        if changes:
            raise InputError("this problem has no tariff or limits to change")

    def in_force(self, settings: shared.SharedSettings) -> dict[str, Any]:
        return shared.values(settings)


def operator_changes(values: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in values.items()
        if key not in _NOT_THE_OPERATORS and not key.startswith((shared.LEFT, shared.UNMODELLED))
    }
