"""Repair: from a plan that nearly meets the limits to one that does.

The rounds only approach the limits, and the last sliver of power may be very dear to move. So its
cost is measured, and not estimated. Each agent re-solves within the room that the others leave, and
passes on what it cannot absorb. A plan that meets the limits costs at least the optimum, so the gap
then lies between two proofs.

A large network first tries all at once, which takes one trip. Each agent cuts its part of the
excess, in proportion to what it draws. What is left goes round by turns. An excess weighs more on
each row where it stays, which moves it to rows that other agents can clear.

What always holds: each agent's plan keeps its own limits, whether or not the repair succeeds.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.planning.appraisal import Appraiser, Candidate
from peerwatt.protocol.planning.turns import FEW, MENDING, Turns
from peerwatt.protocol.problem import Local, Point, Turn, Vector

MAX_PASSES, MAX_URGENT_PASSES = 6, 2
_TINY = 1e-300  # in place of a divisor of 0, whose dividend is 0 too

Then = Callable[[Point, Coupling, Vector], Point]


class Repair:
    def __init__(self, appraiser: Appraiser, turns: Turns, local: Local, urgent: bool) -> None:
        self._appraiser, self._turns, self._local = appraiser, turns, local
        self._coupling = appraiser.context.coupling
        self._passes = MAX_URGENT_PASSES if urgent else MAX_PASSES

    def run(self, plan: Candidate, then: Then | None = None) -> Steps[Candidate]:
        """The result may still pass a limit. `then` is a further move, for the try all at once."""
        appraiser, weights = self._appraiser, np.ones(self._coupling.size)
        if not plan.is_exact and appraiser.context.sizes.agents > FEW:
            point = yield from appraiser.context.net.solve(self._at_once, plan, weights, then)
            plan = yield from appraiser.appraise(point, plan.point if then else None)
        for number in range(self._passes):
            if plan.is_exact or not (yield from self._turns.count(MENDING)):
                break
            thrifty = number < self._passes / 3
            move = partial(self._mend, plan, weights, thrifty)
            point = yield from self._turns.sweep(MENDING, plan, self._coupling, move)
            plan = yield from appraiser.appraise(point)
            weights = appraiser.heavier(weights, plan)
        return plan

    def _at_once(self, plan: Candidate, weights: Vector, then: Then | None) -> Point:
        coupling, use = self._coupling, plan.point.use
        part, (net, gross) = 1 / self._appraiser.context.sizes.agents, plan.totals.reshape(2, -1)
        excess = coupling.excess(net)
        way = np.sign(excess)
        caused = np.maximum(way * use, 0) / np.maximum((gross + way * net) / 2, _TINY)
        share = coupling.share(np.full(coupling.size, part))
        others = part * (net - excess) + caused * excess - use
        point = self._mend(plan, weights, True, share, others)
        return then(point, share, others) if then else point

    def _mend(
        self, plan: Candidate, weights: Vector, thrifty: bool, share: Coupling, others: Vector
    ) -> Point:
        """If `thrifty`, it leaves to others what would cost it more than the whole tolerance."""
        old = plan.point
        new = self._local.mend(Turn(share, others, 0 * others, weights, 0.0)) or old
        before, after = (each.cost + share.bills(others + each.use).sum() for each in (old, new))
        return old if thrifty and after - before > self._appraiser.tolerance * plan.size else new
