"""The root's decision at a check, and its form on the wire."""

from dataclasses import dataclass

import numpy as np

from peerwatt.protocol.problem import Vector
from peerwatt.protocol.progress import Check

STATUSES = ("", "converged", "infeasible", "not-converged", "hurried")  # the last: see `PATIENCE`
_NO_GAP = -1.0  # the wire carries only numbers, and no gap is negative


@dataclass(frozen=True)
class Verdict:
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
        now, best = (
            Check(int(round), objective, None if gap == _NO_GAP else gap, violation)
            for round, objective, gap, violation in np.reshape(checks, (2, -1)).tolist()
        )
        return cls(
            STATUSES[int(status)], now, best, bool(better_bound), int(proof), shortfall, size
        )
