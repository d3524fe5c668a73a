"""The root's side of the stop rule. `rule.py` explains the whole."""

import math

from peerwatt.protocol.algorithms.method import Context
from peerwatt.protocol.problem import Vector
from peerwatt.protocol.progress import Check
from peerwatt.protocol.stop.certificate import EXACT, NO_BOUND, SOLVER_NOISE, Assessment
from peerwatt.protocol.stop.verdict import Verdict

# A bound costs every agent a solve. While the limits are far from met it only feeds the trace, so
# the wait between two bounds doubles, up to this many rounds.
LONGEST_WAIT = 100
# A feasible problem's violation keeps shrinking. If more than this part of it is left after one
# such wait, a proof of infeasibility is worth a try.
STALLED = 0.5
# The first proof may understate the shortfall by far. We wait for one that accounts for this part
# of the violation, but for no more than `MAX_PROOFS` proofs.
SHARP_PROOF, MAX_PROOFS = 0.98, 4
# Changes wait for the running epoch. If some are waiting after this many rounds, a site that can
# make any plan safe takes the best so far, and goes on from there in the next epoch.
PATIENCE = 40
# After a repair that gave no proof, the next waits until the error has fallen to this part, or the
# rounds have grown by this factor.
CLOSER, LATER = 0.2, 1.5
# The estimate of what a repair costs is cautious. So a run that is within this many tolerances
# tries one anyway, from this round on.
NEARLY, FIRST_TRY = 100, 200
REPAIRABLE = 100  # tolerances; where a repair follows, such a violation will do if its price is low


class Decider:
    """One agent takes the decisions, so that rounding cannot split the network."""

    def __init__(self, context: Context, first_bound: int) -> None:
        self._settings, self._sizes = context.settings, context.sizes
        self._patience = context.patience
        self.lower = -math.inf  # the best bound so far
        self._best: tuple[int, Assessment] | None = None
        self._next_bound = first_bound
        self._violation_then = math.inf
        self._proofs = 0
        self._repairs, self._leeway = context.repairs, REPAIRABLE if context.repairs else 1
        self._offered = 0, math.inf  # the round and error of the last plan that we called converged

    def consider(self, now: Assessment, round: int, waiting: bool) -> tuple[bool, bool]:
        """Whether to ask for a lower bound, and for a proof of infeasibility."""
        self._now, self._round, tolerance = now, round, self._settings.tolerance
        self._hurried = round >= min(PATIENCE if waiting else math.inf, self._patience)
        due = round >= min(self._next_bound, self._settings.max_rounds) or self._hurried
        stalled = due and now.excess > 0 and now.violation > STALLED * self._violation_then
        if due:
            self._next_bound = round + min(round, LONGEST_WAIT)
            self._violation_then = now.violation
        close = (
            now.violation <= self._leeway * tolerance and now.repair_cost <= tolerance * now.size
        )
        return due or close or self._proofs > 0, stalled or self._proofs > 0

    def decide(self, dual_value: float, least_along: Vector, hinted: Assessment) -> Verdict:
        """From the agents' summed min(cost + price·use), and min v·use for each direction v.

        `hinted` is the assessment whose hint gave them the price and the directions.
        """
        now, ran_out = self._now, self._round >= self._settings.max_rounds
        last, lower = ran_out or self._hurried, dual_value + hinted.bound
        # A bound above the plan's cost may come from rounding at a far larger price. So the next
        # bound replaces it.
        suspect = self.lower > now.objective + now.repair_cost
        bounded = lower > NO_BOUND / 2  # one agent's NO_BOUND outweighs all the others' values
        better = bounded and (lower > self.lower or suspect)
        if better:
            self.lower = lower
        margins = least_along - hinted.allowed
        proof = int(margins.argmax())
        proven = margins[proof] > SOLVER_NOISE * self._sizes.power * self._sizes.agents
        self._proofs += proven
        sharp = margins[proof] >= SHARP_PROOF * now.excess
        status = "not-converged" if ran_out else "hurried" if last else ""
        # A problem that is proved infeasible by less than the tolerance is still infeasible.
        if self._is_worth_offering(error := self._error(now)) and not self._proofs:
            status, self._offered = "converged", (self._round, error)
        elif proven and (sharp or self._proofs >= MAX_PROOFS or last):
            status = "infeasible"
        return self.verdict(status, better, proof, max(margins[proof], 0))

    def verdict(
        self, status: str = "", better: bool = False, proof: int = 0, shortfall: float = 0.0
    ) -> Verdict:
        now = (self._round, self._now)
        if (
            self._best is None
            or status in ("converged", "infeasible")
            or self._error(self._now) <= self._error(self._best[1])
        ):
            self._best = now
        checks = self._check(*now), self._check(*self._best)
        return Verdict(status, *checks, better, proof, shortfall, self._best[1].size)

    def _is_worth_offering(self, error: float) -> bool:
        (round, before), tolerance = self._offered, self._settings.tolerance
        later = self._round >= LATER * round
        if error <= tolerance:
            return later or error <= CLOSER * before or self._now.violation <= EXACT
        return self._repairs and later and self._round >= FIRST_TRY and error <= NEARLY * tolerance

    def _error(self, plan: Assessment) -> float:
        return max(plan.gap(self.lower), plan.violation / self._leeway)

    def _check(self, round: int, plan: Assessment) -> Check:
        gap = plan.gap(self.lower)
        return Check(round, plan.objective, gap if gap < math.inf else None, plan.violation)
