"""What the agents share: bounds and prices on the sum of their `use` vectors.

The network minimises Σ cost_i + bill(Σ use_i) with lower ≤ Σ use_i ≤ upper. All of this is public.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

ROUNDING = 1e-9  # relative; the prices of a peak may miss their sum by this much


@dataclass(frozen=True)
class Coupling:
    lower: Vector
    upper: Vector
    buy: Vector  # the price of a positive total
    sell: Vector  # the price of a negative total; never above `buy`
    peak: int = 0  # the largest total among this many leading rows is billed too
    overload_price: float = math.inf  # if finite, a bound may be passed, at this price a unit
    peak_price: float = 1.0
    paid_peak: float = -math.inf  # if finite, only the part of the peak above this is billed

    @classmethod
    def between(cls, lower: Vector, upper: Vector, peak: int = 0) -> "Coupling":
        return cls(lower, upper, np.zeros(lower.size), np.zeros(lower.size), peak)

    @classmethod
    def unbounded(cls, size: int) -> "Coupling":
        return cls.between(np.full(size, -np.inf), np.full(size, np.inf))

    @property
    def size(self) -> int:
        return self.lower.size

    @property
    def is_min_max(self) -> bool:
        """Whether the peak is the whole objective, rather than a charge beside the tariff."""
        return bool(self.peak) and self.paid_peak == -math.inf

    def share(self, fraction: Vector) -> "Coupling":
        """One agent's part. If the fractions sum to 1, the parts add up to the whole."""
        held = fraction > 0
        lower, upper = np.where(held, self.lower, 0.0), np.where(held, self.upper, 0.0)
        peak = self.peak if held[: self.peak].all() else 0
        paid = self.paid_peak * fraction[0] if peak else self.paid_peak
        lower, upper = lower * fraction, upper * fraction
        return replace(self, lower=lower, upper=upper, peak=peak, paid_peak=paid)

    def padded(self, size: int) -> "Coupling":
        """With leading rows that nobody shares, to make up `size`."""
        if size == self.size:
            return self
        parts = (self.lower, self.upper, self.buy, self.sell)
        lower, upper, buy, sell = (np.append(np.zeros(size - self.size), part) for part in parts)
        return Coupling(lower, upper, buy, sell)

    def bills(self, total: Vector) -> Vector:
        """The bill, item by item."""
        items = np.where(total > 0, self.buy, self.sell) * total
        if not self.peak:
            return items
        top = total[: self.peak].max()
        billed = top if self.is_min_max else max(top - self.paid_peak, 0.0)
        return np.append(items, self.peak_price * billed)

    def excess(self, total: Vector) -> Vector:
        """How far each row is above its upper bound, or (negative) below its lower."""
        return total - np.minimum(np.maximum(total, self.lower), self.upper)

    def slope(self, total: Vector) -> Vector:
        return np.where(total > 0, self.buy, self.sell)

    def admissible(self, price: Vector, total: Vector, margin: Vector) -> Vector:
        """The price, moved to where `conjugate` is finite.

        A limit further than `margin` from the total gets no price. Any price gives a valid lower
        bound, but one on a limit that does not bind makes that bound weaker.
        """
        weights = np.maximum(price[: self.peak], 0)
        price = np.where(total < self.upper - margin, np.minimum(price, self.buy), price)
        price = np.where(total > self.lower + margin, np.maximum(price, self.sell), price)
        price = np.clip(price, self.sell - self.overload_price, self.buy + self.overload_price)
        if self.peak:
            top, near = total[: self.peak], margin[: self.peak]
            weights *= top >= max(top.max(), self.paid_peak) - near
            if (top > self.paid_peak + near).any() or weights.sum() > self.peak_price:
                weights = weights if weights.any() else 1.0 * (top == top.max())
                weights = weights / weights.sum() * self.peak_price
            price[: self.peak] = weights
        return price

    def conjugate(self, price: Vector) -> float:
        """max over allowed totals of price·total − bill(total). It may be infinite."""
        best = np.minimum(np.maximum(0.0, self.lower), self.upper)
        best = np.where(price > self.buy, self.upper, np.where(price < self.sell, self.lower, best))
        if self.peak:
            part = price[: self.peak].sum() / self.peak_price
            if part > 1 + ROUNDING or (self.is_min_max and part < 1 - ROUNDING):
                return math.inf
            best[: self.peak] = 0.0 if self.is_min_max else self.paid_peak
        return float((price - self.slope(best)) @ best)

    def support(self, direction: Vector) -> float:
        """max over allowed totals of direction·total."""
        corner = np.where(direction > 0, self.upper, np.where(direction < 0, self.lower, 0.0))
        return float(direction @ corner)
