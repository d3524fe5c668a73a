"""The first sum of an epoch: who is here, under which settings, and how large the problem is."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Self

import msgspec
import numpy as np

from peerwatt.protocol.problem import Scales, Task, Vector
from peerwatt.protocol.state import series, shared
from peerwatt.protocol.state.series import MAX_NAMES, Copy, Finite

Count = Annotated[int, msgspec.Meta(ge=0, le=2**40)]
PriceList = Annotated[list[Finite], msgspec.Meta(min_length=4, max_length=4)]
NO_POWER = 1e100  # stands for ∞ in the search for the least of a size, which skips those of 0


@dataclass(frozen=True)
class Sizes:
    """Penalties, steps and tolerances are derived from these, so nothing needs tuning.

    Typical means the geometric mean, which one huge device cannot distort. With a tariff, the
    typical price is the tariff's mean.
    """

    agents: int
    power: float  # a typical agent's use
    least: float  # the smallest agent's
    most: float  # the largest agent's
    price: float  # a typical price; positive
    steepest: float  # the largest marginal cost that any agent has
    response: float  # the sum of the agents' `Scales.response`
    first_price: Vector
    modest_price: float  # the typical one, or without a tariff the least `Scales.modest`


class Census(msgspec.Struct, frozen=True):
    """One agent's entry, or the merged entries of many."""

    # Summed:
    agents: Count
    present: Count  # members that plan, not counting those that have left or sit out
    reached: Count  # the same, with those that sit out
    differing: Count  # for the election
    response: Finite
    powered: Count
    log_power: Finite
    priced: Count
    log_price: Finite
    switching: Count  # agents with on/off decisions
    tidying: Count  # agents that prefer some plans to others of the same cost
    groups: dict[str, Count]  # how many share each group's limits and bill
    drawn: dict[int, tuple[Finite, Finite]]  # `Drawn`, for the slots that everyone has a record of
    # The largest or smallest:
    steepest: Finite
    cheapest: Finite
    least: Finite
    most: Finite
    height: Count  # of the tree
    # True if true of anyone:
    planned: bool  # it has agreed a plan before
    warm: bool  # its method remembers the last plan
    changed: bool  # it has a change that is more than a measurement
    impossible: bool  # its own targets are out of reach
    # Pooled:
    settings: shared.SharedSettings  # what is new since the last census of this view
    copies: dict[str, list[Copy]]
    prices: dict[int, PriceList]  # `PastPrices`
    sitting_out: list[str]
    stuck: list[str]  # agents with a device that does not follow them

    def __post_init__(self) -> None:
        shared.from_wire(self.settings)

    def merged(self, other: Self) -> Self:
        ours, theirs = msgspec.structs.asdict(self), msgspec.structs.asdict(other)
        fields = {key: ours[key] + theirs[key] for key in _SUMMED}
        fields |= {key: max(ours[key], theirs[key]) for key in _LARGEST}
        return type(self)(
            **fields,
            cheapest=min(self.cheapest, other.cheapest),
            least=min(self.least, other.least),
            groups={
                key: self.groups.get(key, 0) + other.groups.get(key, 0)
                for key in self.groups | other.groups
            },
            drawn={
                slot: (net + other.drawn[slot][0], moved + other.drawn[slot][1])
                for slot, (net, moved) in self.drawn.items()
                if slot in other.drawn
            },
            settings=shared.merged(self.settings, other.settings),
            copies={
                key: series.pooled(self.copies.get(key, []), other.copies.get(key, []))
                for key in self.copies | other.copies
            },
            prices={
                slot: max(self.prices.get(slot, []), other.prices.get(slot, []))
                for slot in self.prices | other.prices
            },
            sitting_out=sorted(self.sitting_out + other.sitting_out)[:MAX_NAMES],
            stuck=sorted(self.stuck + other.stuck)[:MAX_NAMES],
        )

    def fraction(self, task: Task, member: bool) -> Vector:
        """Our share of each row."""
        sharing = [max(self.groups.get(group, 0), 1) for group in task.groups]
        by_row: Vector = np.repeat(sharing, task.member.size // len(sharing))
        return task.member * member / by_row

    def sizes(self, task: Task) -> Sizes:
        coupling = task.coupling
        power = math.exp(self.log_power / (self.powered or 1))
        price = math.exp(self.log_price / (self.priced or 1))
        first = (coupling.buy + coupling.sell) / 2
        if coupling.is_min_max:
            first[: coupling.peak] = price = 1 / coupling.peak
        elif coupling.buy.any():
            price = float(np.abs(coupling.buy[coupling.buy != 0]).mean())
        elif coupling.peak:
            price = coupling.peak_price / coupling.peak
        elif self.priced and task.slots:  # on an island, the generators set the price
            first[coupling.upper == coupling.lower] = price
        least, most = min(self.least, power), max(self.most, power)
        modest = price if coupling.buy.any() or coupling.peak else min(self.cheapest, price)
        prices = price, self.steepest, self.response, first, modest
        return Sizes(self.agents, power, least, most, *prices)


_SUMMED = ["agents", "present", "reached", "differing", "response"]
_SUMMED += ["powered", "log_power", "priced", "log_price", "switching", "tidying"]
_LARGEST = ("steepest", "most", "height", "planned", "warm", "changed", "impossible")


def scale_fields(own: Scales) -> dict[str, Any]:
    """An agent's sizes, as the fields of its entry."""
    return {
        "response": float(own.response),
        "powered": int(own.power > 0),
        "log_power": math.log(own.power or 1),
        "priced": int(own.price > 0),
        "log_price": math.log(own.price or 1),
        "steepest": float(own.steepest),
        "cheapest": float(own.modest or NO_POWER),
        "least": float(own.power or NO_POWER),
        "most": float(own.power),
    }
