"""One epoch: from the election to the commit. Every agent runs these same steps.

`run_epoch` is a generator. It yields when it must wait for a message or a slow solve, and the agent
resumes it, or drops it when a higher epoch begins. The steps:

1. Build the local problem from the ledger.
2. Elect a spanning tree, over which the agents can sum.
3. Take a census: who is here, and how large the problem is.
4. If members are missing, confine the limits to the allowances of those present.
5. Iterate the method, with a check by the stop rule every few rounds.
6. Commit the certified plan in two steps.

What always holds: all agents take the same branch, because each branch depends only on sums that
all have received. And the generator may be dropped at any yield, because the ledger changes only in
the commit, and each of its two steps leaves the limits safe.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.algorithms import ALGORITHMS
from peerwatt.protocol.algorithms.method import Context, Method
from peerwatt.protocol.census import take_census
from peerwatt.protocol.messaging.rounds import Net, Steps, Work
from peerwatt.protocol.messaging.tree import elect, orient
from peerwatt.protocol.problem import Task, Vector
from peerwatt.protocol.progress import Progress
from peerwatt.protocol.settings import AlgorithmSettings
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.allowances import AllowanceTable
from peerwatt.protocol.state.ledger import Ledger, Plan
from peerwatt.protocol.stop.rule import CHECK_EVERY, StopRule


class Owner(Protocol):
    """The agent's private side. `own` is the ledger's record of its model."""

    def build(self, ledger: Ledger) -> Task: ...

    def advance(self, ledger: Ledger) -> dict[str, Any]:
        """`own`, carried forward to the window in the ledger's shared settings."""

    def window_at(self, now: float) -> int: ...

    def until_next_window(self, now: float) -> float: ...

    def check_shared(self, values: dict[str, Any], now: float) -> None:
        """Raise InputError for a shared setting that no model can be built from."""


@dataclass(frozen=True)
class AgentSettings:
    """An agent's fixed place in the network."""

    id: str
    algorithm: AlgorithmSettings  # with `auto` resolved
    period: int = 1
    directed: bool = False
    timeout: float = 10.0


class EpochHost(Protocol):
    settings: AgentSettings
    owner: Owner
    ledger: Ledger
    memory: dict[str, Any]


def run_epoch(host: EpochHost, net: Net, number: int, progress: Progress) -> Steps[None]:
    settings, ledger = host.settings, host.ledger
    task: Task = yield Work(lambda: host.owner.build(ledger))
    spanning = yield from elect(net, settings.id)
    tree = (yield from orient(spanning)) if settings.directed else spanning
    if tree is None:
        return _wait_for_members(
            host, progress, "the one-way links left do not join everyone present"
        )

    window = shared.count(ledger.shared, shared.WINDOW)
    census = yield from take_census(tree, task, ledger, settings.id)
    progress.members = census.present
    if not census.same_public:
        return progress.finish("not-converged", "the members hold different tariffs or limits")
    expected = shared.head_count(ledger.shared)
    absent = f"{expected - census.present} of {expected} members cannot be reached"
    whole = census.present >= expected
    algorithm = ALGORITHMS[settings.algorithm.name]
    table = AllowanceTable.open(task, ledger.allowances, window)
    coupling = task.coupling
    if not whole:
        if not (algorithm.plans_on and task.slots and task.form == "coupled"):
            return _wait_for_members(
                host, progress, f"{absent}, and this problem and method need them all"
            )
        confined = (yield from table.confine(tree, task)) if census.planned else None
        if confined is None:
            return _wait_for_members(
                host, progress, f"{absent}, and a limit's first plan needs them all"
            )
        coupling = confined

    context = Context(
        net, tree, spanning, task, coupling, settings.algorithm, census.sizes, host.memory, window
    )
    yield from net.solve(task.local.set_share, coupling.share(census.fraction), census.sizes.power)
    method = algorithm.make(context)
    rule = StopRule(context, method, progress)
    status = yield from _iterate(context, method, rule, progress)

    assert rule.point is not None
    point, price = rule.point, rule.price
    described = yield from net.solve(task.describe, point, price)
    plan = Plan(
        number, window, described.power.tolist(), described.price.tolist(), described.details
    )
    progress.proposal = plan
    if status == "converged":
        yield from _commit(host, context, table, plan, point.use, census.fraction)
        return progress.finish(*(("converged", None) if whole else ("degraded", absent)))
    if whole:
        return progress.finish(status, rule.reason)
    progress.finish("degraded", f"{absent}; the last plan stands, since {rule.reason}")


def _wait_for_members(host: EpochHost, progress: Progress, reason: str) -> None:
    """Nothing can be planned until the members change."""
    progress.finish("degraded" if host.ledger.plan else "connecting", reason)


def _iterate(context: Context, method: Method, rule: StopRule, progress: Progress) -> Steps[str]:
    net, local, max_rounds = context.net, context.task.local, context.settings.max_rounds
    net.quick = local.quick
    yield from method.start()
    progress.state = "running"
    while True:
        for _ in range(min(CHECK_EVERY, max_rounds - progress.round)):
            yield from method.step(progress.round)
            progress.round += 1
        status = yield from rule.check(progress.round)
        if status:
            return status
        net.quick = local.quick


def _commit(
    host: EpochHost,
    context: Context,
    table: AllowanceTable,
    plan: Plan,
    use: Vector,
    fraction: Vector,
) -> Steps[None]:
    """Everyone drops to the lower of old and new, and rises only once all have done so.

    Drivers store the ledger before they send, so our part of the sum says that we have dropped.
    """
    tree = context.tree
    amount = yield from table.divide(tree, use, fraction)
    old = host.ledger.plan
    if old is not None and table.limits:
        power = table.interim(old, np.array(plan.power), amount, context.task.member)
        old = replace(plan, epoch=old.epoch, power=power.tolist(), interim=True)
    host.ledger = replace(host.ledger, plan=old, allowances=table.lowered(amount))
    yield from tree.total(np.ones(1))
    host.ledger = replace(host.ledger, plan=plan, allowances=table.raised(amount))
