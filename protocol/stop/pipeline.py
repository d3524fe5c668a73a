"""Checks that travel along with the rounds, so that no round waits for the tree.

On a real network the delays are the cost, and a check that pauses takes up to four times the tree's
height H in delays. Here a check moves one hop in each round instead. For the plans of round r:

    round r + H − d     an agent at depth d sends the sums of its subtree to its parent
    round r + H         the root has all sums, and decides
    round r + H + d     the answer reaches depth d
    round r + 2H        it takes effect, at everyone

A check has only one trip, so its bound uses the hint of the last answer that has taken effect. Any
price gives a valid bound. An older one only makes it a little weaker.

What always holds: every message is sent in a round that both ends know beforehand, and before the
sender's next token. So it has arrived by the end of the next round, and nothing depends on timing.
"""

from dataclasses import dataclass, field

import numpy as np

from peerwatt.protocol.messaging.rounds import CHECK, Steps
from peerwatt.protocol.problem import NOTHING, Point, Vector
from peerwatt.protocol.stop.certificate import DIRECTIONS, Assessment
from peerwatt.protocol.stop.rule import StopRule
from peerwatt.protocol.stop.verdict import ASKS, Verdict, read_answer

EVERY = 5  # rounds; a check no longer costs delays, but it does cost each agent a solve


@dataclass(eq=False)
class _Flight:
    """One check that is under way."""

    round: int
    point: Point
    hint: Vector  # that of its bound
    hinted: Assessment  # at the root: where that hint came from
    sums: Vector
    sent: list[int]  # how much we had sent on each link
    answer: Vector = field(default_factory=lambda: NOTHING)
    assessment: Assessment | None = None


class Pipeline:
    """For a coupled problem on two-way links."""

    def __init__(self, rule: StopRule, first_price: Vector) -> None:
        """`first_price` is for the first bounds, and must be the same at everyone. May be empty."""
        self._rule, context = rule, rule.context
        self._tree, self._net, self._height = context.tree, context.net, context.lag // 2
        self._flights: list[_Flight] = []
        self._hint, self._proving = NOTHING, False
        self._hinted = Assessment(0, 1, 0, 0, 0, NOTHING, 0.0, np.zeros(DIRECTIONS))
        if first_price.size and np.isfinite(bound := -context.coupling.conjugate(first_price)):
            self._hint = np.pad(first_price, (0, DIRECTIONS * first_price.size))
            self._hinted = self._hinted._replace(bound=bound)
        self._hint_starts = Verdict.SIZE + ASKS + rule.method.orders
        self._answer_size = self._hint_starts + rule.certificate.hint_size

    def run(self) -> Steps[str]:
        """Returns the final status, or "" if `max_rounds` leaves no time for another check."""
        rule, lag, status = self._rule, 2 * self._height, ""
        last_launch = rule.context.settings.max_rounds - lag - 1
        carried_at = self._height - self._tree.depth, self._height + self._tree.depth
        while not status and (self._flights or rule.round + EVERY <= last_launch):
            yield from rule.step()
            for flight in self._flights.copy():
                if (age := rule.round - flight.round) in carried_at:
                    self._carry(flight, age)
                if age == lag and (status := self._land(flight)):
                    break
            else:
                if rule.round % EVERY == 0 and rule.round <= last_launch:
                    yield from self._launch()
        # Nothing is sent in the last round, so all later checks have arrived, and can be dropped.
        for link in self._net.links:
            link.checks.clear()
        self._net.check_sizes = ()
        return status

    def _launch(self) -> Steps[None]:
        rule = self._rule
        ours = yield from rule.our_sums()
        minima = yield from self._net.solve(rule.minima, self._hint, self._proving)
        sums = np.concatenate([minima, ours.sums])
        self._net.check_sizes = (sums.size, self._answer_size)
        flight = _Flight(rule.round, ours.point, self._hint, self._hinted, sums, self._tree.sent())
        self._flights.append(flight)
        self._carry(flight, 0)

    def _carry(self, flight: _Flight, age: int) -> None:
        tree, net = self._tree, self._net
        if age == self._height - tree.depth:
            for link in tree.below:
                flight.sums = flight.sums + net.take_check(link, flight.sums.size)
            if tree.above:
                net.send(tree.above, CHECK, flight.sums)
        if age == self._height + tree.depth:
            flight.answer = (
                net.take_check(tree.above, self._answer_size)
                if tree.above
                else self._decide(flight)
            )
            for link in tree.below:
                net.send(link, CHECK, flight.answer)

    def _decide(self, flight: _Flight) -> Vector:
        rule = self._rule
        assert rule.decider is not None
        (dual_value,), least_along, sums = np.split(flight.sums, [1, 1 + DIRECTIONS])
        flight.assessment, asks = rule.consider(sums, NOTHING, flight.round)
        verdict = rule.decider.decide(dual_value, least_along, flight.hinted)
        last = flight.assessment.hint
        if verdict.status == "converged":  # no further bound is needed, but the commit's totals are
            last = np.pad(flight.assessment.totals, (0, last.size - flight.assessment.totals.size))
        return np.concatenate([verdict.packed(), asks, last])

    def _land(self, flight: _Flight) -> str:
        rule = self._rule
        self._flights.remove(flight)
        self._tree.acknowledge(flight.sent)
        verdict, _, self._proving, orders = read_answer(flight.answer[: self._hint_starts])
        self._hint = flight.answer[self._hint_starts :]
        self._hinted = flight.assessment or self._hinted
        status = rule.apply(verdict, orders, flight.point, flight.hint)
        if status == "converged":
            rule.totals = self._hint[: 2 * rule.context.coupling.size]
        return status
