"""Judging a plan that the agents have changed since the stop rule saw it, in one trip.

The root judges it as the stop rule would, against the same lower bound. It sends its figures to
all, so every choice that rests on them is the same at everyone.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerwatt.protocol.algorithms.method import Estimate
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import NOTHING, Point, Task, Vector
from peerwatt.protocol.stop.certificate import EXACT, GROSS_COST_FLOOR, NO_BOUND
from peerwatt.protocol.stop.coupled import CoupledCertificate
from peerwatt.protocol.stop.rule import StopRule

NO_GAP = -NO_BOUND  # stands for ∞, which the wire does not carry
WASTEFUL = 1e-3  # of a typical agent's power; less untidiness than this is the solvers' noise


class Candidate(NamedTuple):
    """A plan of the whole network. Only `point` is our own."""

    point: Point
    totals: Vector  # each row's sum of the uses, then of their sizes
    objective: float
    gap: float
    violation: float
    size: float = 0.0  # of the costs
    score: float = 0.0  # the objective, with the penalties that steer the plan
    repair_cost: float = 0.0
    excess: float = 0.0  # the violation summed over all rows
    tidier: float = 0.0  # than the plan that it was compared with, relative to the energy moved
    wasteful: float = 0.0  # how many agents curtail, or cycle a battery
    waiting: float = 0.0  # how many have a change for the next epoch

    @property
    def total(self) -> Vector:
        return self.totals[: self.totals.size // 2]

    @property
    def is_exact(self) -> bool:
        """Whether it meets the limits, so that its cost is a true upper bound."""
        return self.violation <= EXACT


class Appraiser:
    def __init__(self, rule: StopRule, tolerance: float, waiting: Callable[[], bool]) -> None:
        """`rule` has run, and holds the lower bound."""
        self.tolerance, self._waiting, self._rule = tolerance, waiting, rule
        self.context, self._certificate = rule.context, rule.certificate
        if rule.context.coupling.overload_price < math.inf:  # we count an overload as a violation
            strict = replace(rule.context.coupling, overload_price=math.inf)
            self.context = replace(rule.context, coupling=strict)
            self._certificate = CoupledCertificate(self.context)
        self.task: Task = rule.context.task  # the one that plans come from
        self.reluctance = 0.0  # as in `Turn`
        self.switched = False
        self.catch_up()

    def catch_up(self) -> None:
        """Take the rule's price and bound."""
        rule = self._rule
        self.price, self._lower = rule.price, rule.decider.lower if rule.decider else -math.inf

    def holds(self, plan: Candidate) -> bool:
        return plan.violation <= self.tolerance

    def certifies(self, plan: Candidate) -> bool:
        return max(plan.gap, plan.violation) <= self.tolerance

    def proves(self, plan: Candidate) -> bool:
        return plan.is_exact and self.certifies(plan)

    def rank(self, plan: Candidate) -> tuple[bool, float]:
        """Lower is better. Of plans that break a limit, only the breach counts."""
        holds = self.holds(plan)
        return not holds, plan.score + plan.repair_cost if holds else plan.excess

    def heavier(self, weights: Vector, plan: Candidate) -> Vector:
        """The weights of an overload, doubled on the rows that this plan still overloads."""
        missed = np.abs(self.context.coupling.excess(plan.total))
        return np.where(missed > self.tolerance * missed.max(), 2 * weights, weights)

    def appraise(self, point: Point, before: Point | None = None) -> Steps[Candidate]:
        tree, mover, penalties = self.context.tree, self.task.mover, self.task.penalties(point)
        paid = point._replace(cost=point.cost - penalties)
        ours = yield from self._certificate.local_sums(Estimate(paid, self.price))
        tidier = waste = 0.0
        if mover:
            untidiness, waste = mover.untidiness(point)
            tidier = mover.untidiness(before)[0] - untidiness if before else 0.0
            penalties += self.reluctance * mover.flipped(point)
        wasteful = waste > WASTEFUL * self.context.sizes.power
        more = [penalties, tidier, wasteful, self._waiting()]
        sums, _ = yield from tree.gather(np.append(more, ours.sums))
        figures = len(Candidate._fields) - 2
        answer = self._judge(*np.split(sums, [len(more)])) if tree.is_root else NOTHING
        answer = yield from tree.scatter(answer, figures + 2 * self.context.coupling.size)
        return Candidate(point, answer[figures:], *answer[:figures].tolist())

    def sharpen(self, own_bound: float) -> Steps[None]:
        """Take a better bound from each agent's minimum at the stop rule's own price."""
        (dual_value,), _ = yield from self.context.tree.gather(np.array([max(own_bound, NO_BOUND)]))
        lower = dual_value - self.context.coupling.conjugate(self._rule.price)
        self._lower = max(self._lower, lower if lower > NO_BOUND / 2 else -math.inf)

    def _judge(self, more: Vector, sums: Vector) -> Vector:
        now = self._certificate.assess(sums, NOTHING)
        penalties, tidier, wasteful, waiting = more
        if self.switched and now.size == abs(now.objective):
            # A wide gap must hold relative to the optimum too, which may be as low as the bound.
            now = now._replace(
                size=np.clip(abs(self._lower), GROSS_COST_FLOOR * now.size, now.size)
            )
        slots = self.task.slots or 1
        moved = max(now.totals.reshape(2, -1)[1, :slots].sum(), self.context.sizes.power)
        plan = now.objective, min(now.gap(self._lower), NO_GAP), now.violation, now.size
        costs = now.objective + penalties, now.repair_cost, now.excess
        return np.concatenate([plan, costs, [tidier / moved, wasteful, waiting], now.totals])
