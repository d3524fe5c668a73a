"""What the protocol asks of an agent's private side."""

from collections.abc import Callable
from typing import Any, Protocol

from peerwatt.protocol.problem import Side, Task, Vector
from peerwatt.protocol.state.ledger import Ledger, Plan
from peerwatt.protocol.state.series import FileSeries
from peerwatt.protocol.state.shared import SharedSettings

# Each device's mean power between two times of one slot, or None if no plan covers that slot.
MeanPower = Callable[[float, float], Vector | None]
# By slot that has ended: the mean power, and the sum of the devices' absolute means.
Drawn = dict[int, tuple[float, float]]
# By slot: its prices, as a list that begins with how well we know them. The highest list holds.
PastPrices = dict[int, list[float]]


class Owner(Protocol):
    """`Ledger.own` is its record of its model. Times are in slots since the horizon's start."""

    @property
    def rolls(self) -> bool:
        """Whether the horizon follows the clock."""

    @property
    def can_relax(self) -> bool:
        """Whether `build` can give up targets, for a best-effort plan."""

    @property
    def drives(self) -> bool:
        """Whether it has devices that must accept a lower plan before a commit goes on."""

    @property
    def safe_power(self) -> float: ...

    @property
    def meters(self) -> list[str]:
        """Those on whose readings this agent relies."""

    @property
    def meter_timeout(self) -> float: ...

    def stuck(self, ledger: Ledger) -> list[int]:
        """The devices that do not follow what we serve. `follow` says what they may draw."""

    def build(self, ledger: Ledger, worth: float | None = None, fairness: float = 0.0) -> Task:
        """With `worth`, targets may be missed, at multiples of that price for a unit of use.

        A car's price for going short grows by the part `fairness` as it loses all of its need.
        """

    def drawn(self, ledger: Ledger) -> Drawn:
        """In the last few slots, for the bills."""

    def billed_month(self, slot: int) -> int | None:
        """Under a demand charge, a number for the calendar month in which this slot begins."""

    def read_files(self, ledger: Ledger) -> dict[str, FileSeries]:
        """Our copies of the public series that come from files. It may be slow."""

    def files_version(self) -> object:
        """Changes when one of those files does."""

    def advance(self, ledger: Ledger, served: MeanPower, now: float) -> dict[str, Any]:
        """`own`, with the devices' states carried forward to now."""

    def limits(self, ledger: Ledger, window: int) -> list[tuple[Side, Vector]]:
        """The limits that this agent is under, by slot of that window."""

    def all_limits(self, ledger: Ledger, window: int) -> list[tuple[Side, Vector]]:
        """The same for every side of the site. One with no limit has an infinite one."""

    def follow(self, ledger: Ledger, plan: Plan) -> Vector:
        """What each device will really draw under this plan, by all that we know now."""

    def departs(self, ledger: Ledger, now: float) -> bool:
        """Whether the measurements differ from the plan by enough to plan again."""

    def time_at(self, now: float) -> float: ...

    def until_next_window(self, now: float) -> float: ...

    def check_shared(self, values: dict[str, Any], now: float) -> None:
        """Raise InputError for a shared setting that no model can be built from."""

    def in_force(self, settings: SharedSettings) -> dict[str, Any]:
        """Their values, over those of the config. Equal results give equal plans."""
