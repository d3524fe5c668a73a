"""Allowances keep the limits when the network splits.

An allowance is one agent's part of one limit. Each commit divides every limit anew: an agent gets
its own planned draw, plus an equal part of the headroom.

What always holds: for each limit, everyone's stored allowances sum to the limit at most, and every
plan being served lies within its agent's allowance. A group that is cut off plans within the sum of
its members' allowances, so it is safe whatever the others do.

A commit moves allowance between agents, and may be interrupted. So it has two steps. First everyone
stores the lower of its old and new allowance. Only when all have done so does anyone store the new
one. An interruption can lose allowance, until all members meet again, but can never add any.

Each allowance has a basis: the limit that was in force when it was granted. If the limit has been
lowered since, absent members may still use their old parts, so those present bear the whole cut.

Vectors here have one entry per slot and one more. That last one is the agent's fraction of the
limit in the slots that a rolling horizon has yet to reach.
"""

from dataclasses import dataclass, replace

import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.messaging.tree import Tree
from peerwatt.protocol.problem import Limit, Task, Vector
from peerwatt.protocol.state.ledger import Allowance, Plan

# The basis of a limit that has never been divided. It stands for ∞, which the wire does not carry.
UNKNOWN = 1e100


@dataclass
class AllowanceTable:
    """One row per limit."""

    limits: list[Limit]
    window: int
    whole: Vector  # the limits themselves
    held: Vector
    basis: Vector
    budget: Vector  # what the agents present may share
    budget_basis: Vector

    @classmethod
    def open(cls, task: Task, stored: dict[str, Allowance], window: int) -> "AllowanceTable":
        """Our stored allowances, moved on to the present window."""
        whole = np.ones((len(task.limits), task.slots + 1))
        held, basis = np.zeros_like(whole), np.full_like(whole, UNKNOWN)
        for row, limit in enumerate(task.limits):
            bound = task.coupling.upper if limit.sign > 0 else -task.coupling.lower
            whole[row, :-1] = bound[limit.rows]
            if old := stored.get(limit.key):
                moved = window - old.window
                held[row] = _moved_on(old.amount, moved, old.amount[-1] * whole[row])
                later = whole[row] if old.basis[-1] < UNKNOWN else basis[row]
                basis[row] = _moved_on(old.basis, moved, later)
        return cls(task.limits, window, whole, held, basis, whole, whole)

    def confine(self, tree: Tree, task: Task) -> Steps[Coupling | None]:
        """The coupling for a group that lacks members. None if it holds no allowance yet."""
        member = np.array([task.member[limit.rows.start] for limit in self.limits])
        totals = yield from tree.total(np.append(self.held, member), -self.basis.ravel())
        held, members, basis = np.split(totals, np.cumsum([self.held.size, member.size]))
        held, basis = held.reshape(self.held.shape), -basis.reshape(self.held.shape)
        basis[members == 0] = self.whole[members == 0]
        if (basis >= UNKNOWN).any():
            return None
        # The absent cannot hear that a limit was lowered, so the present bear all of the cut.
        self.budget = held - np.maximum(basis - self.whole, 0)
        self.budget_basis = np.minimum(basis, self.whole)
        lower, upper = task.coupling.lower.copy(), task.coupling.upper.copy()
        for limit, budget in zip(self.limits, self.budget, strict=True):
            (upper if limit.sign > 0 else lower)[limit.rows] = limit.sign * budget[:-1]
        return replace(task.coupling, lower=np.minimum(lower, upper), upper=upper)

    def divide(self, tree: Tree, use: Vector, fraction: Vector) -> Steps[Vector]:
        """Our allowances for a new plan: our own draw, and our fraction of the headroom.

        Headroom first goes to those who relieve the limit (solar under an import limit), so that
        as few as possible are obliged to supply.
        """
        own = np.zeros_like(self.whole)
        for row, limit in enumerate(self.limits):
            own[row, :-1] = limit.sign * use[limit.rows]
        drawn, relief = np.maximum(own, 0), np.maximum(-own, 0)
        totals = yield from tree.total(np.append(drawn, relief))
        all_drawn, all_relief = totals.reshape(2, *own.shape)
        headroom = self.budget - all_drawn + all_relief
        released = np.clip(headroom, 0, all_relief)
        # A plan may miss a limit by the tolerance; the allowances do not.
        cut = np.clip(-headroom, 0, all_drawn)
        part = np.array([fraction[limit.rows.start] for limit in self.limits]).reshape(-1, 1)
        amount: Vector = (
            own
            + released * relief / np.maximum(all_relief, 1e-300)
            - cut * drawn / np.maximum(all_drawn, 1e-300)
            + part * (headroom - released + cut)
        )
        return amount

    def lowered(self, new: Vector) -> dict[str, Allowance]:
        return self._entries(np.minimum(self.held, new), np.maximum(self.basis, self.budget_basis))

    def raised(self, new: Vector) -> dict[str, Allowance]:
        return self._entries(new, self.budget_basis)

    def interim(self, old: Plan, new: Vector, amount: Vector, member: Vector) -> Vector:
        """Power that fits the old and the new allowances. Where none does, imports come first."""
        before = _moved_on([*old.power, 0.0], self.window - old.window, np.zeros(new.size + 1))[:-1]
        ours = [row for row, limit in enumerate(self.limits) if member[limit.rows.start]]
        signs = {self.limits[row].sign for row in ours}
        if not signs:
            return new
        lower, higher = np.sort([before, new], axis=0)
        if signs == {-1}:
            return np.array(higher)
        power, room = lower, np.full(new.size, np.inf)
        for row in ours:
            both = np.minimum(self.held[row], amount[row])[:-1]
            if self.limits[row].sign > 0:
                room = np.minimum(room, np.maximum(both, lower))
            else:
                power = np.maximum(power, np.minimum(-both, higher))
        return np.array(np.minimum(power, room))

    def _entries(self, amount: Vector, basis: Vector) -> dict[str, Allowance]:
        return {
            limit.key: Allowance(self.window, amount[row].tolist(), basis[row].tolist())
            for row, limit in enumerate(self.limits)
        }


def _moved_on(old: list[float], slots: int, later: Vector) -> Vector:
    kept = old[slots:-1]
    return np.concatenate([kept, later[len(kept) : -1], old[-1:]])
