"""From the stop rule's convex plan to one that devices can follow, and that owners would accept.

In order: the plan is repaired to meet the limits, a shortfall is shared if that is asked for,
switches are set, and ties are tidied. If a repair gives no proof, the rounds go on.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from peerwatt.protocol.algorithms import ALGORITHMS
from peerwatt.protocol.census import Census
from peerwatt.protocol.messaging.rounds import Steps, Work
from peerwatt.protocol.planning.appraisal import NO_GAP, Appraiser, Candidate
from peerwatt.protocol.planning.repair import Repair
from peerwatt.protocol.planning.solver import EpochSolver
from peerwatt.protocol.planning.switching import HARD_OVERLOAD, MAX_PASSES, Switching
from peerwatt.protocol.planning.tidying import Tidying
from peerwatt.protocol.planning.turns import FEW, Turns
from peerwatt.protocol.problem import Local, Point, Task, Vector
from peerwatt.protocol.progress import Check
from peerwatt.protocol.stop.rule import StopRule, shortcoming

# To share a shortfall, a car's price for it grows by this part over its need. A steep growth is the
# quickest to resolve, but may outweigh a real difference between costs. Then the next is tried.
FAIRNESS = (1.0, 0.1, 0.01)
# A limit may be out of reach by too little to prove. A live site then serves a trimmed plan.
LIVE_ROUNDS = 300
BEST_EFFORT_PASSES = 4  # its limits may be out of reach, and what is left is trimmed anyway


class Outcome(NamedTuple):
    status: str
    reason: str
    task: Task  # the one that describes `point`
    point: Point
    price: Vector
    totals: Vector  # if it keeps the limits: as in `Candidate`

    @classmethod
    def of(cls, status: str, rule: StopRule) -> "Outcome":
        assert rule.point is not None
        return cls(status, rule.reason, rule.context.task, rule.point, rule.price, rule.totals)


class Finishing:
    def __init__(self, solver: EpochSolver, census: Census, rule: StopRule, live: bool) -> None:
        self._solver, self._census, self._rule, self._live = solver, census, rule, live
        self._appraiser = Appraiser(rule, solver.context.settings.tolerance, solver.waiting)
        self.hurried = False  # whether some step was cut short, so that another epoch must follow

    def optimal(self, status: str, build_fair: Callable[[float], Task]) -> Steps[Outcome]:
        """`status` is the stop rule's."""
        coupled, switching = self._rule.context.task.form == "coupled", self._census.switching
        plan = None
        if coupled and not switching:
            status, plan = yield from self._proven(status)
        convex, appraiser = Outcome.of(status, self._rule), self._appraiser
        self.hurried = status == "hurried"
        if status == "infeasible" or not (plan or switching):
            return convex
        plan = plan or self._offered()
        if status != "converged" and not switching:
            reason = shortcoming(self._show(plan), self._rule.round, appraiser.tolerance)
            return convex._replace(point=plan.point, reason=reason)
        if convex.task.fair and status == "converged":
            plan = yield from self._shared(plan, build_fair)
        if search := self._search:
            plan = yield from search.run(plan.point, MAX_PASSES)
            if not (appraiser.certifies(plan) or self._solver.urgent or plan.waiting):
                yield from appraiser.sharpen((yield Work(self._own_bound)))
                plan = yield from appraiser.appraise(plan.point)
                if not self._live:  # there the next slot brings a new try anyway
                    plan = yield from search.try_again(plan, switching)
        plan = yield from self._tidied(plan)
        if appraiser.holds(plan) and not plan.is_exact:
            plan = yield from self._with_switches_repaired(plan)
        self._show(plan)
        status, reason = "converged" if appraiser.proves(plan) else "feasible", ""
        if not appraiser.holds(plan):
            self.hurried |= self._solver.urgent
            status = "not-converged"
            reason = (
                "no on/off decisions were found that keep the limits, though some may exist; the "
                f"best have a violation of {plan.violation:.1e}"
            )
        return Outcome(status, reason, appraiser.task, plan.point, convex.price, plan.totals)

    def best_effort(self, status: str) -> Steps[Outcome]:
        convex = Outcome.of(status, self._rule)
        if not self._search:
            return convex
        plan = yield from self._search.run(convex.point, BEST_EFFORT_PASSES)
        return convex._replace(point=(yield from self._tidied(plan)).point)

    @cached_property
    def _turns(self) -> Turns:
        return Turns(self._appraiser.context)

    @cached_property
    def _search(self) -> Switching | None:
        """Made on first use, since it takes its prices from the last convex solve."""
        return (
            Switching(self._solver, self._appraiser, self._turns)
            if self._census.switching
            else None
        )

    def _offered(self) -> Candidate:
        """The stop rule's own plan."""
        rule, latest = self._rule, self._solver.progress.latest
        assert rule.point is not None and latest is not None
        gap = NO_GAP if latest.gap is None else latest.gap
        size = self._solver.progress.size
        return Candidate(rule.point, rule.totals, latest.objective, gap, latest.violation, size)

    def _proven(self, status: str) -> Steps[tuple[str, Candidate | None]]:
        """Repairs and rounds in turn. Returns the status, and the best repaired plan if any."""
        appraiser, solver, best = self._appraiser, self._solver, None
        while status == "converged":
            many = self._tidying and self._census.tidying > FEW and not appraiser.task.fair
            then = self._tidying.within if self._tidying and many else None
            plan = yield from self._repair(appraiser.task.local).run(self._offered(), then)
            if appraiser.proves(plan):
                return status, plan
            if plan.is_exact and not (best and best.objective < plan.objective):
                best = plan
            if self._live and self._rule.round >= LIVE_ROUNDS and appraiser.certifies(plan):
                return "not-converged", plan
            status = yield from solver.resume(self._rule)
            appraiser.catch_up()
            if best and status != "infeasible":
                best = yield from appraiser.appraise(best.point)
                if appraiser.proves(best):
                    return "converged", best
        if status == "not-converged" and not best and self._rule.context.repairs:
            plan = yield from appraiser.appraise(self._offered().point)
            if (plan := (yield from self._repair(appraiser.task.local).run(plan))).is_exact:
                return "converged" if appraiser.proves(plan) else status, plan
        return status, best

    def _repair(self, local: Local) -> Repair:
        return Repair(self._appraiser, self._turns, local, self._solver.urgent)

    def _with_switches_repaired(self, plan: Candidate) -> Steps[Candidate]:
        local, mover = self._appraiser.task.local, self._appraiser.task.mover
        if mover and mover.switches:
            local = yield Work(lambda: mover.fixed(plan.point))
        repaired = yield from self._repair(local).run(plan)
        return repaired if repaired.is_exact else plan

    def _shared(self, plan: Candidate, build_fair: Callable[[float], Task]) -> Steps[Candidate]:
        """A plan as cheap, in which cars of one price fall short by equal parts of their needs."""
        appraiser, context = self._appraiser, self._solver.context
        linear, price = appraiser.task, appraiser.price
        ours = yield from context.net.solve(linear.describe, plan.point, price)
        (short,) = yield from context.tree.total(np.array([ours.short], float))
        for fairness in FAIRNESS if short else ():
            task = yield Work(lambda: build_fair(fairness))  # noqa: B023 (it runs at once)
            status, rule = yield from self._solver.fair(task, fairness)
            assert rule.point is not None
            appraiser.task, appraiser.price = task, rule.price
            shared = yield from appraiser.appraise(rule.point)
            self.hurried, switching = status == "hurried", self._census.switching
            # A plan that is yet to be switched needs no proof, nor a certificate if it is hurried.
            if switching and (self.hurried or appraiser.certifies(shared)):
                return shared
            if appraiser.certifies(shared):
                shared = yield from self._repair(task.local).run(shared)
            if appraiser.proves(shared):
                return shared
            if self.hurried:
                break
        appraiser.task, appraiser.price = linear, price
        return plan

    @cached_property
    def _tidying(self) -> Tidying | None:
        """A published method's ties stay as that method left them."""
        solver, movers = self._solver, self._census.tidying
        if not (movers and ALGORITHMS[solver.context.settings.name].plans_on):
            return None
        dear = self._search.overload_price if self._search else HARD_OVERLOAD * solver.worth
        return Tidying(self._appraiser, self._turns, movers, dear)

    def _tidied(self, plan: Candidate) -> Steps[Candidate]:
        return (yield from self._tidying.run(plan, self._solver.urgent)) if self._tidying else plan

    def _own_bound(self) -> float:
        rule, mover = self._rule, self._rule.context.task.mover
        if mover and mover.switches:
            return mover.bound(rule.price)
        return rule.certificate.bound(rule.price)

    def _show(self, plan: Candidate) -> Check:
        progress, gap = self._solver.progress, plan.gap if plan.gap < NO_GAP else None
        progress.latest = Check(progress.round, plan.objective, gap, plan.violation)
        progress.size = plan.size
        if progress.trace and progress.trace[-1].round == progress.round:
            progress.trace.pop()
        progress.trace.append(progress.latest)
        return progress.latest
