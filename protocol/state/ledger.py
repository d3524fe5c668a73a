"""All that an agent must not forget. It is immutable, so a driver sees at once when to store it."""

from typing import Any

import msgspec

from peerwatt.protocol.state.shared import SharedSettings


class Plan(msgspec.Struct, frozen=True):
    epoch: int
    window: int  # how many slots a rolling horizon had moved on
    power: list[float]
    price: list[float]
    details: dict[str, Any]
    interim: bool = False  # between the two steps of a commit


class Allowance(msgspec.Struct, frozen=True):
    """Our part of one limit: an entry per slot, and then our fraction of all later slots."""

    window: int
    amount: list[float]
    basis: list[float]  # everyone's amounts sum to this at most


class Ledger(msgspec.Struct, frozen=True):
    own: dict[str, Any]  # the agent's model, with accepted changes; opaque to the protocol
    shared: SharedSettings = msgspec.field(name="terms")
    plan: Plan | None = None
    allowances: dict[str, Allowance] = {}
    leaving: bool = False
