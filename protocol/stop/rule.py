"""The stop rule. Small steps prove nothing, so only a lower bound ends a run as converged.

Every `CHECK_EVERY` rounds the agents sum their evidence up the tree, and the root answers. When
the limits are nearly met (and now and then, for the trace), it asks for one more local solve each,
which gives the bound. The point published is the very one that was certified.
"""

import math

import numpy as np

from peerwatt.protocol.algorithms.method import Context, Method
from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.problem import NOTHING, Point, Vector
from peerwatt.protocol.progress import Check, Progress
from peerwatt.protocol.stop.certificate import DIRECTIONS, NO_BOUND, Assessment, Certificate
from peerwatt.protocol.stop.consensus import ConsensusCertificate
from peerwatt.protocol.stop.coupled import CoupledCertificate
from peerwatt.protocol.stop.lines import LineCertificate

CHECK_EVERY = 10
STATUSES = ("", "converged", "infeasible", "not-converged")

_CERTIFICATES: dict[str, type[Certificate]] = {
    "coupled": CoupledCertificate,
    "lines": LineCertificate,
    "consensus": ConsensusCertificate,
}
_NO_GAP = -1.0


class StopRule:
    """Every agent's part of a check."""

    def __init__(self, context: Context, method: Method, progress: Progress) -> None:
        self.point: Point | None = None  # the best so far
        self.price = NOTHING  # the price that gave the best bound
        self.reason = ""
        self._context, self._method, self._progress = context, method, progress
        self._certificate = _CERTIFICATES[context.task.form](context)
        self._root = _Root(context) if context.tree.is_root else None

    def check(self, round: int) -> Steps[str]:
        """Returns the final status, or "" to go on."""
        tree, method, certificate, root = (
            self._context.tree,
            self._method,
            self._certificate,
            self._root,
        )
        local_sums = yield from certificate.local_sums((yield from method.estimate()))
        sums, maxima = yield from tree.gather(
            np.concatenate((local_sums.sums, method.signals())), local_sums.maxima
        )
        answer = hint = NOTHING
        if root:
            assessment = certificate.assess(sums[: local_sums.sums.size], maxima)
            orders, hint = method.steer(sums[local_sums.sums.size :], round), assessment.hint
            answer = np.concatenate([root.consider(assessment, round), root.verdict(), orders])
        answer = yield from tree.scatter(answer, 2 + _Root.VERDICT_SIZE + method.orders)
        bounding, proving = answer[:2].tolist()
        verdict, orders = answer[2 : 2 + _Root.VERDICT_SIZE], answer[2 + _Root.VERDICT_SIZE :]
        if bounding:
            hint = yield from tree.scatter(hint, certificate.hint_size)
            parts = yield from self._context.net.solve(self._bounds, hint, bool(proving))
            parts, _ = yield from tree.gather(parts)
            verdict = yield from tree.scatter(root.decide(parts) if root else NOTHING, verdict.size)

        code, best, better_bound, proof, shortfall = verdict[:5].tolist()
        now, kept = _check(verdict[5:9]), _check(verdict[9:])
        status = STATUSES[int(code)]
        if best or self.point is None:
            self.point = local_sums.point
        if bounding and (better_bound or not self.price.size):
            self.price = certificate.prices(hint)
        self._progress.trace.append(now)
        self._progress.latest = kept if status else now
        if status == "converged":
            method.settle()
        elif status == "infeasible":
            self.reason = self._context.task.explain(
                certificate.directions(hint)[int(proof)], shortfall
            )
        elif status:
            self.reason = _shortcoming(kept, round, self._context.settings.tolerance)
        else:
            method.obey(orders)
        return status

    def _bounds(self, hint: Vector, proving: bool) -> Vector:
        parts = np.full(1 + DIRECTIONS, NO_BOUND)
        parts[0] = self._certificate.bound(hint)
        if proving:
            parts[1:] = [
                self._certificate.local.min_along(row) for row in self._certificate.directions(hint)
            ]
        return parts.clip(NO_BOUND)


class _Root:
    """The decisions. One agent takes them, so that rounding cannot split the network."""

    VERDICT_SIZE = 13

    def __init__(self, context: Context) -> None:
        self._settings, self._sizes = context.settings, context.sizes
        self._lower = -math.inf
        self._best: tuple[int, Assessment] | None = None
        self._next_look = CHECK_EVERY
        self._violation_then = math.inf
        self._proofs = 0

    def consider(self, assessment: Assessment, round: int) -> tuple[bool, bool]:
        """Whether to ask for a lower bound, and for a proof of infeasibility."""
        self._assessment, self._round, tolerance = assessment, round, self._settings.tolerance
        due = round >= min(self._next_look, self._settings.max_rounds)
        stalled = due and assessment.excess > 0 and assessment.violation > self._violation_then / 2
        if due:
            self._next_look, self._violation_then = round + min(round, 100), assessment.violation
        close = (
            assessment.violation <= tolerance
            and assessment.repair_cost <= tolerance * assessment.size
        )
        return due or close, stalled

    def decide(self, parts: Vector) -> Vector:
        assessment, last = self._assessment, self._round >= self._settings.max_rounds
        lower = parts[0] + assessment.bound
        # A bound above the objective may be the rounding error of a far larger price.
        suspect = self._lower > assessment.objective + assessment.repair_cost
        better = lower > NO_BOUND / 2 and (lower > self._lower or suspect)
        if better:
            self._lower = lower
        margins = parts[1:] - assessment.allowed
        proof = int(margins.argmax())
        proven = margins[proof] > 1e-7 * self._sizes.power * self._sizes.agents
        self._proofs += proven
        status = "not-converged" if last else ""
        if self._error(assessment) <= self._settings.tolerance and not self._proofs:
            status = "converged"
        # The first proof may understate the shortfall by far, so a sharper one is worth a wait.
        elif proven and (margins[proof] >= 0.98 * assessment.excess or self._proofs >= 4 or last):
            status = "infeasible"
        return self.verdict(status, better, proof, max(margins[proof], 0))

    def verdict(
        self, status: str = "", better: bool = False, proof: int = 0, shortfall: float = 0.0
    ) -> Vector:
        now = (self._round, self._assessment)
        if (
            self._best is None
            or status in ("converged", "infeasible")
            or self._error(now[1]) <= self._error(self._best[1])
        ):
            self._best = now
        head = (STATUSES.index(status), self._best[0] == self._round, better, proof, shortfall)
        return np.array([*head, *self._figures(*now), *self._figures(*self._best)], float)

    def _gap(self, assessment: Assessment) -> float:
        """The optimum lies between the lower bound and the objective plus the debt."""
        return (
            max(abs(assessment.objective - self._lower), assessment.repair_cost) / assessment.size
        )

    def _error(self, assessment: Assessment) -> float:
        return max(self._gap(assessment), assessment.violation)

    def _figures(self, round: int, assessment: Assessment) -> tuple[float, ...]:
        gap = self._gap(assessment)
        return round, assessment.objective, gap if gap < math.inf else _NO_GAP, assessment.violation


def _check(figures: Vector) -> Check:
    round, objective, gap, violation = figures.tolist()
    return Check(int(round), objective, None if gap == _NO_GAP else gap, violation)


def _shortcoming(best: Check, rounds: int, tolerance: float) -> str:
    gap = "no lower bound (is every variable bounded?)"
    if best.gap is not None:
        gap = f"a gap of {best.gap:.1e}"
    return (
        f"after {rounds} rounds the best plan has {gap} and a violation of {best.violation:.1e}; "
        f"the tolerance is {tolerance:g}"
    )
