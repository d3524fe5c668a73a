"""What an algorithm is given, and what it must offer."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from peerwatt.protocol.census import Sizes
from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.messaging.rounds import Net, Steps
from peerwatt.protocol.messaging.tree import Tree
from peerwatt.protocol.problem import NOTHING, Point, Task, Vector
from peerwatt.protocol.settings import AlgorithmSettings


@dataclass(frozen=True)
class Context:
    net: Net
    tree: Tree  # for sums
    spanning: Tree  # for `position` alone
    task: Task
    coupling: Coupling  # the task's, confined to the allowances of those present
    settings: AlgorithmSettings
    sizes: Sizes
    memory: dict[str, Any]  # survives epochs, but not a restart
    window: int
    warm: bool = False  # someone's `memory` holds the last plan
    lag: int = 0  # how many rounds after a check its orders take effect
    patience: float = math.inf  # the rounds after which the best plan so far must do
    repairs: bool = False  # whether a plan that stays near the limits is worth a repair

    def moved_on(self, rows: Vector, window: int, later: Vector) -> Vector:
        """Rows of an earlier window, for this one. Slots that are new are taken from `later`."""
        slots = self.task.slots
        moved = min(self.window - window, slots)
        if not moved:
            return rows
        kept, new = rows.reshape(-1, slots)[:, moved:], later.reshape(-1, slots)[:, -moved:]
        return np.hstack([kept, new]).ravel()

    @property
    def fixed_price(self) -> float:
        """The size that prices may reach, for a penalty that cannot adapt."""
        if self.coupling.is_min_max:  # the prices of a peak sum to 1, and one row may have it all
            return 1.0
        highest = max(self.sizes.steepest, self.coupling.peak_price * bool(self.coupling.peak))
        return math.sqrt(self.sizes.price * max(self.sizes.price, highest))

    def step_rule(self, step: float, decay: float) -> tuple[float, float]:
        """The user's step and decay, where set, in place of these defaults."""
        chosen = self.settings
        return chosen.step or step, decay if chosen.decay is None else chosen.decay


class Estimate(NamedTuple):
    """An agent's current choice and its view of the price of each row."""

    point: Point
    price: Vector


class Method(ABC):
    """An algorithm says what to send and how to update. Barriers and stopping are not its job."""

    # Whether its rounds go on during a check. Each must then be one swap with every neighbour.
    pipelined = False
    averages = False  # whether it has a time average to offer beside its last iterate

    def __init__(self, context: Context) -> None:
        self.context = context
        self.net = context.net
        self.local = context.task.local

    @property
    def orders(self) -> int:
        """How many numbers `steer` returns."""
        return 0

    @abstractmethod
    def start(self) -> Steps[None]:
        """Set up the first iterate. It may exchange messages."""

    @abstractmethod
    def step(self, round: int) -> Steps[None]:
        """One round; the first is 0."""

    @abstractmethod
    def estimate(self) -> Steps[Estimate]:
        """The plan and price that the stop rule is to judge."""

    def average(self) -> Steps[Estimate]:
        """The same from its time average, if it `averages`."""
        raise NotImplementedError

    def signals(self) -> Vector:
        """At a check: numbers to be summed over the network for `steer`."""
        return NOTHING

    def steer(self, signals: Vector, round: int) -> Vector:
        """At the root: orders for everyone's `obey`."""
        return NOTHING

    def obey(self, orders: Vector) -> None:  # noqa: B027 (most methods take no orders)
        pass

    def settle(self, price: Vector) -> None:  # noqa: B027 (most methods start cold)
        """There is a plan, at this price. Keep in `context.memory` what the next epoch can use."""
