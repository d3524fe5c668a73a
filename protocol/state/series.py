"""Prices and limits that each agent reads from its own copy of a file.

The copies may differ, so the agents agree on one in each census. Two copies are consistent if they
are equal in all slots that both really cover. The copy that most agents' copies are consistent with
wins, and of those the one that covers the most. So a newer file spreads, and a wrong one does not.
Of a feed's copies the last one fetched wins, since a feed may correct its prices.
"""

from typing import Annotated

import msgspec
from msgspec.structs import replace

Finite = Annotated[float, msgspec.Meta(ge=-1e100, le=1e100)]  # which also refuses NaN
MAX_NAMES = 20  # of agents in one record, so that its size does not grow with the network


class FileSeries(msgspec.Struct, frozen=True):
    window: int
    values: list[Finite]
    covered: int  # how many of the values the file has; the rest repeat its last day
    fetched: Finite = 0.0  # when, if it is from a feed


class Copy(msgspec.Struct, frozen=True):
    series: FileSeries
    count: int  # of the agents that hold it
    holders: list[str]  # the first of their ids


def pooled(ours: list[Copy], theirs: list[Copy]) -> list[Copy]:
    """The different copies of both lists. One for an earlier window is dropped."""
    copies = list(ours)
    for other in theirs:
        for index, copy in enumerate(copies):
            if copy.series == other.series:
                holders = sorted(copy.holders + other.holders)[:MAX_NAMES]
                copies[index] = replace(copy, count=copy.count + other.count, holders=holders)
                break
        else:
            copies.append(other)
    window = max(copy.series.window for copy in copies)
    return [copy for copy in copies if copy.series.window == window]


def chosen(copies: list[Copy]) -> tuple[FileSeries, list[str]]:
    """The series to plan with, and the agents whose copies contradict it."""

    def support(candidate: Copy) -> tuple[int, int]:
        # Only copies that it extends count. A short copy is consistent with rival long ones.
        series = candidate.series
        extended = [
            copy.count
            for copy in copies
            if copy.series.covered <= series.covered and _consistent(copy.series, series)
        ]
        return sum(extended), series.covered

    copies = sorted(copies, key=lambda copy: copy.holders)
    if (newest := max(copies, key=lambda copy: copy.series.fetched).series).fetched:
        return newest, []
    best = max(copies, key=support).series
    others = [copy for copy in copies if not _consistent(copy.series, best)]
    return best, sorted(name for copy in others for name in copy.holders)


def _consistent(one: FileSeries, other: FileSeries) -> bool:
    both = min(one.covered, other.covered)
    return one.values[:both] == other.values[:both]
