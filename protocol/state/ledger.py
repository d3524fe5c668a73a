"""All that an agent must not forget. It is immutable, so a change is a new object."""

from typing import Any

import msgspec

from peerwatt.protocol.problem import DevicePower
from peerwatt.protocol.state.series import FileSeries
from peerwatt.protocol.state.shared import SharedSettings


class Total(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a plan puts against one side of a limit, over all agents, by slot."""

    planned: list[float]  # with all that is reserved for absent members
    flexible: list[float]  # the part of it that the guard can shed
    least: list[float] = []  # the part of that which it can shed only by stopping devices
    ahead: list[float] = []  # the part of that which other agents stop before we stop any
    stale: list[float] = []  # the part of `flexible` that is shed while its meter is stale


class Plan(msgspec.Struct, frozen=True):
    epoch: int
    window: int  # how many slots a rolling horizon had moved on
    power: list[float]
    price: list[float]
    details: dict[str, Any]
    devices: tuple[DevicePower, ...] = ()
    elapsed: float = 0.0  # the part of the first slot that had passed
    instant: bool = False  # whether its limits are on rates, not on the slots' means
    totals: dict[str, Total] = {}
    best_effort: bool = False
    reason: str | None = None  # for a best-effort plan: why, and who goes short
    origin: str = ""  # of its view; the sides of a partition may use the same epoch number
    partial: bool = False  # whether its totals count absent members, at their allowances
    agreed_at: float | None = None  # by our own clock

    @property
    def name(self) -> str:
        return f"{self.epoch}/{self.origin}"


class Allowance(msgspec.Struct, frozen=True):
    """Our part of one limit: an entry per slot, and then our fraction of all later slots."""

    window: int
    amount: list[float]
    basis: list[float]  # everyone's amounts sum to this at most
    exposure: list[float] = []  # how far above `amount` we would be if all our supply stopped
    all_exposure: list[float] = []  # the sum of everyone's


class Ledger(msgspec.Struct, frozen=True):
    own: dict[str, Any]  # the agent's model, with accepted changes; opaque to the protocol
    shared: SharedSettings = msgspec.field(name="terms")
    plan: Plan | None = None
    pending: tuple[Plan, ...] = ()  # newer plans, whose commits have had only their first step
    allowances: dict[str, Allowance] = {}
    granted: SharedSettings | None = None  # the settings when all members last committed together
    forfeited: bool = False  # it gave its allowances up, so it may not claim a first one
    leaving: bool = False
    series: dict[str, FileSeries] = {}  # what the members last agreed that their files say
    epoch: int = 0  # no higher epoch has been shown or promised
    commits: dict[str, int] = {}  # by neighbour: the last epoch that we committed together

    @property
    def plans(self) -> list[Plan]:
        """From old to new. There are several during a commit."""
        return [self.plan, *self.pending] if self.plan else []
