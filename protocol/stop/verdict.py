"""The root's decision at a check, and its form on the wire."""

import msgspec
import numpy as np

from peerwatt.protocol.problem import Vector
from peerwatt.protocol.progress import Check

STATUSES = ("", "converged", "infeasible", "not-converged", "hurried")  # the last: see `PATIENCE`
_NO_GAP = -1.0  # the wire carries only numbers, and no gap is negative
ASKS = 2  # after a verdict: whether the root wants a bound, and a proof


class Verdict(msgspec.Struct, frozen=True):
    status: str  # "" to go on
    now: Check
    best: Check  # of the best plan so far
    better_bound: bool = False  # this check's price gave the best lower bound so far
    proof: int = 0  # if infeasible: which direction proved it
    shortfall: float = 0.0  # if infeasible: by how much the limits fall short, at least
    size: float = 0.0  # of the best plan's costs

    SIZE = 14

    @property
    def best_is_now(self) -> bool:
        return self.best.round == self.now.round

    def packed(self) -> Vector:
        head = STATUSES.index(self.status), self.best_is_now, self.better_bound
        checks = [_NO_GAP if each is None else each for each in (*self.now, *self.best)]
        return np.array([*head, self.proof, self.shortfall, *checks, self.size], float)

    @classmethod
    def unpacked(cls, values: Vector) -> "Verdict":
        status, _, better_bound, proof, shortfall, *checks, size = values.tolist()
        now, best = _check(*checks[:4]), _check(*checks[4:])
        return cls(
            STATUSES[int(status)], now, best, bool(better_bound), int(proof), shortfall, size
        )


def read_answer(answer: Vector) -> tuple[Verdict, bool, bool, Vector]:
    """The root's verdict, its two asks, and its orders for the method."""
    bounding, proving = answer[Verdict.SIZE : Verdict.SIZE + ASKS].tolist()
    verdict = Verdict.unpacked(answer[: Verdict.SIZE])
    return verdict, bool(bounding), bool(proving), answer[Verdict.SIZE + ASKS :]


def _check(round: float, objective: float, gap: float, violation: float) -> Check:
    return Check(int(round), objective, None if gap == _NO_GAP else gap, violation)
