"""The stop rule: a run ends as converged or infeasible only with a proof.

Small steps prove nothing, since a shrinking step size fakes them. So the rule ignores how a method
moves. It takes only the agents' current plans and their views of the price.

The network minimises Σ cost_i + bill(Σ use_i), within bounds on Σ use_i. By weak duality, for any
price λ,

    lower = Σ min (cost_i + λ·use_i) − max (λ·total − bill(total))

is at most the optimum. Each agent finds its own minimum, so no model leaves its owner. We keep the
best bound so far. A plan that misses a limit a little may be cheaper than the optimum, so we also
estimate the `repair_cost` of removing that violation. The violation is relative to the power moved
under the limit, and `size` is |objective|, with a floor for costs that cancel. A plan is converged
when

    gap = max(|objective − lower|, repair_cost) / size ≤ tolerance,   and   violation ≤ tolerance.

No plan exists if, along some direction v, Σ min v·use_i is above all that the bounds allow. We try
two: the violation itself, and its signs. The entries of v name the limits and slots at fault. After
one such proof the run cannot converge, but it goes on a little for a sharper one.

With neither proof by `max_rounds`, the run ends as not converged, with the best plan that it saw.

A check, every `CHECK_EVERY` rounds, has up to two trips through the tree:

1. The agents sum their costs, uses and prices. The root works out the objective and the violation.
2. If the limits are nearly met, or a bound is due for the trace, the root sends a `hint`, from
   which each agent takes its λ, and they sum their minima. If the violation has stalled, they do so
   for the directions too.

The first trip also carries the method's own sums up and its orders down, such as a restart.

What always holds: the plan published is the very one that was certified, and all agents take the
same verdict in the same round. `decider.py` has the root's thresholds. A `Certificate` supplies the
sums for each form of problem.
"""

import numpy as np

from peerwatt.protocol.algorithms.method import Context, Method
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import NOTHING, Point, Vector
from peerwatt.protocol.progress import Check, Progress
from peerwatt.protocol.stop.certificate import DIRECTIONS, NO_BOUND, Certificate
from peerwatt.protocol.stop.consensus import ConsensusCertificate
from peerwatt.protocol.stop.coupled import CoupledCertificate
from peerwatt.protocol.stop.decider import Decider
from peerwatt.protocol.stop.lines import LineCertificate
from peerwatt.protocol.stop.verdict import Verdict

CHECK_EVERY = 10  # a check costs about as many hops as this many rounds
_ASKS = 2  # whether the root wants a bound, and a proof

_CERTIFICATES: dict[str, type[Certificate]] = {
    "coupled": CoupledCertificate,
    "lines": LineCertificate,
    "consensus": ConsensusCertificate,
}


class StopRule:
    """Every agent's part of a check."""

    def __init__(self, context: Context, method: Method, progress: Progress) -> None:
        self.point: Point | None = None  # the best so far
        self.price = NOTHING  # the price that gave the best bound
        self.reason = ""
        self._context, self._method, self._progress = context, method, progress
        self._certificate = _CERTIFICATES[context.task.form](context)
        self._decider = Decider(context, CHECK_EVERY) if context.tree.is_root else None

    def check(self, round: int) -> Steps[str]:
        """Returns the final status, or "" to go on."""
        tree, method = self._context.tree, self._method
        certificate, decider = self._certificate, self._decider
        ours = yield from certificate.local_sums((yield from method.estimate()))
        sums, maxima = yield from tree.gather(
            np.concatenate((ours.sums, method.signals())), ours.maxima
        )
        answer = hint = NOTHING
        if decider:
            assessment = certificate.assess(sums[: ours.sums.size], maxima)
            orders, hint = method.steer(sums[ours.sums.size :], round), assessment.hint
            wanted = decider.consider(assessment, round)
            answer = np.concatenate([wanted, decider.verdict().packed(), orders])
        answer = yield from tree.scatter(answer, _ASKS + Verdict.SIZE + method.orders)
        (bounding, proving), packed, orders = np.split(answer, [_ASKS, _ASKS + Verdict.SIZE])
        if bounding:
            hint = yield from tree.scatter(hint, certificate.hint_size)
            minima = yield from self._context.net.solve(self._minima, hint, bool(proving))
            minima, _ = yield from tree.gather(minima)
            packed = decider.decide(minima[0], minima[1:]).packed() if decider else NOTHING
            packed = yield from tree.scatter(packed, Verdict.SIZE)

        verdict = Verdict.unpacked(packed)
        if verdict.best_is_now or self.point is None:
            self.point = ours.point
        if bounding and (verdict.better_bound or not self.price.size):
            self.price = certificate.prices(hint)
        self._progress.trace.append(verdict.now)
        self._progress.latest = verdict.best if verdict.status else verdict.now
        if verdict.status == "converged":
            method.settle()
        elif verdict.status == "infeasible":
            direction = certificate.directions(hint)[verdict.proof]
            self.reason = self._context.task.explain(direction, verdict.shortfall)
        elif verdict.status:
            self.reason = _shortcoming(verdict.best, round, self._context.settings.tolerance)
        else:
            method.obey(orders)
        return verdict.status

    def _minima(self, hint: Vector, proving: bool) -> Vector:
        """Our part of the lower bound, and then of each proof of infeasibility."""
        certificate, minima = self._certificate, np.full(1 + DIRECTIONS, NO_BOUND)
        minima[0] = certificate.bound(hint)
        if proving:
            minima[1:] = [certificate.local.min_along(v) for v in certificate.directions(hint)]
        return minima.clip(NO_BOUND)


def _shortcoming(best: Check, rounds: int, tolerance: float) -> str:
    gap = "no lower bound (is every variable bounded?)"
    if best.gap is not None:
        gap = f"a gap of {best.gap:.1e}"
    return (
        f"after {rounds} rounds the best plan has {gap} and a violation of {best.violation:.1e}; "
        f"the tolerance is {tolerance:g}"
    )
