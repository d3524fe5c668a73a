"""What an agent shows of its current epoch."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from peerwatt.protocol.state.ledger import Plan

MAX_TRACE = 2500


class Check(NamedTuple):
    """The whole network after a round. `gap` is None until there is a lower bound."""

    round: int
    objective: float
    gap: float | None
    violation: float


@dataclass
class Progress:
    state: str = "connecting"
    round: int = 0
    members: int = 0
    reason: str | None = None
    proof: str | None = None  # if infeasible: the part of `reason` that names the limits
    own_reason: str | None = None  # may hold device data, so it is never sent to peers
    own_infeasible: bool = False  # that reason is a target or limit of its own, not a failure
    sitting_out: bool = False  # the epoch went on without a member whose model failed
    finished: bool = False
    latest: Check | None = None  # once finished: the check of `proposal`
    size: float = 0.0  # once finished: of the costs, which that check's gap is relative to
    proposal: Plan | None = None  # the certified plan, or the best there was
    trace: deque[Check] = field(default_factory=lambda: deque(maxlen=MAX_TRACE))

    def finish(self, state: str, reason: str | None = None) -> None:
        self.state, self.reason, self.finished = state, reason, True
