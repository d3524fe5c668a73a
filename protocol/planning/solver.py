"""The solves of an epoch: for the optimal plan, and failing that for the best effort.

The best-effort problem always has a solution. Each device may miss its targets, at prices far above
any cost. Each limit is raised to what the fixed loads force. Beyond that it can be passed at a
price above all others, which happens only when the batteries have run out.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from msgspec import structs

from peerwatt.protocol.algorithms import ALGORITHMS
from peerwatt.protocol.algorithms.method import Context
from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.messaging.rounds import Steps, Work
from peerwatt.protocol.problem import NOTHING, Point, Task, Vector
from peerwatt.protocol.progress import Progress
from peerwatt.protocol.stop.certificate import NO_BOUND, SOLVER_NOISE
from peerwatt.protocol.stop.pipeline import Pipeline
from peerwatt.protocol.stop.rule import StopRule

# In multiples of `worth`, as the devices' own prices in `scenarios/models/device.py` are.
OVERLOAD = 1000.0
TYPICAL = 20.0  # the price that a limit is expected to have, which sets the first penalty
# The guard makes any best-effort iterate safe, so a slow run is not worth more rounds than this.
BEST_EFFORT_ROUNDS = 600
# An urgent epoch commits what it has after this many rounds, and another then finishes the work.
# With the wait for the epoch before it, that is 5 s on links of 20 ms each way.
URGENT_ROUNDS, URGENT_BEST_EFFORT_ROUNDS = 100, 30
# With the switches fixed, the rounds need only lead to the next turns, which mend what is left.
FIXED_ROUNDS, URGENT_FIXED_ROUNDS = 100, 20
# A shortfall is shared by a second solve, whose plan must meet the tolerance against the bound of
# the first. So both are finer. The second also resolves the shares, which cost next to nothing.
BEFORE_FAIR, FAIR, FAIR_ROUNDS = 0.5, 0.01, 1000
OPTIMAL = "price"  # the name of the first solve
FINEST = 1e-9  # the local solvers resolve no smaller tolerance


@dataclass
class Recall:
    """What the epochs of one view hand on. All of its members hold the same."""

    rows: dict[str, tuple[int, tuple[str, ...], Vector]] = field(default_factory=dict)
    memories: dict[str, dict[str, Any]] = field(default_factory=dict)  # the method's, by solve

    def put(self, name: str, context: Context, rows: Vector) -> None:
        self.rows[name] = context.window, context.task.blocks, rows

    def get(self, name: str, context: Context, later: Vector) -> Vector:
        """Empty if there is nothing for rows like these."""
        window, blocks, rows = self.rows.get(name, (0, None, NOTHING))
        return context.moved_on(rows, window, later) if blocks == context.task.blocks else NOTHING


@dataclass
class EpochSolver:
    context: Context
    fraction: Vector  # our share of each row
    height: int  # of the tree
    recall: Recall
    progress: Progress
    waiting: Callable[[], bool]  # whether we have a change for the next epoch
    urgent: bool  # whether a live site needs this epoch's plan, for a change
    _last: Context = field(init=False)  # of the last solve with free switches

    @property
    def worth(self) -> float:
        """The most that one unit of use can cost anyone."""
        coupling = self.context.coupling
        peak_price = coupling.peak_price * bool(coupling.peak)
        prices = np.abs(np.append(coupling.buy, coupling.sell)).max() + peak_price
        return max(float(prices), self.context.sizes.steepest) or 1.0

    def still_infeasible(self) -> Steps[str]:
        """Try the last epoch's proof on this one, which is far quicker than finding a new one.

        Returns the reason, if it holds.
        """
        context, sizes = self.context, self.context.sizes
        direction = self.recall.get("proof", context, np.zeros(context.coupling.size))
        if not direction.size:
            return ""
        least = yield from context.net.solve(context.task.local.min_along, direction)
        margin = SOLVER_NOISE * sizes.power * sizes.agents
        if context.tree.is_root:
            least -= context.coupling.support(direction) + margin
        (shortfall,) = yield from context.tree.total(np.array([max(least, NO_BOUND)]))
        if shortfall > 0:
            return context.task.explain(direction, shortfall + margin)
        del self.recall.rows["proof"]
        return ""

    def optimal(self, repairs: bool) -> Steps[tuple[str, StopRule]]:
        patience = URGENT_ROUNDS if self.urgent else np.inf
        context = _finer(self.context, BEFORE_FAIR) if self.context.task.fair else self.context
        return self._run(replace(context, patience=patience, repairs=repairs), OPTIMAL)

    def resume(self, rule: StopRule) -> Steps[str]:
        """More rounds of `optimal`, whose plan could not be repaired within the tolerance."""
        return self._iterate(rule, OPTIMAL, rule.price)

    def fair(self, task: Task, fairness: float) -> Steps[tuple[str, StopRule]]:
        """`task` must have been built with this `fairness`. It does not show in the trace."""
        name = f"fairness {fairness}"
        memory = self.recall.memories.setdefault(name, {})
        context = replace(
            _finer(self.context, FAIR, FAIR_ROUNDS),
            task=task,
            patience=URGENT_ROUNDS if self.urgent else np.inf,
            memory=memory,
            warm=bool(memory),
        )
        return self._run(context, name, traced=False)

    def with_switches_fixed(self, task: Task, point: Point, coupling: Coupling) -> Steps[Point]:
        """The convex rest of the problem, starting from where the last convex solve ended."""
        if (mover := task.mover) and mover.switches:
            task = replace(task, local=(yield Work(lambda: mover.fixed(point))))
        context = replace(
            self._last,
            task=task,
            coupling=coupling,
            settings=self.context.settings,
            patience=URGENT_FIXED_ROUNDS if self.urgent else FIXED_ROUNDS,
            memory=dict(self._last.memory),  # the next solve starts from the convex plan again
            warm=True,
        )
        _, rule = yield from self._run(context, "", traced=False)
        assert rule.point is not None
        return rule.point

    def best_effort(self, task: Task) -> Steps[tuple[str, StopRule]]:
        """`task` must have been built with our `worth`."""
        context, worth = self.context, self.worth
        extent = np.clip(np.concatenate(task.local.extent()), NO_BOUND, -NO_BOUND)
        least, most = (yield from context.tree.total(extent)).reshape(2, -1)
        coupling = replace(
            context.coupling,
            lower=np.minimum(context.coupling.lower, most),
            upper=np.maximum(context.coupling.upper, least),
            overload_price=OVERLOAD * worth,
        )
        # The limits that the proof names will have a price like the penalties, so we start there.
        proof = self.recall.get("proof", context, np.zeros(coupling.size))
        price = TYPICAL * worth
        first_price = context.sizes.first_price + (price * proof if proof.size else 0.0)
        settings = context.settings
        rounds = min(settings.max_rounds, BEST_EFFORT_ROUNDS)
        memory = self.recall.memories.setdefault("best effort", {})
        relaxed = replace(
            context,
            task=task,
            coupling=coupling,
            settings=type(settings)(settings.name, settings.tolerance, rounds),
            sizes=replace(context.sizes, price=price, modest_price=price, first_price=first_price),
            patience=URGENT_BEST_EFFORT_ROUNDS if self.urgent else np.inf,
            memory=memory,
            warm=bool(memory),
        )
        return (yield from self._run(relaxed, "best-effort price"))

    def _run(self, context: Context, name: str, traced: bool = True) -> Steps[tuple[str, StopRule]]:
        """The price of the last solve of this `name` gives the first bounds."""
        net, local = context.net, context.task.local
        if name:
            self._last = context
        progress = self.progress if traced else Progress(round=self.progress.round)
        net.quick = local.quick
        share = context.coupling.share(self.fraction)
        yield from net.solve(local.set_share, share, context.sizes.power)
        method = ALGORITHMS[context.settings.name].make(context)
        if method.pipelined:
            method.context = context = replace(context, lag=2 * self.height)
        rule = StopRule(context, method, progress, self.waiting)
        yield from method.start()
        price = self.recall.get(name, context, context.sizes.first_price)
        status = yield from self._iterate(rule, name, price)
        self.progress.round = progress.round
        return status, rule

    def _iterate(self, rule: StopRule, name: str, first_price: Vector) -> Steps[str]:
        context, status = rule.context, ""
        if context.lag:
            rule.method.context = context
            status = yield from Pipeline(rule, first_price).run()
            rule.method.context = replace(context, lag=0)
        status = status or (yield from rule.run())
        if name and status != "infeasible":
            self.recall.put(name, context, rule.price)
        elif name == OPTIMAL:
            self.recall.put("proof", context, rule.proof)
        return status


def _finer(context: Context, part: float, rounds: float = np.inf) -> Context:
    """With this part of the tolerance, and no more than so many rounds."""
    settings = context.settings
    tolerance, most = max(part * settings.tolerance, FINEST), min(settings.max_rounds, rounds)
    settings = structs.replace(settings, tolerance=tolerance, max_rounds=int(most))
    return replace(context, settings=settings)
