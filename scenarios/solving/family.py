"""Programs that differ only in their numbers, made without asking cvxpy each time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.solving.program import Program, Triplets

_MATRICES = ("P", "A", "U", "D")
_VECTORS = ("q", "row_high", "use0", "details0")


@dataclass(frozen=True)
class AffineFamily:
    """By cvxpy's rules for parameters, every number of a program is affine in them."""

    example: Program
    slope: Triplets
    offset: Vector
    ends: list[int]

    @classmethod
    def probe(cls, make: Callable[[Vector], Program], size: int) -> "AffineFamily | None":
        """None unless it matches cvxpy exactly, so that iterates are the same either way."""
        ones = np.ones(size)
        example = make(ones)
        parts = _parts(example)
        base = np.concatenate(parts)
        rows, columns, values = [], [], []
        for column in range(size):
            other = make(ones + (np.arange(size) == column))
            if [part.size for part in _parts(other)] != [part.size for part in parts]:
                return None
            change = np.concatenate(_parts(other)) - base
            rows.append(changed := np.flatnonzero(change))
            columns.append(np.full(changed.size, column))
            values.append(change[changed])
        row, column_of, value = map(np.concatenate, (rows, columns, values))
        slope = Triplets(row, column_of, value, (base.size, size))
        ends = np.cumsum([part.size for part in parts]).tolist()
        family = cls(example, slope, base - slope.times(ones), ends)
        trial = np.sqrt(np.arange(2.0, size + 2))
        ours, theirs = (np.concatenate(_parts(each)) for each in (family.at(trial), make(trial)))
        # A sum of three terms would be rounded in cvxpy's order, which we do not know.
        short_sums = (slope.row_counts() + (family.offset != 0)).max() <= 2
        return family if short_sums and np.array_equal(ours, theirs) else None

    def at(self, values: Vector) -> Program:
        flat, example = self.slope.times(values) + self.offset, self.example
        *parts, constant = (flat[a:b] for a, b in zip([0, *self.ends], self.ends, strict=False))
        fields: dict[str, Any] = dict(zip(_MATRICES + _VECTORS, parts, strict=True))
        for name in _MATRICES:
            row, column, _, shape = getattr(example, name)
            kept = fields[name] != 0
            fields[name] = Triplets(row[kept], column[kept], fields[name][kept], shape)
        row_low = np.where(example.row_low == example.row_high, fields["row_high"], -np.inf)
        return replace(example, constant=float(constant[0]), row_low=row_low, **fields)


def _parts(program: Program) -> list[Vector]:
    matrices = [getattr(program, name).value for name in _MATRICES]
    return [*matrices, *(getattr(program, name) for name in _VECTORS), np.array([program.constant])]
