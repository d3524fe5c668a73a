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

An absent member's supply may have stopped. Its exposure is how far that would put it above its
allowance, and the group leaves that much room too.

A limit that has never been divided has no allowances. If at least half of all members are present,
each of them claims an equal fraction. A smaller group may be newcomers cut off from a running site.
The other half may claim too, so the basis of a claim is the limit as the absent may believe it.

Vectors here have one entry per slot and one more. That last one is the agent's fraction of the
limit in the slots that a rolling horizon has yet to reach.
"""

from dataclasses import dataclass, replace

import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.messaging.tree import Tree
from peerwatt.protocol.problem import Limit, Task, Vector
from peerwatt.protocol.state.ledger import Allowance

# The basis of a limit that has never been divided. It stands for ∞, which the wire does not carry.
UNKNOWN = 1e100
_TINY = 1e-300  # in place of a divisor of 0, whose dividend is 0 too


@dataclass
class AllowanceTable:
    """One row per limit."""

    limits: list[Limit]
    window: int
    whole: Vector  # the limits themselves
    believed: Vector  # the most that absent members may take them to be
    held: Vector
    basis: Vector
    exposure: Vector
    all_exposure: Vector
    budget: Vector  # what the agents present may share
    budget_basis: Vector

    @classmethod
    def open(
        cls, task: Task, stored: dict[str, Allowance], window: int, granted: dict[str, Vector]
    ) -> "AllowanceTable":
        """Our stored allowances, moved on to the present window.

        `granted` has the limits as absent members may still believe them to be.
        """
        whole = np.ones((len(task.limits), task.slots + 1))
        held, exposure, all_exposure = np.zeros((3, *whole.shape))
        basis, believed = np.full_like(whole, UNKNOWN), whole.copy()
        for row, limit in enumerate(task.limits):
            bound = task.coupling.upper if limit.sign > 0 else -task.coupling.lower
            whole[row, :-1] = bound[limit.rows]
            believed[row, :-1] = np.maximum(whole[row, :-1], granted.get(limit.key, 0.0))
            if old := stored.get(limit.key):
                moved, later = window - old.window, believed[row]
                held[row] = _moved_on(old.amount, moved, old.amount[-1] * later)
                basis[row] = _moved_on(old.basis, moved, later)
                exposure[row, :-1] = shifted(old.exposure, moved, task.slots)
                all_exposure[row, :-1] = shifted(old.all_exposure, moved, task.slots)
        stored_rows = held, basis, exposure, all_exposure
        return cls(task.limits, window, whole, believed, *stored_rows, whole, whole)

    @property
    def reserved(self) -> Vector:
        """What is kept free for the absent, by limit and slot."""
        return (self.budget_basis - self.budget)[:, :-1]

    def confine(self, tree: Tree, task: Task, takes_part: bool, claim: float) -> Steps[Coupling]:
        """The coupling for a group that lacks members.

        `claim` is our fraction of any limit that nobody present has an allowance for.
        """
        member = takes_part * self.of_limits(task.member)[:, :1]
        sums = [member * self.held, member * self.exposure, member * claim * self.believed]
        divided = self.basis < UNKNOWN
        maxima = [-np.where(member, self.basis, UNKNOWN), self.all_exposure, divided]
        maxima.append(member * self.believed)
        totals = yield from tree.total(np.ravel(sums), np.ravel(maxima))
        by_limit = totals.reshape(7, *self.held.shape)
        held, exposure, claimed, basis, all_exposure, divided, believed = by_limit
        self.held = np.where(divided, self.held, sums[2])
        held = np.where(divided, held, claimed)
        basis = np.where(-basis < UNKNOWN, -basis, np.maximum(believed, self.whole))
        # The absent cannot hear that a limit was lowered, so the present bear all of the cut.
        cut = np.maximum(basis - self.whole, 0)
        self.budget = held - cut - np.maximum(all_exposure - exposure, 0)
        self.budget_basis = np.minimum(basis, self.whole)
        lower, upper = task.coupling.lower.copy(), task.coupling.upper.copy()
        for limit, budget in zip(self.limits, self.budget, strict=True):
            (upper if limit.sign > 0 else lower)[limit.rows] = limit.sign * budget[:-1]
        return replace(task.coupling, lower=np.minimum(lower, upper), upper=upper)

    def of_limits(self, rows: Vector) -> Vector:
        """The entries of a vector over the coupling's rows, by limit and slot."""
        picked = [rows[limit.rows] for limit in self.limits]
        return np.array(picked, float).reshape(len(self.limits), self.whole.shape[1] - 1)

    def divide(self, own: Vector, net: Vector, gross: Vector, fraction: Vector) -> Vector:
        """Our allowances for a new plan: our own draw, and our fraction of the headroom.

        `net` sums everyone's draws against each limit, and `gross` their absolute values. An agent
        that supplies has a negative draw, which obliges it to supply. Headroom first cancels that.
        """
        later = np.zeros((len(self.limits), 1))
        own, net, gross = (np.hstack([each, later]) for each in (own, net, gross))
        drawn, relief = np.maximum(own, 0), np.maximum(-own, 0)
        all_drawn = np.maximum((gross + net) / 2, drawn)
        all_relief = np.maximum((gross - net) / 2, relief)
        headroom = self.budget - net
        released = np.clip(headroom, 0, all_relief)
        # A plan may miss a limit, by the tolerance or by what fixed loads force. Allowances do not.
        cut = np.clip(-headroom, 0, all_drawn)
        amount: Vector = (
            own
            + released * relief / np.maximum(all_relief, _TINY)
            - cut * drawn / np.maximum(all_drawn, _TINY)
            + self.of_limits(fraction)[:, :1] * (headroom - released + cut)
        )
        return amount

    def lowered(self, new: Vector) -> dict[str, Allowance]:
        basis = np.maximum(np.where(self.basis < UNKNOWN, self.basis, 0), self.budget_basis)
        none = np.zeros_like(self.exposure)  # so that none of the sum is taken to be ours
        return self._entries(np.minimum(self.held, new), basis, none, self.all_exposure)

    def raised(self, new: Vector, exposure: Vector, all_exposure: Vector) -> dict[str, Allowance]:
        return self._entries(new, self.budget_basis, exposure, all_exposure)

    def _entries(self, amount: Vector, basis: Vector, *exposures: Vector) -> dict[str, Allowance]:
        slots = self.whole.shape[1] - 1
        return {
            limit.key: Allowance(
                self.window,
                amount[row].tolist(),
                basis[row].tolist(),
                *(trimmed(each[row, :slots]) for each in exposures),
            )
            for row, limit in enumerate(self.limits)
        }


def owes_supply(allowances: dict[str, Allowance]) -> bool:
    """Whether the others' plans count on what this agent supplies, or absorbs."""
    return any(min(each.amount) < 0 for each in allowances.values())


def shifted(values: list[float] | Vector, by: int, slots: int, fill: float = 0.0) -> Vector:
    """A series by slot, for a window that begins `by` slots later."""
    moved = np.full(slots, fill)
    kept = np.asarray(values[max(by, 0) :], float)[: max(slots + min(by, 0), 0)]
    moved[max(-by, 0) : max(-by, 0) + kept.size] = kept
    return moved


def trimmed(values: Vector) -> list[float]:
    """A series as it is stored, without the zeros at its end. `shifted` puts them back."""
    (used,) = values.nonzero()
    kept: list[float] = values[: used[-1] + 1].tolist() if used.size else []
    return kept


def _moved_on(old: list[float], slots: int, later: Vector) -> Vector:
    kept = old[slots:-1]
    return np.concatenate([kept, later[len(kept) : -1], old[-1:]])
