"""Cuts a connected grid into connected areas of about one size, with few lines between them."""

import heapq
from collections.abc import Iterator

import networkx as nx

_SLACK = (1.0, 0.9, 1.1, 0.8, 1.2)  # sizes tried for a half, relative to its fair share
_IMBALANCE_WEIGHT = 4.0  # a half that is a quarter too large must save half of the tie lines


def split_into_areas(graph: nx.Graph, count: int) -> list[list[int]]:
    """Bisect repeatedly along the Fiedler vector, which orders buses along the graph's length."""
    areas = []
    pending = [(set(graph), count)]
    while pending:
        buses, parts = pending.pop()
        if parts == 1:
            areas.append(sorted(buses))
        elif parts == len(buses):
            areas += [[bus] for bus in buses]
        else:
            half, share = _bisect(graph.subgraph(buses).copy(), parts)
            pending += [(half, share), (buses - half, parts - share)]
    return sorted(areas)


def _bisect(graph: nx.Graph, parts: int) -> tuple[set[int], int]:
    """Cut the graph into two connected halves. Returns one, and the number of areas it gets."""
    size = len(graph)

    def share_of(half: set[int]) -> int:
        fair = round(parts * len(half) / size)
        return min(max(fair, 1, parts - (size - len(half))), parts - 1, len(half))

    def badness(half: set[int]) -> float:
        share = share_of(half)
        largest = max(len(half) / share, (size - len(half)) / (parts - share))
        return float(
            nx.cut_size(graph, half) * (1 + _IMBALANCE_WEIGHT * (largest * parts / size - 1))
        )

    best = min(_halves(graph, size * (parts // 2) / parts), key=badness)
    return best, share_of(best)


def _halves(graph: nx.Graph, fair_size: float) -> Iterator[set[int]]:
    fiedler = nx.fiedler_vector(graph, method="tracemin_lu", tol=1e-4, seed=0)
    for sign in (1, -1):
        order = _grow(graph, dict(zip(graph, sign * fiedler, strict=True)))
        for slack in _SLACK:
            taken = min(max(round(slack * fair_size), 1), len(graph) - 1)
            # If the remainder falls apart, all but its largest component join the half.
            rest = max(nx.connected_components(graph.subgraph(order[taken:])), key=len)
            yield set(graph) - rest


def _grow(graph: nx.Graph, rank: dict[int, float]) -> list[int]:
    """Order the buses by rank as far as possible, with each adjacent to an earlier one."""
    first = min(rank, key=rank.__getitem__)
    order, seen, frontier = [], {first}, [(rank[first], first)]
    while frontier:
        _, bus = heapq.heappop(frontier)
        order.append(bus)
        for neighbour in graph[bus]:
            if neighbour not in seen:
                seen.add(neighbour)
                heapq.heappush(frontier, (rank[neighbour], neighbour))
    return order
