"""Choosing among plans of equal cost: least curtailment, then least cycling, then charging early.

A splitting method ends in the middle of the optimal plans, where cars trickle and batteries cycle
for nothing. A cost small enough to leave the optimum alone is too small for the rounds to resolve.
So each agent tidies afterwards, at no higher cost, and passing no limit further than before.

Some waste can end only by a joint move, as when one battery charges another. So the wasteful agents
also try a fresh start: all jump to their tidiest plans at the network's prices, and then mend the
limits by turns. That is kept only if it is as cheap, and tidier.

What always holds: a plan that was certified is replaced only by one that is certified too.
"""

from dataclasses import replace

import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.planning.appraisal import Appraiser, Candidate
from peerwatt.protocol.planning.turns import CURTAILING, FEW, GROUP, TIDYING, Move, Turns
from peerwatt.protocol.problem import NOTHING, Point, Turn, Vector

LITTLE_GAIN = 5e-3  # in `Candidate.tidier`; a pass that gains less is the last
MAX_PASSES = 4
# The prices are inexact. So in a jump, this many tolerances of what our use costs count as nothing.
LEEWAY = 10.0
ROUNDING = 1e-7  # of the costs


class Tidying:
    def __init__(
        self, appraiser: Appraiser, turns: Turns, movers: int, overload_price: float
    ) -> None:
        """`overload_price` must be above all costs."""
        self._appraiser, self._turns, self._movers = appraiser, turns, movers
        self._coupling, self._mover = appraiser.context.coupling, appraiser.task.mover
        self._dear = np.full(self._coupling.size, overload_price)
        self._kept = Turn(self._coupling, NOTHING, 0 * self._dear, NOTHING, appraiser.reluctance)

    def run(self, plan: Candidate, urgent: bool) -> Steps[Candidate]:
        switched = self._appraiser.switched
        # A search has no certificate to keep, so its first pass also mends what the rounds left.
        turn = self._kept._replace(overload_price=self._dear) if switched else self._kept
        for number in range(MAX_PASSES):
            if number or switched or self._movers <= FEW:
                tidied = yield from self._pass(plan, turn, turn, plan)
            elif plan.tidier:  # the repair has made this pass
                tidied = plan
            else:
                move = self._move(plan, turn)
                point = yield from self._turns.at_once(self._movers, plan, turn.coupling, move)
                tidied = yield from self._appraiser.appraise(point, plan.point)
            plan, turn = tidied if self._is_no_worse(tidied, plan) else plan, self._kept
            if urgent or tidied.waiting:
                return plan
            if plan is not tidied or tidied.tidier <= LITTLE_GAIN or self._movers == 1:
                break
        if tidied.wasteful and 1 < self._movers <= GROUP:
            fresh = yield from self._start_afresh(plan)
            if fresh.tidier > LITTLE_GAIN and self._is_no_worse(fresh, plan):
                return fresh
        return plan

    def within(self, point: Point, share: Coupling, others: Vector) -> Point:
        """Our tidiest plan, passing no limit further than this one."""
        turn = self._kept._replace(coupling=share, others=others)
        return self._mover.tidy(point, turn) if self._mover else point

    def _is_no_worse(self, new: Candidate, old: Candidate) -> bool:
        appraiser = self._appraiser
        if old.is_exact and not new.is_exact:
            return False
        if appraiser.certifies(old):
            return appraiser.certifies(new)
        broken, cost = appraiser.rank(old)
        return appraiser.rank(new) <= (broken, cost + ROUNDING * (cost if broken else old.size))

    def _start_afresh(self, plan: Candidate) -> Steps[Candidate]:
        appraiser, coupling, mover = self._appraiser, self._coupling, self._mover

        def jump(share: Coupling, others: Vector) -> Point:
            assert mover is not None
            if not mover.untidiness(plan.point)[1]:
                return plan.point
            free = Coupling.unbounded(share.size)
            turn = self._kept._replace(coupling=free, others=others, price=appraiser.price)
            bill = np.abs(appraiser.price) @ np.abs(plan.point.use) + abs(plan.point.cost)
            return mover.tidy(plan.point, turn, LEEWAY * appraiser.tolerance * bill)

        jumped = yield from self._turns.at_once(self._movers, plan, coupling, jump)
        fresh = yield from appraiser.appraise(jumped)
        mending = spilling = self._kept._replace(overload_price=self._dear)
        if (yield from self._turns.count(CURTAILING)):
            # A surplus that costs money will be curtailed, as one above an export limit will.
            unwanted = (coupling.sell < 0) & (coupling.buy >= 0)
            lower = np.where(unwanted, np.maximum(coupling.lower, 0), coupling.lower)
            spilled = replace(coupling, lower=lower, sell=np.where(unwanted, 0, coupling.sell))
            spilling = mending._replace(coupling=spilled, spills=True)
        fresh = yield from self._pass(fresh, spilling, mending, plan)
        return (yield from self._pass(fresh, mending, mending, plan))

    def _pass(self, plan: Candidate, first: Turn, last: Turn, old: Candidate) -> Steps[Candidate]:
        """`last` is for the agents that can curtail. The result is compared with `old`."""
        for sweep, turn in ((TIDYING, first), (CURTAILING, last)):
            if (yield from self._turns.count(sweep)):
                move = self._move(plan, turn)
                point = yield from self._turns.sweep(sweep, plan, turn.coupling, move)
                plan = yield from self._appraiser.appraise(point, old.point)
        return plan

    def _move(self, plan: Candidate, turn: Turn) -> Move:
        def move(share: Coupling, others: Vector) -> Point:
            assert self._mover is not None
            return self._mover.tidy(plan.point, turn._replace(coupling=share, others=others))

        return move
