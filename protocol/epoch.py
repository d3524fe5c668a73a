"""The epochs of one view, each from the census to the commit. Every agent runs these same steps.

A view lasts for as long as the same members stay in touch. `run_view` is a generator: it yields
when it must wait for a message or a slow solve, and the agent resumes it, or drops it for a new
view. It elects a spanning tree once, and then runs an epoch whenever any member has a change:

1. Build the local problem from the ledger as it is now. Later changes wait for the next epoch.
2. Take a census: who is here, which shared settings hold, and how large the problem is.
3. If members are missing, confine the limits to the allowances of those present.
4. Solve for the optimal plan. If there is none, solve for the best effort.
5. Finish the plan: repair it, set its switches, and tidy its ties.
6. Commit the plan in two steps.

What always holds: all agents take the same branch, because each branch depends only on sums that
all have received. And the generator may be dropped at any yield, because plans and allowances
change only in the commit, and each of its two steps leaves the limits safe.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.algorithms import ALGORITHMS
from peerwatt.protocol.algorithms.method import Context
from peerwatt.protocol.census import Census, scale_fields
from peerwatt.protocol.errors import InfeasibleError, first_few
from peerwatt.protocol.live.commit import Commit, Names
from peerwatt.protocol.live.owner import Owner
from peerwatt.protocol.live.state import LiveState, Settlement
from peerwatt.protocol.messaging.rounds import CONTROL, Net, Steps, Work
from peerwatt.protocol.messaging.tree import Tree, count_alone, elect, orient
from peerwatt.protocol.planning.finishing import FAIRNESS, Finishing, Outcome
from peerwatt.protocol.planning.local_model import Built, build
from peerwatt.protocol.planning.solver import EpochSolver, Recall
from peerwatt.protocol.problem import NOTHING, Task, Vector
from peerwatt.protocol.progress import Progress
from peerwatt.protocol.settings import AgentSettings
from peerwatt.protocol.state import series, shared
from peerwatt.protocol.state.allowances import AllowanceTable, owes_supply
from peerwatt.protocol.state.ledger import Ledger, Plan


class EpochHost(Protocol):
    """The agent, as its epochs see it."""

    settings: AgentSettings
    owner: Owner
    state: LiveState
    lenient: bool  # whether its method and problem can do without members, and without targets
    view: tuple[int, str]
    progress: Progress
    is_root: bool
    memory: dict[str, Any]
    failure: Exception | None  # of its model, in an earlier epoch's solve

    @property
    def epoch(self) -> int: ...

    def due(self) -> bool:
        """Whether this agent wants another epoch."""

    def begin_epoch(self) -> bool:
        """Returns whether this agent has a change that is more than a measurement."""

    def counted(self, settings: shared.SharedSettings, changed: bool, all_here: bool) -> None:
        """The census is in."""

    def end_epoch(self, leaving: bool, committed: bool, hurried: bool) -> None:
        """`leaving` if the epoch planned for this agent to leave, and `hurried` if cut short."""


@dataclass
class _ViewState:
    net: Net
    tree: Tree | None = None  # for sums
    spanning: Tree | None = None
    agreed: shared.SharedSettings = field(default_factory=dict)
    recall: Recall = field(default_factory=Recall)


def run_view(host: EpochHost, net: Net) -> Steps[None]:
    view = _ViewState(net)
    while True:
        yield from _Epoch(host, view).run()
        if view.tree is None:
            return
        yield from net.wait(host.due)


class _Epoch:
    def __init__(self, host: EpochHost, view: _ViewState) -> None:
        self.changed = host.begin_epoch()
        self.host, self.view, self.net = host, view, view.net
        self.me, self.number, self.progress = host.settings.id, host.epoch, host.progress
        self.ledger = host.state.current()
        self.lenient = host.lenient
        self.remarks: list[str] = []
        self.committed = self.hurried = False

    def run(self) -> Steps[None]:
        status, reason = yield from self._plan()
        reasons = [*self.remarks, reason] if reason else self.remarks
        self.progress.finish(status, "; ".join(reasons) or None)
        self.host.end_epoch(self.ledger.leaving, self.committed, self.hurried)

    def _plan(self) -> Steps[tuple[str, str]]:
        """Returns the final state, and its reason."""
        host, view, net = self.host, self.view, self.net
        # An empty message tells each neighbour that an epoch has begun, and it tells the next.
        woken = net.swap(NOTHING, [0] * len(net.links), CONTROL) if view.tree else None
        copies, built = yield Work(self._prepare)
        if woken:
            yield from woken
        census = yield from self._take_census(built, copies)
        if census is None:
            return self._no_plan("the one-way links left do not join everyone present")
        built = yield from self._agree(census, built)
        assert view.tree is not None and view.spanning is not None
        host.is_root = view.tree.is_root

        task, ledger = built.task, built.ledger
        expected = shared.head_count(ledger.shared)
        whole, quorum = census.present >= expected, 2 * census.present >= expected
        if missing := max(expected - census.reached, 0):
            self.remarks.append(f"{missing} of {expected} members cannot be reached")
        if not (whole or self.lenient):
            return self._no_plan("this problem and method need them all")
        if not (whole or (census.present and (quorum or census.planned))):
            return self._no_plan("the first plan needs at least half of the members")

        window = shared.count(ledger.shared, shared.WINDOW)
        fraction = census.fraction(task, not ledger.leaving)
        granted = {} if whole else self._limits_granted(ledger, window)
        # A member that has left misses commits, so what it has stored of the limits may be wrong.
        held = {} if shared.has_left(ledger.shared, self.me) else ledger.allowances
        table = AllowanceTable.open(task, held, window, granted)
        # Absent members may count on a leaver's supply, so it keeps its plan until they are back.
        obliged = self.ledger.leaving and not whole and owes_supply(ledger.allowances)
        takes_part, coupling = not (built.failure or obliged), task.coupling
        if not whole:
            claim = (quorum and not ledger.forfeited) / expected
            coupling = yield from table.confine(view.tree, task, takes_part, claim)
        context = Context(
            net,
            view.tree,
            view.spanning,
            task,
            coupling,
            host.settings.algorithm,
            census.sizes(task),
            host.memory,
            window,
            census.warm,
        )
        solver = EpochSolver(
            context,
            fraction,
            census.height,
            view.recall,
            self.progress,
            waiting=lambda: self.lenient and host.due(),
            urgent=self.lenient and host.owner.rolls and census.changed,
        )
        granting = ledger.shared if whole else None
        ordered = bool(census.switching) and not host.settings.directed
        commit = Commit(host.state, view.tree, task, table, fraction, takes_part, granting, ordered)
        self.census = census
        return (yield from self._solve(solver, commit, built))

    def _solve(self, solver: EpochSolver, commit: Commit, built: Built) -> Steps[tuple[str, str]]:
        """Find the best plan that there is, and commit it. Returns the state and its reason."""
        host, task, table, whole = self.host, built.task, commit.table, commit.granted is not None
        if self.census.impossible:
            return (yield from self._best_effort(solver, commit, built, "a target is out of reach"))
        if self.lenient and (reason := (yield from solver.still_infeasible())):
            return (yield from self._best_effort(solver, commit, built, reason))
        # A published method gets no help from a repair until it is within the tolerance by itself.
        ours = ALGORITHMS[host.settings.algorithm.name].plans_on
        repairs = ours and task.form == "coupled" and not self.census.switching
        status, rule = yield from solver.optimal(repairs)
        finishing = Finishing(solver, self.census, rule, host.owner.rolls)
        found = yield from finishing.optimal(status, partial(host.owner.build, built.ledger, None))
        if found.status == "infeasible" and self.lenient:
            return (yield from self._best_effort(solver, commit, built, found.reason))
        self.hurried = finishing.hurried
        if found.status == "not-converged" and self.census.switching and host.owner.rolls:
            return (yield from self._best_effort(solver, commit, built, found.reason))
        plan, _ = yield from self._described(found, found.price, solver.context.window)
        if found.status in ("converged", "feasible"):
            net_use, gross = found.totals.reshape(2, -1) if task.limits else (NOTHING, NOTHING)
            signs = np.array([limit.sign for limit in task.limits]).reshape(-1, 1)
            totals = signs * table.of_limits(net_use), table.of_limits(gross)
            yield from self._commit(commit.run(plan, *totals, certified=True))
            return found.status if whole else "degraded", ""
        if self.lenient and (self.hurried or host.owner.rolls):  # a site needs some plan
            yield from self._commit(commit.run(*(yield from commit.trim(plan)), certified=False))
            return "not-converged", f"{found.reason}. It is served, trimmed to the limits"
        if whole:
            return found.status, found.reason
        return "degraded", f"the last plan stands, since {found.reason}"

    def _prepare(self) -> tuple[dict[str, series.FileSeries], Built]:
        """Our model, as if the others knew no more than we do. Usually they do not."""
        owner, ledger = self.host.owner, self.ledger
        copies = owner.read_files(ledger)
        ledger = replace(ledger, series=ledger.series | copies)
        return copies, build(owner, ledger, self.lenient, self.host.failure)

    def _take_census(
        self, built: Built, copies: dict[str, series.FileSeries]
    ) -> Steps[Census | None]:
        """The first of a view elects its tree too. None if there is no tree."""
        view, me, task, ledger = self.view, self.me, built.task, built.ledger
        member = not shared.has_left(ledger.shared, me)
        blocks = task.member.reshape(len(task.groups), -1)
        ours = Census(
            agents=1,
            present=int(member and not built.failure),
            reached=int(member),
            differing=0,
            switching=int(bool(task.mover and task.mover.switches)),
            tidying=int(task.mover is not None),
            drawn=self.host.owner.drawn(ledger),
            prices=self.host.state.past_prices,
            groups={
                group: 1
                for group, rows in zip(task.groups, blocks, strict=True)
                if rows.any() and not ledger.leaving
            },
            height=view.tree.depth if view.tree else 0,
            planned=ledger.plan is not None,
            warm=bool(self.host.memory),
            changed=self.changed,
            impossible=built.impossible is not None,
            settings=shared.news(view.agreed, ledger.shared),
            copies={key: [series.Copy(copy, 1, [me])] for key, copy in copies.items()},
            sitting_out=[me] * bool(built.failure),
            stuck=[me] * bool(self.host.owner.stuck(ledger)),
            **scale_fields(task.local.scales),
        )
        if view.tree:
            return (yield from view.tree.merge(ours))

        def count(part: Tree, differing: int) -> Steps[tuple[float, Census]]:
            merged = yield from part.merge(replace(ours, differing=differing, height=part.depth))
            return merged.differing, merged

        members = shared.count(ledger.shared, shared.ENROLLED)
        if not self.host.settings.directed:
            view.spanning, census = yield from elect(self.net, me, members, count)
            view.tree = view.spanning
            return census
        view.spanning, _ = yield from elect(self.net, me, members, count_alone)
        view.tree = yield from orient(view.spanning)
        return (yield from view.tree.merge(ours)) if view.tree else None

    def _agree(self, census: Census, built: Built) -> Steps[Built]:
        """Take the settings and series that the census found, and build again if they differ."""
        host, view, progress, ours = self.host, self.view, self.progress, built.ledger
        view.agreed = shared.merged(view.agreed, census.settings)
        all_here = census.reached >= shared.head_count(view.agreed)
        if all_here:
            self._add_up(census)
        host.counted(view.agreed, census.changed, all_here)
        agreed = dict(ours.series)
        for key, copies in sorted(census.copies.items()):
            agreed[key], contradicting = series.chosen(copies)
            if contradicting:
                names = first_few(contradicting)
                self.remarks.append(f"the file for {key} at {names} contradicts the one in use")
        if agreed != host.state.ledger.series:
            host.state.update(replace(host.state.current(), series=agreed), promise=False)
        ledger = replace(ours, shared=view.agreed, series=agreed)
        if ledger != ours:
            owner, failure = host.owner, built.failure
            built = yield Work(lambda: build(owner, ledger, self.lenient, failure))
            if built.failure and not failure:  # the census has counted on us
                raise built.failure

        progress.members, progress.sitting_out = census.present, bool(census.sitting_out)
        if error := built.failure or built.impossible:
            progress.own_reason = f"agent {self.me}: {error}"
            progress.own_infeasible = isinstance(error, InfeasibleError)
        if census.sitting_out:
            names = first_few(census.sitting_out)
            self.remarks.append(f"the model of {names} has failed, so it sits out; see its /agent")
        if census.stuck:
            names = first_few(census.stuck)
            self.remarks.append(f"the charger of {names} does not follow, so its power is reserved")
        return built

    def _add_up(self, census: Census) -> None:
        """All members' energy in past slots settles the bills, and may set the month's peak."""
        view = self.view
        self.host.state.settlement = Settlement(census.agents, census.drawn, census.prices)
        for slot, (drawn, _) in census.drawn.items():
            if (month := self.host.owner.billed_month(slot)) is not None:
                view.agreed = shared.merged(view.agreed, shared.peak(month, drawn))

    def _limits_granted(self, ledger: Ledger, window: int) -> dict[str, Any]:
        """As of the last commit with all members, or before that as in the config."""
        limits = self.host.owner.limits(replace(ledger, shared=ledger.granted or {}), window)
        values = shared.values(ledger.granted or {})
        return {
            side.key: (limit - shared.unmodelled(values, side.meter, side.key)).clip(0)
            for side, limit in limits
        }

    def _best_effort(
        self, solver: EpochSolver, commit: Commit, built: Built, reason: str
    ) -> Steps[tuple[str, str]]:
        self.progress.proof = reason
        build, fairness = self.host.owner.build, FAIRNESS[1] * built.task.fair
        task: Task = yield Work(lambda: build(built.ledger, solver.worth, fairness))
        status, rule = yield from solver.best_effort(task)
        self.hurried |= status == "hurried"
        finishing = Finishing(solver, self.census, rule, self.host.owner.rolls)
        found = yield from finishing.best_effort(status)
        # The limits' prices only reflect the penalties.
        plan, short = yield from self._described(found, task.coupling.buy, solver.context.window)
        names = yield from commit.tree.merge(Names([self.me] * short, int(short)))
        if names.count:
            listed = first_few(names.first, total=names.count)
            reason += f"; {listed} {'go' if names.count > 1 else 'goes'} short"
        plan = replace(plan, best_effort=True, reason="; ".join([*self.remarks, reason]))
        yield from self._commit(commit.run(*(yield from commit.trim(plan)), certified=False))
        return "infeasible", reason

    def _described(self, outcome: Outcome, price: Vector, window: int) -> Steps[tuple[Plan, bool]]:
        """The plan, and whether it leaves one of our devices short."""
        task = outcome.task
        found = yield from self.net.solve(task.describe, outcome.point, price)
        self.progress.proposal = plan = Plan(
            epoch=self.number,
            window=window,
            power=found.power.tolist(),
            price=found.price.tolist(),
            details=found.details,
            devices=found.devices,
            elapsed=task.elapsed,
            instant=task.instant,
            origin=self.host.view[1],
        )
        return plan, found.short

    def _commit(self, steps: Steps[Plan]) -> Steps[None]:
        self.progress.proposal = plan = yield from steps
        self.committed = self.host.state.ledger.plan is plan

    def _no_plan(self, reason: str) -> tuple[str, str]:
        return "degraded" if self.ledger.plan or self.progress.sitting_out else "connecting", reason
