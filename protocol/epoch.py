"""One epoch, from the election to the commit. Every agent runs these steps."""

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
from peerwatt.protocol.settings import Settings
from peerwatt.protocol.state import shared as terms
from peerwatt.protocol.state.allowances import Books
from peerwatt.protocol.state.ledger import Ledger, Plan
from peerwatt.protocol.stop.judge import CHECK_EVERY, Judge


class Owner(Protocol):
    """The agent's private side. `own` is the ledger's record of its model."""

    def build(self, ledger: Ledger) -> Task: ...

    def advance(self, ledger: Ledger) -> dict[str, Any]:
        """`own`, carried forward to the window in the ledger's terms."""

    def window_at(self, now: float) -> int: ...

    def until_next_window(self, now: float) -> float: ...

    def check_terms(self, values: dict[str, Any], now: float) -> None:
        """Raise InputError for a term that no model can be built from."""


@dataclass(frozen=True)
class Seat:
    """An agent's fixed place in the network."""

    id: str
    settings: Settings  # with `auto` resolved
    period: int = 1
    directed: bool = False
    timeout: float = 10.0


class Host(Protocol):
    seat: Seat
    owner: Owner
    ledger: Ledger
    memory: dict[str, Any]


def run_epoch(host: Host, net: Net, number: int, progress: Progress) -> Steps[None]:
    seat, ledger = host.seat, host.ledger
    task: Task = yield Work(lambda: host.owner.build(ledger))
    spanning = yield from elect(net, seat.id)
    tree = (yield from orient(spanning)) if seat.directed else spanning
    if tree is None:
        return _hold(host, progress, "the one-way links left do not join everyone present")

    window = terms.count(ledger.terms, terms.WINDOW)
    census = yield from take_census(tree, task, ledger, seat.id)
    progress.members = census.present
    if not census.same_facts:
        return progress.finish("not-converged", "the members hold different tariffs or limits")
    expected = terms.head_count(ledger.terms)
    absent = f"{expected - census.present} of {expected} members cannot be reached"
    whole = census.present >= expected
    algorithm = ALGORITHMS[seat.settings.name]
    books = Books.open(task, ledger.allowances, window)
    coupling = task.coupling
    if not whole:
        if not (algorithm.plans_on and task.slots and task.form == "coupled"):
            return _hold(host, progress, f"{absent}, and this problem and method need them all")
        confined = (yield from books.confine(tree, task)) if census.planned else None
        if confined is None:
            return _hold(host, progress, f"{absent}, and a limit's first plan needs them all")
        coupling = confined

    context = Context(
        net, tree, spanning, task, coupling, seat.settings, census.sizes, host.memory, window
    )
    yield from net.solve(task.local.hold, coupling.share(census.fraction), census.sizes.power)
    method = algorithm.make(context)
    judge = Judge(context, method, progress)
    status = yield from _iterate(context, method, judge, progress)

    assert judge.point is not None
    point, price = judge.point, judge.price
    described = yield from net.solve(task.describe, point, price)
    plan = Plan(
        number, window, described.power.tolist(), described.price.tolist(), described.details
    )
    progress.proposal = plan
    if status == "converged":
        yield from _commit(host, context, books, plan, point.use, census.fraction)
        return progress.finish(*(("converged", None) if whole else ("degraded", absent)))
    if whole:
        return progress.finish(status, judge.reason)
    progress.finish("degraded", f"{absent}; the last plan stands, since {judge.reason}")


def _hold(host: Host, progress: Progress, reason: str) -> None:
    """Nothing can be planned until the members change."""
    progress.finish("degraded" if host.ledger.plan else "connecting", reason)


def _iterate(context: Context, method: Method, judge: Judge, progress: Progress) -> Steps[str]:
    net, local, max_rounds = context.net, context.task.local, context.settings.max_rounds
    net.quick = local.quick
    yield from method.start()
    progress.state = "running"
    while True:
        for _ in range(min(CHECK_EVERY, max_rounds - progress.round)):
            yield from method.step(progress.round)
            progress.round += 1
        status = yield from judge.check(progress.round)
        if status:
            return status
        net.quick = local.quick


def _commit(
    host: Host, context: Context, books: Books, plan: Plan, use: Vector, fraction: Vector
) -> Steps[None]:
    """Everyone drops to the lower of old and new, and rises only once all have done so.

    Drivers store the ledger before they send, so our part of the sum says that we have dropped.
    """
    tree = context.tree
    amount = yield from books.divide(tree, use, fraction)
    old = host.ledger.plan
    if old is not None and books.limits:
        power = books.interim(old, np.array(plan.power), amount, context.task.member)
        old = replace(plan, epoch=old.epoch, power=power.tolist(), interim=True)
    host.ledger = replace(host.ledger, plan=old, allowances=books.lowered(amount))
    yield from tree.total(np.ones(1))
    host.ledger = replace(host.ledger, plan=plan, allowances=books.raised(amount))
