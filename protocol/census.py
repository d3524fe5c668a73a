"""The first sum of an epoch: who is here, and how large the problem is."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from peerwatt.protocol.messaging.rounds import Steps
from peerwatt.protocol.messaging.tree import Tree
from peerwatt.protocol.problem import Task, Vector
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger

DIGITS = 9  # tariffs that agree to this many decimals are the same, however a machine rounded them
NO_POWER = 1e100  # stands for ∞ in the search for the smallest agent, which skips idle ones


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


@dataclass(frozen=True)
class Census:
    present: int  # members, not counting those that have left and only relay
    planned: bool  # someone present has agreed a plan before
    same_public: bool
    fraction: Vector  # our share of each row
    sizes: Sizes


def take_census(tree: Tree, task: Task, ledger: Ledger, me: str) -> Steps[Census]:
    coupling, own = task.coupling, task.local.scales
    member = task.member * (not ledger.leaving)
    public = np.round([coupling.lower, coupling.upper, coupling.buy, coupling.sell], DIGITS) + 0.0
    checksum = zlib.crc32(public.astype("<f8").tobytes())
    counts = [1, not shared.has_left(ledger.shared, me), ledger.plan is not None, own.response]
    logs = [own.power > 0, math.log(own.power or 1), own.price > 0, math.log(own.price or 1)]
    maxima = np.array([own.steepest, -(own.power or NO_POWER), own.power, checksum, -checksum])
    totals = yield from tree.total(np.concatenate([counts, logs, member]), maxima)
    agents, present, planned, response, powered, power, priced, price = totals[:8].tolist()
    steepest, least, most, high, low = totals[-5:].tolist()

    power, price = math.exp(power / (powered or 1)), math.exp(price / (priced or 1))
    first = (coupling.buy + coupling.sell) / 2
    if coupling.peak:
        first[: coupling.peak] = price = 1 / coupling.peak
    elif coupling.buy.any():
        price = float(np.abs(coupling.buy[coupling.buy != 0]).mean())
    elif priced and task.slots:  # on an island, the generators set the price
        first[coupling.upper == coupling.lower] = price
    sizes = Sizes(
        int(agents), power, min(-least, power), max(most, power), price, steepest, response, first
    )
    fraction = member / np.maximum(totals[8:-5], 1)
    return Census(int(present), planned > 0, high == -low, fraction, sizes)
