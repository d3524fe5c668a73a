"""Sharing the grid bill. Results, forecasts and a live node's account all use these rules.

In each slot all energy has one price, whoever draws or supplies it:

    the import price                                  if the site imports
    the export price                                  if it exports
    the network's price, clipped to those two         if it does neither

The demand charge is shared in proportion to the owners' power in the slots that set the peak.

What always holds: the parts sum to the whole.
"""

from typing import NamedTuple

import numpy as np

from peerwatt.protocol.problem import Vector

BALANCED = 1e-3  # of the power moved; a site whose total is smaller neither imports nor exports


class SlotPrices(NamedTuple):
    """For a unit of energy, by slot."""

    buy: Vector
    sell: Vector
    network: Vector

    def settled(self, total: Vector, near: float) -> Vector:
        """The one price of each slot. A total within `near` of 0 is neither import nor export."""
        low, high = np.minimum(self.buy, self.sell), np.maximum(self.buy, self.sell)
        between = np.clip(self.network, low, high)
        return np.where(total > near, self.buy, np.where(total < -near, self.sell, between))

    def parts(self, own: Vector, total: Vector, moved: Vector, near: float) -> Vector:
        """What an hour of `own` power costs in each slot. `moved` sums everyone's absolute power.

        The grid still bills a total that is nearly 0. Each bears that by its part of `moved`.
        """
        price = self.settled(total, near)
        rest = (np.where(total > 0, self.buy, self.sell) - price) * total
        parts: Vector = price * own + rest * np.abs(own) / np.where(moved > 0, moved, 1.0)
        return parts


def demand_parts(own: Vector, total: Vector, charge: float, paid: float, near: float) -> Vector:
    """By slot. `charge` is for each unit above `paid`. Slots within `near` share the peak."""
    if (peak := float(total.max())) <= max(paid, 0.0):
        return 0 * own
    at_peak = total >= peak - min(near, peak / 2)
    parts: Vector = charge * (peak - paid) * own * at_peak / total[at_peak].sum()
    return parts
