"""Taking turns: each agent in turn changes its plan, while the others keep theirs.

A token walks the tree in depth-first order, and carries the sum of the changes so far. So an agent
learns the others' total, and nothing of any one plan that the rounds had not shown it.

A turn takes a delay and a solve, so a large network takes turns in groups side by side. Each of G
groups plans as if it had 1/G of the limits and of the total. The bill is convex and scales with the
total, so what is safe and no dearer for each group is so for all together.
"""

import math
from collections.abc import Callable

import numpy as np

from peerwatt.protocol.algorithms.method import Context
from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.messaging.rounds import CONTROL, Steps, Work
from peerwatt.protocol.messaging.tree import RunningTotal
from peerwatt.protocol.planning.appraisal import Candidate
from peerwatt.protocol.problem import Point, Vector

GROUP = 64  # agents at most. Smaller groups are quicker, but have less room to trade.
FEW = 12  # more agents than this first try to move all at once, which takes no delay

# The sweeps. Those who keep no freedom once switched go first, and those who can curtail go last.
RIGID, PLIABLE, TIDYING, CURTAILING, MENDING = range(5)

# An agent's new plan, from its group's part of the coupling and the others' total against that.
Move = Callable[[Coupling, Vector], Point]


class Turns:
    def __init__(self, context: Context) -> None:
        self._context, self._net, self._tree = context, context.net, context.tree
        mover = context.task.mover
        self._ours = np.zeros(5)
        self._ours[MENDING] = np.less(*context.task.local.extent()).any()
        if mover:
            self._ours[RIGID if mover.rigid else PLIABLE] = mover.switches
            self._ours[CURTAILING if mover.curtails else TIDYING] = 1
        self._slow = bool(mover and mover.switches)
        self._order: RunningTotal | None = None

    def count(self, sweep: int) -> Steps[int]:
        """How many agents have a turn in this sweep."""
        if self._order is None:
            self._order = yield from self._context.spanning.running_total(self._ours)
        return int(self._order.everyone[sweep])

    def sweep(self, sweep: int, plan: Candidate, coupling: Coupling, move: Move) -> Steps[Point]:
        """Returns our plan after everyone's turn."""
        movers = yield from self.count(sweep)
        if self._tree is not self._context.spanning:
            return (yield from self._by_sums(sweep, plan, coupling, move))
        assert self._order is not None
        groups = math.ceil(movers / GROUP)
        size, net, above = math.ceil(movers / groups), self._net, self._tree.above
        done, point, nothing = int(self._order.before[sweep]), plan.point, 0 * plan.total
        below = self._order.below[:, sweep].astype(int).tolist()

        def goes_on() -> bool:
            """Whether the next agent is in the group of the last, and so needs the token."""
            return bool(done % size) and done < movers

        if not (self._ours[sweep] or any(below)):
            return point
        change = nothing
        if above and goes_on():
            change = yield from net.receive([above], CONTROL, [nothing.size])
        if self._ours[sweep]:
            point = yield from self._turn(plan, coupling, move, 1 / groups, change)
            change, done = change + point.use - plan.point.use, done + 1
        for link, count in zip(self._tree.below, below, strict=True):
            if count:
                if goes_on():
                    net.send(link, CONTROL, change)
                done += count
                if goes_on():
                    change = yield from net.receive([link], CONTROL, [nothing.size])
        if above and goes_on():
            net.send(above, CONTROL, change)
        return point

    def at_once(self, movers: int, plan: Candidate, coupling: Coupling, move: Move) -> Steps[Point]:
        """Each of the `movers` is a group of its own, so no message is needed."""
        if not self._context.task.mover:
            return plan.point
        return (yield from self._turn(plan, coupling, move, 1 / movers, 0 * plan.total))

    def _by_sums(self, sweep: int, plan: Candidate, coupling: Coupling, move: Move) -> Steps[Point]:
        """A token cannot walk back along one-way links, so each turn's change is summed."""
        assert self._order is not None
        point, change = plan.point, 0 * plan.total
        for number in range(int(self._order.everyone[sweep])):
            ours = 0 * change
            if self._ours[sweep] and number == self._order.before[sweep]:
                point = yield from self._turn(plan, coupling, move, 1.0, change)
                ours = point.use - plan.point.use
            change = change + (yield from self._tree.total(ours))
        return point

    def _turn(
        self, plan: Candidate, coupling: Coupling, move: Move, part: float, change: Vector
    ) -> Steps[Point]:
        share = coupling.share(np.full(coupling.size, part))
        others = part * plan.total + change - plan.point.use
        if not self._slow:
            return (yield from self._net.solve(move, share, others))
        point: Point = yield Work(lambda: move(share, others))
        return point
