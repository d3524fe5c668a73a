"""On/off decisions, by taking turns after the convex plan.

The convex plan lets each switch be partly on. It gives a total, prices, and a lower bound that
holds for the true problem too. Then come passes, each of two steps:

1. Each agent with switches, in turn, solves its own MILP against the others' total.
2. With all switches fixed, the network solves the convex rest, warm.

The first pass is soft. An agent plans at nearly the convex plan's prices, and may pass a limit
cheaply, since those after it have yet to move. In later passes it pays the bill, and a price for an
overload that is above all others. That price grows on each row that stays overloaded, which moves
agents out of a deadlock in which any one move would only shift the overload.

The best plan that keeps the limits is taken. This is a search: if no pass finds such a plan, that
proves nothing. Where it leaves a wide gap, it starts again from the best plan with a soft pass.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.planning.appraisal import Appraiser, Candidate
from peerwatt.protocol.planning.solver import EpochSolver
from peerwatt.protocol.planning.turns import PLIABLE, RIGID, Turns
from peerwatt.protocol.problem import Point, Turn, Vector

# The soft pass plans at this blend of the convex plan's prices with the bill. The prices alone
# would make all slots in which a limit binds look alike.
TRUST = 0.9
# The price of an overload, in mean prices. Each new try of the search has another soft one.
SOFT_OVERLOADS, HARD_OVERLOAD = (0.3, 0.1, 1.0, 0.2, 0.5), 100.0
# The search is tried again while the gap is above this, and the tries times the agents with
# switches are below `EFFORT` for each such gap. One unlucky turn costs a few far more than many.
WIDE_GAP, EFFORT = 0.01, 50
ABOVE_ALL_COSTS = 10.0  # a hard overload costs at least this many times the dearest cost
FULL = 0.01  # of a typical agent's power; less room than this is none
# A lower peak gains nothing until all of its slots are lowered. So each slot also pays this part
# of the peak's price for what it draws above the convex plan's peak.
ABOVE_PEAK = 0.05
# A switch in the present slot is flipped only to save this part of what its power costs in a slot.
# In the soft pass that has to outweigh the overload's price too.
RELUCTANCE, SOFT_RELUCTANCE = 0.1, 0.5
LITTLE_GAIN = 1e-3  # of the costs; a pass that gains less is the last
MAX_PASSES, MAX_URGENT_PASSES = 12, 3


class Switching:
    def __init__(self, solver: EpochSolver, appraiser: Appraiser, turns: Turns) -> None:
        self._solver, self._appraiser, self._turns = solver, appraiser, turns
        context = appraiser.context
        self._coupling = self._capped = context.coupling
        self._mover = appraiser.task.mover
        mean = float(np.abs(appraiser.price).sum()) / context.task.slots
        self._mean_price = max(mean, context.sizes.price * (not mean))
        self.overload_price = max(HARD_OVERLOAD * self._mean_price, ABOVE_ALL_COSTS * solver.worth)
        appraiser.switched, appraiser.reluctance = True, RELUCTANCE * self._mean_price

    def run(self, convex: Point, passes: int = MAX_PASSES) -> Steps[Candidate]:
        """The best plan found, which may break a limit."""
        coupling, peak = self._coupling, self._coupling.peak
        plan = yield from self._appraiser.appraise(convex)
        self._full_if_convex = self._full(plan)
        if peak:
            level = max(plan.total[:peak].max(), coupling.paid_peak)
            self._capped = replace(coupling, upper=np.append([level] * peak, coupling.upper[peak:]))
        return (yield from self._search(plan, SOFT_OVERLOADS[0], passes))

    def try_again(self, best: Candidate, agents: int) -> Steps[Candidate]:
        """`agents` counts those with switches."""
        appraiser = self._appraiser
        for tries, soft_overload in enumerate(SOFT_OVERLOADS[1:], 1):
            narrow = appraiser.holds(best) and best.gap <= max(WIDE_GAP, appraiser.tolerance)
            if narrow or best.waiting or tries * agents >= EFFORT * best.gap / WIDE_GAP:
                break
            found = yield from self._search(best, soft_overload, MAX_PASSES)
            best = min(best, found, key=appraiser.rank)
        return best

    def _search(self, plan: Candidate, soft_overload: float, passes: int) -> Steps[Candidate]:
        appraiser, coupling = self._appraiser, self._capped
        overload = np.full(coupling.size, self.overload_price)
        overload[: coupling.peak] = ABOVE_PEAK * coupling.peak_price
        best = plan = yield from self._soft_pass(plan, soft_overload)
        for number in range(1, min(passes, MAX_URGENT_PASSES) if self._solver.urgent else passes):
            before = best
            if appraiser.certifies(best):
                break
            plan = yield from self._rest(plan)
            best = min(best, plan, key=appraiser.rank)
            if appraiser.certifies(best):
                break
            turn = Turn(coupling, plan.total, 0 * overload, overload, appraiser.reluctance)
            plan = yield from self._pass(plan, turn)
            best = min(best, plan, key=appraiser.rank)
            if appraiser.holds(best):
                gain = before.score - best.score if appraiser.holds(before) else np.inf
                if best.waiting or plan.waiting or (number > 1 and gain <= LITTLE_GAIN * best.size):
                    break
            overload = appraiser.heavier(overload, plan)
        return best

    def _soft_pass(self, plan: Candidate, soft_overload: float) -> Steps[Candidate]:
        mean, coupling, shadow = self._mean_price, self._capped, self._appraiser.price
        # Room that only the switches leave is free, and just what goes beyond it displaces others.
        trust = TRUST * (self._full(plan) | ~self._full_if_convex)
        soft = replace(coupling, buy=(1 - trust) * coupling.buy, sell=(1 - trust) * coupling.sell)
        soft = replace(soft, peak_price=(1 - TRUST) * coupling.peak_price)
        price, overload = trust * shadow, soft_overload * mean + (TRUST - trust) * np.abs(shadow)
        return self._pass(plan, Turn(soft, plan.total, price, overload, SOFT_RELUCTANCE * mean))

    def _full(self, plan: Candidate) -> NDArray[np.bool_]:
        """The rows that are at their upper limit."""
        return plan.total >= self._coupling.upper - FULL * self._appraiser.context.sizes.power

    def _pass(self, plan: Candidate, turn: Turn) -> Steps[Candidate]:
        for sweep in (RIGID, PLIABLE):
            if (yield from self._turns.count(sweep)):
                move = partial(self._switch, turn)
                point = yield from self._turns.sweep(sweep, plan, turn.coupling, move)
                plan = yield from self._appraiser.appraise(point)
        return plan

    def _switch(self, turn: Turn, share: Coupling, others: Vector) -> Point:
        assert self._mover is not None
        return self._mover.switch(turn._replace(coupling=share, others=others))

    def _rest(self, plan: Candidate) -> Steps[Candidate]:
        """The convex rest. It may pass the limits at a price, so that it always has a solution."""
        soft = replace(self._coupling, overload_price=self.overload_price)
        point = yield from self._solver.with_switches_fixed(self._appraiser.task, plan.point, soft)
        return (yield from self._appraiser.appraise(point))
