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
from peerwatt.protocol.stop.consensus import ConsensusEvidence
from peerwatt.protocol.stop.coupled import CoupledEvidence
from peerwatt.protocol.stop.evidence import DIRECTIONS, NO_BOUND, Evidence, Reading
from peerwatt.protocol.stop.lines import LineEvidence

CHECK_EVERY = 10
STATUSES = ("", "converged", "infeasible", "not-converged")

_EVIDENCE: dict[str, type[Evidence]] = {
    "coupled": CoupledEvidence,
    "lines": LineEvidence,
    "consensus": ConsensusEvidence,
}
_NO_GAP = -1.0


class Judge:
    """Every agent's part of a check."""

    def __init__(self, context: Context, method: Method, progress: Progress) -> None:
        self.point: Point | None = None  # the best so far
        self.price = NOTHING  # the price that gave the best bound
        self.reason = ""
        self._context, self._method, self._progress = context, method, progress
        self._evidence = _EVIDENCE[context.task.form](context)
        self._root = _Root(context) if context.tree.is_root else None

    def check(self, round: int) -> Steps[str]:
        """Returns the final status, or "" to go on."""
        tree, method, evidence, root = self._context.tree, self._method, self._evidence, self._root
        survey = yield from evidence.survey((yield from method.estimate()))
        sums, maxima = yield from tree.gather(
            np.concatenate((survey.sums, method.signals())), survey.maxima
        )
        answer = hint = NOTHING
        if root:
            reading = evidence.read(sums[: survey.sums.size], maxima)
            orders, hint = method.steer(sums[survey.sums.size :], round), reading.hint
            answer = np.concatenate([root.consider(reading, round), root.verdict(), orders])
        answer = yield from tree.scatter(answer, 2 + _Root.VERDICT_SIZE + method.orders)
        bounding, proving = answer[:2].tolist()
        verdict, orders = answer[2 : 2 + _Root.VERDICT_SIZE], answer[2 + _Root.VERDICT_SIZE :]
        if bounding:
            hint = yield from tree.scatter(hint, evidence.hint_size)
            parts = yield from self._context.net.solve(self._bounds, hint, bool(proving))
            parts, _ = yield from tree.gather(parts)
            verdict = yield from tree.scatter(root.decide(parts) if root else NOTHING, verdict.size)

        code, best, better_bound, proof, shortfall = verdict[:5].tolist()
        now, kept = _check(verdict[5:9]), _check(verdict[9:])
        status = STATUSES[int(code)]
        if best or self.point is None:
            self.point = survey.point
        if bounding and (better_bound or not self.price.size):
            self.price = evidence.prices(hint)
        self._progress.trace.append(now)
        self._progress.latest = kept if status else now
        if status == "converged":
            method.settle()
        elif status == "infeasible":
            self.reason = self._context.task.explain(
                evidence.directions(hint)[int(proof)], shortfall
            )
        elif status:
            self.reason = _shortcoming(kept, round, self._context.settings.tolerance)
        else:
            method.obey(orders)
        return status

    def _bounds(self, hint: Vector, proving: bool) -> Vector:
        parts = np.full(1 + DIRECTIONS, NO_BOUND)
        parts[0] = self._evidence.bound(hint)
        if proving:
            parts[1:] = [self._evidence.local.reach(row) for row in self._evidence.directions(hint)]
        return parts.clip(NO_BOUND)


class _Root:
    """The decisions. One agent takes them, so that rounding cannot split the network."""

    VERDICT_SIZE = 13

    def __init__(self, context: Context) -> None:
        self._settings, self._sizes = context.settings, context.sizes
        self._lower = -math.inf
        self._best: tuple[int, Reading] | None = None
        self._next_look = CHECK_EVERY
        self._violation_then = math.inf
        self._proofs = 0

    def consider(self, reading: Reading, round: int) -> tuple[bool, bool]:
        """Whether to ask for a lower bound, and for a proof of infeasibility."""
        self._reading, self._round, tolerance = reading, round, self._settings.tolerance
        due = round >= min(self._next_look, self._settings.max_rounds)
        stalled = due and reading.excess > 0 and reading.violation > self._violation_then / 2
        if due:
            self._next_look, self._violation_then = round + min(round, 100), reading.violation
        close = reading.violation <= tolerance and reading.debt <= tolerance * reading.size
        return due or close, stalled

    def decide(self, parts: Vector) -> Vector:
        reading, last = self._reading, self._round >= self._settings.max_rounds
        lower = parts[0] + reading.bound
        # A bound above the objective may be the rounding error of a far larger price.
        suspect = self._lower > reading.objective + reading.debt
        better = lower > NO_BOUND / 2 and (lower > self._lower or suspect)
        if better:
            self._lower = lower
        margins = parts[1:] - reading.allowed
        proof = int(margins.argmax())
        proven = margins[proof] > 1e-7 * self._sizes.power * self._sizes.agents
        self._proofs += proven
        status = "not-converged" if last else ""
        if self._error(reading) <= self._settings.tolerance and not self._proofs:
            status = "converged"
        # The first proof may understate the shortfall by far, so a sharper one is worth a wait.
        elif proven and (margins[proof] >= 0.98 * reading.excess or self._proofs >= 4 or last):
            status = "infeasible"
        return self.verdict(status, better, proof, max(margins[proof], 0))

    def verdict(
        self, status: str = "", better: bool = False, proof: int = 0, shortfall: float = 0.0
    ) -> Vector:
        now = (self._round, self._reading)
        if (
            self._best is None
            or status in ("converged", "infeasible")
            or self._error(now[1]) <= self._error(self._best[1])
        ):
            self._best = now
        head = (STATUSES.index(status), self._best[0] == self._round, better, proof, shortfall)
        return np.array([*head, *self._figures(*now), *self._figures(*self._best)], float)

    def _gap(self, reading: Reading) -> float:
        """The optimum lies between the lower bound and the objective plus the debt."""
        return max(abs(reading.objective - self._lower), reading.debt) / reading.size

    def _error(self, reading: Reading) -> float:
        return max(self._gap(reading), reading.violation)

    def _figures(self, round: int, reading: Reading) -> tuple[float, ...]:
        gap = self._gap(reading)
        return round, reading.objective, gap if gap < math.inf else _NO_GAP, reading.violation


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
