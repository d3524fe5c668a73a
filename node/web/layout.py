"""Where to draw the nodes of a graph."""

import math
from functools import lru_cache
from typing import NamedTuple

import networkx as nx
import numpy as np

from peerwatt.scenarios.results.stacking import span

MAX_UNGROUPED = 150
GROUPS = 10
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
MAX_ON_CIRCLE = 12  # a graph of up to this many nodes is drawn as a plain circle

Place = tuple[float, float]


class Group(NamedTuple):
    name: str
    members: list[str]
    centre: Place
    radius: float


@lru_cache(maxsize=4)
def spread(names: tuple[str, ...], links: tuple[tuple[str, str], ...]) -> dict[str, Place]:
    """Linked nodes lie close together. The same graph always gives the same picture."""
    graph = nx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from(links)
    if len(names) <= MAX_ON_CIRCLE or not links:
        return {name: _on_circle(k, len(names)) for k, name in enumerate(names)}
    hops = dict(nx.shortest_path_length(graph))
    apart = 1 + max(max(row.values()) for row in hops.values())  # for nodes that no path joins
    distances = {a: {b: hops[a].get(b, apart) for b in names} for a in names}
    points = np.array(list(nx.kamada_kawai_layout(graph, dist=distances).values()))
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T  # widest axis along x
    return {name: (x, y) for name, (x, y) in zip(names, points.round(4).tolist(), strict=True)}


def clustered(names: list[str]) -> tuple[dict[str, Place], list[Group]]:
    """Runs of consecutive names, each packed like a sunflower's seeds, on a ring."""
    places, groups, radius = {}, [], 0.8 * math.sin(math.pi / GROUPS)
    for number, run in enumerate(np.array_split(names, GROUPS)):
        members, (x, y) = run.tolist(), _on_circle(number + 0.5, GROUPS)
        groups.append(Group(span(members), members, (x, y), radius))
        for k, name in enumerate(members):
            out, angle = 0.9 * radius * math.sqrt((k + 0.5) / len(members)), k * GOLDEN_ANGLE
            places[name] = round(x + out * math.cos(angle), 4), round(y + out * math.sin(angle), 4)
    return places, groups


def _on_circle(position: float, count: int) -> Place:
    angle = 2 * math.pi * position / count
    return round(math.sin(angle), 4), round(math.cos(angle), 4)
