"""An elected spanning tree, and exact sums over it.

Rounds reach only neighbours, but the stop rule and the commit need sums over everyone. In a gather,
each agent adds its children's vectors to its own and sends the result to its parent. In a scatter,
the root's answer travels back down. Each takes as many hops as the tree is deep.

What always holds:

- The tree depends only on the ids and the links, never on timing, and children are added in the
  order of their ids. So every sum is the same to the last bit, in every run.
- The root's answer proves that everyone has consumed what was sent before the sum. Links then drop
  their copies of those messages, which bounds every buffer, on one-way links too.
- The root holds no special data. If it fails, the others elect another.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from peerwatt.protocol.messaging.link import Link
from peerwatt.protocol.messaging.rounds import CONTROL, DOWN, UP, Net, Steps
from peerwatt.protocol.problem import NOTHING, Vector


class Mergeable(Protocol):
    """A sum that is more than numbers. It travels as msgpack."""

    def merged(self, other: Self) -> Self: ...


R = TypeVar("R", bound=Mergeable)
T = TypeVar("T")


@dataclass
class Tree:
    """Sums climb from `below` to `above`; the root's answers come from `source` and go `onward`.

    On two-way links these are the same tree. On one-way links they are an in-tree and an out-tree.
    """

    net: Net
    above: Link | None
    below: list[Link]
    source: Link | None
    onward: list[Link]
    kinds: tuple[int, int] = (UP, DOWN)
    whole: bool = True  # known to span everyone
    depth: int = 0  # our hops from the root, on two-way links

    def __post_init__(self) -> None:
        self.is_root = self.above is None
        self._sent_before: list[int] = []

    def gather(self, sums: Vector, maxima: Vector = NOTHING) -> Steps[tuple[Vector, Vector]]:
        """Sums and maxima over this subtree, which at the root is everyone."""
        self._sent_before = self.sent()
        if self.below:
            sizes = [sums.size + maxima.size] * len(self.below)
            parts = yield from self.net.receive(self.below, self.kinds[0], sizes)
            for part in parts.reshape(len(sizes), sizes[0]):
                sums = sums + part[: sums.size]
                maxima = np.maximum(maxima, part[sums.size :]) if maxima.size else maxima
        if self.above:
            self.net.send(self.above, self.kinds[0], np.concatenate([sums, maxima]))
        return sums, maxima

    def scatter(self, values: Vector, size: int) -> Steps[Vector]:
        """The root's `values`, at everyone. What the others pass is ignored."""
        if self.source:
            values = yield from self.net.receive([self.source], self.kinds[1], [size])
        for link in self.onward:
            self.net.send(link, self.kinds[1], values)
        self.acknowledge(self._sent_before)
        return values

    def sent(self) -> list[int]:
        return [link.sent for link in self.net.links if self.whole]

    def acknowledge(self, sent: list[int]) -> None:
        """The root has answered a sum, so all have consumed what we had `sent` before it."""
        for link, count in zip(self.net.links, sent, strict=False):
            link.acknowledge(count)

    def total(self, sums: Vector, maxima: Vector = NOTHING) -> Steps[Vector]:
        """Sums, followed by maxima, over everyone and known to everyone."""
        gathered = yield from self.gather(sums, maxima)
        return (yield from self.scatter(np.concatenate(gathered), sums.size + maxima.size))

    def merge(self, record: R) -> Steps[R]:
        """Everyone's records merged into one, and known to everyone."""
        net, sent = self.net, self.sent()
        for link in self.below:
            record = record.merged((yield from net.receive_record(link, type(record))))
        if self.above:
            net.send_record(self.above, record)
        if self.source:
            record = yield from net.receive_record(self.source, type(record))
        for link in self.onward:
            net.send_record(link, record)
        self.acknowledge(sent)
        return record

    def running_total(self, values: Vector) -> Steps["RunningTotal"]:
        """A sum in depth-first order, in one trip. It sends both ways along each link."""
        size, sent = values.size, self.sent()
        parts = yield from self.net.receive(self.below, CONTROL, [size] * len(self.below))
        below = parts.reshape(len(self.below), size)
        before, everyone = np.zeros(size), values + below.sum(axis=0)
        if self.above:
            self.net.send(self.above, CONTROL, everyone)
            answer = yield from self.net.receive([self.above], CONTROL, [2 * size])
            before, everyone = answer.reshape(2, size)
        start = before + values
        for link, part in zip(self.below, below, strict=True):
            self.net.send(link, CONTROL, np.append(start, everyone))
            start = start + part
        self.acknowledge(sent)
        return RunningTotal(before, below, everyone)

    def position(self, counted: bool) -> Steps[tuple[int, int]]:
        """Number the agents that count from 0. Returns our number and how many there are."""
        total = yield from self.running_total(np.array([counted], float))
        return int(total.before[0]), int(total.everyone[0])


class RunningTotal(NamedTuple):
    before: Vector  # over the agents that come before us
    below: Vector  # over each child's subtree
    everyone: Vector


def rank(agent: str) -> float:
    """The agent with the lowest rank becomes the root."""
    return float(int.from_bytes(hashlib.sha256(agent.encode()).digest()[:6], "big"))


def elect(
    net: Net, me: str, members: int, count: Callable[[Tree, int], Steps[tuple[float, T]]]
) -> Steps[tuple[Tree, T]]:
    """A breadth-first tree over all links, rooted at the lowest rank.

    In each tick, everyone tells its neighbours the lowest rank that it knows. An agent that hears a
    lower one takes the sender as its parent. Now and then each tree that has formed counts the
    links whose two ends name different roots. If there are none, that tree spans everyone.

    `count` sums those links over a tree. It can sum something else on the same trip, and the last
    such sum is returned with the tree.
    """
    links, root, tick, depth = net.links, rank(me), 0, 0
    parent: Link | None = None
    # With four neighbours each, a rank reaches three times as many agents in each tick. The last
    # few agents take a tick more, and one more tells the parents.
    next_count = math.ceil(math.log(max(members, 1), 3)) + 2 + (members > 100)
    while True:
        said = np.array([(root, link is parent) for link in links])
        heard = (yield from net.swap(said, [2] * len(links), CONTROL)).tolist()
        roots, tick = heard[::2], tick + 1
        if tick == next_count:
            next_count += max(tick // 2, 2)
            children = [link for link, is_child in zip(links, heard[1::2], strict=True) if is_child]
            part = Tree(net, parent, children, parent, children, (CONTROL, CONTROL), False, depth)
            differing, summed = yield from count(part, len(roots) - roots.count(root))
            if not differing:
                return replace(part, kinds=(UP, DOWN), whole=True), summed
        if (lowest := min(roots, default=root)) < root:
            root, parent, depth = lowest, links[roots.index(lowest)], tick


def count_alone(part: Tree, differing: int) -> Steps[tuple[float, None]]:
    """A `count` for `elect` that sums nothing else."""
    (total,) = yield from part.total(np.array([differing], float))
    return total, None


def orient(spanning: Tree) -> Steps[Tree | None]:
    """An in-tree and an out-tree with the same root, so that sums too go only the links' way.

    None if the agents present are not strongly connected.
    """
    net = spanning.net
    control = replace(spanning, kinds=(CONTROL, CONTROL))
    above: Link | None = None
    source: Link | None = None
    while True:
        reaches, reached = spanning.is_root or bool(above), spanning.is_root or bool(source)
        said = np.array([(reaches, reached, k is above, k is source) for k in net.links], float)
        heard = (yield from net.swap(said, [4] * len(net.links), CONTROL)).reshape(-1, 4)
        news = list(zip(net.links, heard, strict=True))
        if not reaches:
            above = next((k for k, row in news if row[0] and k.neighbour.sends), None)
        if not reached:
            source = next((k for k, row in news if row[1] and k.neighbour.hears), None)
        grown = (not reaches and bool(above)) or (not reached and bool(source))
        growing, apart = yield from control.total(
            np.array([grown, not reaches or not reached], float)
        )
        if not growing:
            below, onward = [k for k, row in news if row[2]], [k for k, row in news if row[3]]
            return None if apart else Tree(net, above, below, source, onward)
