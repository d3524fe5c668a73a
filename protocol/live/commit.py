"""The commit: how a plan takes effect without a limit being broken on the way.

First everyone stores the new plan as pending, which makes it serve the lower of old and new. Then
all join a sum. Drivers store before they send, so the sum's answer proves that all have dropped,
and only then does anyone rise. The same sum tells everyone the totals that the guard needs.

An agent that drives devices joins the sum only when they have accepted. If one is stuck, or a load
has grown during the epoch, it announces that surge first. So the others never rise into its power.

A plan that is not certified may exceed a limit. It is trimmed first, as the guard would trim it.
"""

from dataclasses import dataclass
from typing import Self

import msgspec
import numpy as np
from msgspec.structs import replace

from peerwatt.protocol.live import rates, surges
from peerwatt.protocol.live.guard import Shedders, parts_above, parts_to_shed
from peerwatt.protocol.live.state import LiveState
from peerwatt.protocol.messaging.rounds import Settle, Steps
from peerwatt.protocol.messaging.tree import Tree
from peerwatt.protocol.problem import Side, Task, Vector
from peerwatt.protocol.state.allowances import AllowanceTable, trimmed
from peerwatt.protocol.state.ledger import Plan, Total
from peerwatt.protocol.state.series import MAX_NAMES
from peerwatt.protocol.state.shared import SharedSettings

# Each interrupted commit leaves one more pending plan. Beyond this many, the two oldest give way to
# one in which the flexible devices rest.
MAX_PENDING = 4


class Names(msgspec.Struct, frozen=True):
    first: list[str]
    count: int

    def merged(self, other: Self) -> Self:
        return type(self)(sorted(self.first + other.first)[:MAX_NAMES], self.count + other.count)


@dataclass
class Commit:
    state: LiveState
    tree: Tree
    task: Task
    table: AllowanceTable
    fraction: Vector  # our share of each row
    takes_part: bool  # false for an agent that only relays, and keeps what it has
    granted: SharedSettings | None  # the epoch's settings, if all members are here
    ordered: bool  # whether to fix an order in which the guard stops devices; else it stops all

    def trim(self, plan: Plan) -> Steps[tuple[Plan, Vector, Vector]]:
        """A plan within the limits, as far as shedding can make it, with its net and gross draw."""
        power, budget = rates.planned(plan), self.table.budget[:, :-1]
        for sign in (-1, 1):  # drawing comes last, as curtailed supply may put it over
            rows = [row for row, limit in enumerate(self.task.limits) if limit.sign == sign]
            if rows:
                own = self._by_limit(self._draws(plan, power))[:, rows]
                before, sums = yield from self._sum(own.ravel())
                (net, flexible, least), ahead = (
                    sums.reshape(own.shape),
                    before.reshape(own.shape)[2],
                )
                fraction = np.zeros(power.shape)
                for k, row in enumerate(rows):
                    if (side := self._limited[row]).member:
                        among = Shedders(flexible[k], least[k], ahead[k])
                        parts = parts_to_shed(plan, power, side, net[k] - budget[row], among)
                        fraction = np.maximum(fraction, parts)
                power = rates.shed(plan, power, sign, fraction)
        plan = rates.with_power(plan, power)
        own = self._by_limit(self._draws(plan, power))[0]
        totals = yield from self.tree.total(np.append(own, np.abs(own)))
        net, gross = totals.reshape(2, *own.shape)
        return plan, net, gross

    def run(self, plan: Plan, net: Vector, gross: Vector, certified: bool) -> Steps[Plan]:
        """`net` and `gross` sum everyone's draws against each limit, and their absolute values."""
        table, power = self.table, rates.planned(plan)
        draws = self._draws(plan, power)
        own, *own_parts = self._by_limit(draws)
        amount = table.divide(own, net, gross, self.fraction)
        gross_draws = [rates.draws(plan, power, 1, side.phase).clip(0) for side in self._limited]
        unsupplied = np.reshape([each.sum(axis=0) for each in gross_draws], own.shape)
        drawing = np.array([limit.sign > 0 for limit in table.limits]).reshape(-1, 1)
        exposure = self._members() * drawing * np.maximum(unsupplied - amount[:, :-1], 0)

        self._witness(plan.epoch)
        if self.takes_part:
            # The others' flexible power is not known yet, so until then we rely on none of it.
            keys = [limit.key for limit in table.limits]
            totals = self._totals(keys, np.array([net, *own_parts, 0 * net]), certified)
            self._drop(replace(plan, totals=totals), amount)
            if self.state.owner.drives or self._surges(plan):
                yield Settle()
                plan = rates.with_stuck(plan, self.state.owner.stuck(self.state.current()))
                draws[1:] = self._draws(plan, power)[1:]
        ours = np.concatenate([draws.ravel(), exposure.ravel(), *self._stale(plan, power), [1]])
        before, sums = yield from self._sum(ours)
        all_draws, all_exposure, stale = np.split(sums[:-1], np.cumsum([draws.size, exposure.size]))
        ahead = before[: draws.size].reshape(draws.shape)[-1:]
        series = np.concatenate([all_draws.reshape(draws.shape), ahead])
        keys = [side.key for side in self.task.sides]
        totals = self._totals(keys, series, certified)
        for side, shed in zip(self._metered, stale.reshape(-1, power.shape[1]), strict=True):
            totals[side.key] = replace(totals[side.key], stale=trimmed(shed))
        plan = replace(plan, totals=totals, partial=self.granted is None, agreed_at=self.state.now)
        if self.takes_part:
            ledger = self.state.current()
            allowances = table.raised(amount, exposure, all_exposure.reshape(exposure.shape))
            leaves = not self.fraction.any()
            ledger = replace(ledger, plan=plan, pending=(), forfeited=leaves)
            ledger = replace(ledger, allowances={} if leaves else allowances)
            self.state.update(replace(ledger, granted=self.granted or ledger.granted), promise=True)
        return plan

    def _sum(self, values: Vector) -> Steps[tuple[Vector, Vector]]:
        """Over the agents before us, and over all."""
        if not self.ordered:
            return np.zeros(values.size), (yield from self.tree.total(values))
        total = yield from self.tree.running_total(values)
        return total.before, total.everyone

    def _witness(self, epoch: int) -> None:
        """Neighbours compare these records after a restart, to find a state that is out of date."""
        ledger = self.state.current()
        commits = ledger.commits | {link.id: epoch for link in self.tree.net.links}
        # The next epoch's number is reserved now, which spares it a write of its own.
        self.state.update(
            replace(ledger, commits=commits, epoch=max(ledger.epoch, epoch + 2)), True
        )

    def _drop(self, plan: Plan, amount: Vector) -> None:
        ledger = self.state.current()
        old = ledger.plan
        # Others may rise before we do. By then we must supply, and have told of a grown load.
        # We do not yet draw to take up their supply, since that has not begun.
        drawing = [limit.sign > 0 for limit in self.table.limits]
        if old is None and ((amount[drawing] < 0).any() or self._surges(plan)):
            old = _at_rest(plan, 0)
        pending = (*ledger.pending, plan) if old else ()
        if old and len(pending) > MAX_PENDING:
            old, pending = _at_rest(pending[0], old.epoch), pending[1:]
        ledger = replace(ledger, plan=old, pending=pending, allowances=self.table.lowered(amount))
        self.state.update(ledger, promise=True)

    def _surges(self, plan: Plan) -> bool:
        actual = self.state.owner.follow(self.state.current(), plan)
        return bool(surges.above_plan(plan, actual, list(self.task.sides)))

    @property
    def _limited(self) -> list[Side]:
        """The side of each limit."""
        sides = {side.key: side for side in self.task.sides}
        return [sides[limit.key] for limit in self.task.limits]

    @property
    def _metered(self) -> list[Side]:
        return [side for side in self.task.sides if side.meter and side.sign > 0]

    def _stale(self, plan: Plan, power: Vector) -> list[Vector]:
        """What we would shed from each metered side, if its meter went stale."""
        if not self._metered:
            return []
        shed = power * parts_above(plan, power, 1, self.state.owner.safe_power)
        return [
            side.member * rates.sheddable(plan, shed, 1, side.phase).sum(axis=0)
            for side in self._metered
        ]

    def _draws(self, plan: Plan, power: Vector) -> Vector:
        """Our draw, its flexible part and the least of that, by side and slot."""
        draws = np.zeros((3, len(self.task.sides), self.task.slots))
        for row, (_, sign, member, phase, _) in enumerate(self.task.sides):
            if member:
                parts = (rates.draws, rates.sheddable, rates.least)
                draws[:, row] = [part(plan, power, sign, phase).sum(axis=0) for part in parts]
        return draws

    def _by_limit(self, draws: Vector) -> Vector:
        keys = [side.key for side in self.task.sides]
        return draws[:, [keys.index(limit.key) for limit in self.task.limits]]

    def _members(self) -> Vector:
        return self.table.of_limits(self.task.member)[:, :1]

    def _totals(self, keys: list[str], series: Vector, certified: bool) -> dict[str, Total]:
        """`series` has the fields of a `Total`, each by key and slot."""
        table, totals = self.table, {}
        rows = {limit.key: row for row, limit in enumerate(table.limits)}
        for key, planned, flexible, *stopping in zip(keys, *series, strict=True):
            if (row := rows.get(key)) is not None:
                # A certified plan may miss a limit by the tolerance, which the guard lets pass.
                within = np.minimum(planned, table.budget[row, :-1]) if certified else planned
                planned = within + table.reserved[row]
            totals[key] = Total(planned.tolist(), flexible.tolist(), *map(trimmed, stopping))
        return totals


def _at_rest(new: Plan, epoch: int) -> Plan:
    """The plan with no flexible device drawing, in the place of an earlier epoch's."""
    power = rates.shed(new, rates.planned(new), 1, np.ones(len(new.power)))
    return replace(rates.with_power(new, power), epoch=epoch)
