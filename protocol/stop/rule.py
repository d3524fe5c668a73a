"""The stop rule: a run ends as converged or infeasible only with a proof.

Small steps prove nothing, since a shrinking step size fakes them. So the rule ignores how a method
moves. It takes only the agents' current plans and their views of the price.

The network minimises Σ cost_i + bill(Σ use_i), within bounds on Σ use_i. By weak duality, for any
price λ,

    lower = Σ min (cost_i + λ·use_i) − max (λ·total − bill(total))

is at most the optimum. Each agent finds its own minimum, so no model leaves its owner. We keep the
best bound so far. A plan that misses a limit a little may be cheaper than the optimum, so we also
estimate the `repair_cost` of removing that violation. The violation is relative to the power moved
under the limit, and `size` is |objective|, with a floor for costs that cancel. The rule offers a
plan as converged when

    gap = max(|objective − lower|, repair_cost) / size ≤ tolerance,   and   violation ≤ tolerance.

An estimate can be beaten. So for a coupled problem `planning/repair.py` then removes the violation,
and measures what that costs. If it is too much, the rounds go on, and a later plan is offered.

No plan exists if, along some direction v, Σ min v·use_i is above all that the bounds allow. We try
three: the violation itself, its signs, and the limits' prices, which then grow without end. The
entries of v name the limits and slots at fault. After one such proof the run cannot converge, but
it goes on a little for a sharper one.

With neither proof by `max_rounds`, the run ends as not converged, with the best plan that it saw.

A check, every `CHECK_EVERY` rounds, has up to two trips through the tree:

1. The agents sum their costs, uses and prices. The root works out the objective and the violation.
2. If the limits are nearly met, or a bound is due for the trace, the root sends a `hint`, from
   which each agent takes its λ, and they sum their minima. If the violation has stalled, they do so
   for the directions too.

The first trip also carries the method's own sums up and its orders down, such as a restart. Here
the rounds pause for a check. `pipeline.py` makes the same checks without a pause. A method's time
average is checked halfway between the checks of its last iterate.

What always holds: the plan offered is the very one that was checked, and all agents take the same
verdict in the same round. `decider.py` has the root's thresholds. A `Certificate` supplies the
sums for each form of problem.
"""

from collections.abc import Callable

import numpy as np

from peerwatt.protocol.algorithms.method import Context, Method
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import NOTHING, Point, Vector
from peerwatt.protocol.progress import Check, Progress
from peerwatt.protocol.stop.certificate import (
    DIRECTIONS,
    NO_BOUND,
    Assessment,
    Certificate,
    LocalSums,
)
from peerwatt.protocol.stop.consensus import ConsensusCertificate
from peerwatt.protocol.stop.coupled import CoupledCertificate
from peerwatt.protocol.stop.decider import Decider
from peerwatt.protocol.stop.lines import LineCertificate
from peerwatt.protocol.stop.verdict import ASKS, Verdict, read_answer

CHECK_EVERY = 10  # a check costs about as many hops as this many rounds

_CERTIFICATES: dict[str, type[Certificate]] = {
    "coupled": CoupledCertificate,
    "lines": LineCertificate,
    "consensus": ConsensusCertificate,
}


class StopRule:
    """Every agent's part of a run: the rounds, and the checks between them."""

    def __init__(
        self, context: Context, method: Method, progress: Progress, waiting: Callable[[], bool]
    ) -> None:
        """`waiting` says whether this agent would have the run cut short for a change."""
        self.context, self.method = context, method
        self.certificate = _CERTIFICATES[context.task.form](context)
        self.decider = Decider(context, CHECK_EVERY) if context.tree.is_root else None
        self.round = 0
        self.point: Point | None = None  # the best so far
        self.price = NOTHING  # the price that gave the best bound
        self.totals = NOTHING  # if converged: `Assessment.totals`
        self.proof = NOTHING  # if infeasible: the direction that proved it
        self.reason = ""
        self._progress, self._waiting = progress, waiting
        self._averaged = False  # whether this check is of the method's time average

    def run(self) -> Steps[str]:
        """Rounds and checks in turn, until there is a status."""
        max_rounds, averages = self.context.settings.max_rounds, self.method.averages
        while True:
            for _ in range(min(CHECK_EVERY // (1 + averages), max_rounds - self.round)):
                yield from self.step()
            self._averaged = averages and self.round % CHECK_EVERY > 0 and self.round < max_rounds
            if status := (yield from self._check()):
                return status

    def step(self) -> Steps[None]:
        yield from self.method.step(self.round)
        self.round += 1
        self._progress.round += 1

    def our_sums(self) -> Steps[LocalSums]:
        """The certificate's sums, followed by whether we are waiting and the method's signals."""
        self.context.net.quick = self.certificate.local.quick
        estimate = yield from (self.method.average if self._averaged else self.method.estimate)()
        ours = yield from self.certificate.local_sums(estimate)
        self._certified = ours.sums.size
        sums = np.concatenate([ours.sums, [float(self._waiting())], self.method.signals()])
        return LocalSums(ours.point, sums, ours.maxima)

    def consider(self, sums: Vector, maxima: Vector, round: int) -> tuple[Assessment, Vector]:
        """At the root: the state of the network; and whether to bound, to prove, and the orders."""
        assert self.decider is not None
        certified, (waiting,), signals = np.split(sums, [self._certified, self._certified + 1])
        assessment = self.certificate.assess(certified, maxima)
        asks = self.decider.consider(assessment, round, waiting > 0)
        return assessment, np.concatenate([asks, self.method.steer(signals, round)])

    def minima(self, hint: Vector, proving: bool) -> Vector:
        """Our part of the lower bound, and then of each proof of infeasibility."""
        certificate, minima = self.certificate, [NO_BOUND] * (1 + DIRECTIONS)
        if hint.size:
            minima[0] = certificate.bound(hint)
        if proving:
            minima[1:] = [certificate.local.min_along(v) for v in certificate.directions(hint)]
        return np.maximum(minima, NO_BOUND)

    def apply(self, verdict: Verdict, orders: Vector, point: Point, hint: Vector) -> str:
        """`point` is the plan that was checked, and `hint` that of its bound, if it had one."""
        if verdict.best_is_now or self.point is None:
            self.point = point
        if hint.size and (verdict.better_bound or not self.price.size):
            self.price = self.certificate.prices(hint)
        # A check is shown at the round in which it takes effect.
        offset = self._progress.round - verdict.now.round
        now = Check(verdict.now.round + offset, *verdict.now[1:])
        best = Check(verdict.best.round + offset, *verdict.best[1:]) if verdict.status else now
        if verdict.status or not self._averaged:  # the trace shows the method's own iterates
            self._progress.trace.append(now)
        self._progress.latest = best
        self._progress.size = verdict.size
        if verdict.status in ("converged", "hurried"):
            self.method.settle(self.price)
        if verdict.status == "infeasible":
            self.proof = self.certificate.directions(hint)[verdict.proof]
            self.reason = self.context.task.explain(self.proof, verdict.shortfall)
        elif verdict.status in ("not-converged", "hurried"):
            self.reason = shortcoming(best, self.round, self.context.settings.tolerance)
        elif not verdict.status:
            self.method.obey(orders)
        return verdict.status

    def _check(self) -> Steps[str]:
        """Returns the final status, or "" to go on."""
        tree, decider = self.context.tree, self.decider
        ours = yield from self.our_sums()
        sums, maxima = yield from tree.gather(ours.sums, ours.maxima)
        answer = packed = hint = totals = NOTHING
        if decider:
            assessment, answer = self.consider(sums, maxima, self.round)
            answer = np.append(decider.verdict().packed(), answer)
        answer = yield from tree.scatter(answer, Verdict.SIZE + ASKS + self.method.orders)
        verdict, bounding, proving, orders = read_answer(answer)
        if bounding:
            hint = assessment.hint if decider else NOTHING
            hint = yield from tree.scatter(hint, self.certificate.hint_size)
            minima = yield from self.context.net.solve(self.minima, hint, proving)
            minima, _ = yield from tree.gather(minima)
            if decider:
                packed = decider.decide(minima[0], minima[1:], assessment).packed()
                totals = assessment.totals
            verdict = Verdict.unpacked((yield from tree.scatter(packed, Verdict.SIZE)))
        status = self.apply(verdict, orders, ours.point, hint)
        if status == "converged" and self.context.task.form == "coupled":
            self.totals = yield from tree.scatter(totals, 2 * self.context.coupling.size)
        return status


def shortcoming(best: Check, rounds: int, tolerance: float) -> str:
    if best.gap is not None and max(best.gap, best.violation) <= tolerance:
        return (
            f"after {rounds} rounds the best plan still has a violation of {best.violation:.1e}, "
            "which no agent could remove; a limit may be just out of reach"
        )
    gap = "no lower bound (is every variable bounded?)"
    if best.gap is not None:
        gap = f"a gap of {best.gap:.1e}"
    return (
        f"after {rounds} rounds the best plan has {gap} and a violation of {best.violation:.1e}; "
        f"the tolerance is {tolerance:g}"
    )
