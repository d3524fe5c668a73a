"""Who talks to whom. networkx is imported late: a running node never needs it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from peerwatt.protocol.errors import InputError, first_few
from peerwatt.protocol.messaging.link import Neighbour
from peerwatt.protocol.problem import Vector

SHAPES = ("regular", "ring", "line", "grid", "star", "complete", "random")
DEGREE = 4  # of the default graph: it survives the loss of a few agents, and stays shallow
DENSITY = 2.6  # a random graph is almost surely connected with over 1 × ln n links an agent

Edge = tuple[str, str]


@dataclass(frozen=True)
class Graph:
    """One-way edges, by phase. A two-way link is two edges; a fixed graph has one phase."""

    agents: Sequence[str]
    phases: Sequence[frozenset[Edge]]

    @classmethod
    def of(
        cls,
        agents: Sequence[str],
        phases: Sequence[Sequence[Edge]],
        directed: bool,
        whole: bool = True,
    ) -> "Graph":
        """Checks that the links name agents and, if it must be `whole`, join everyone."""
        known = set(agents)
        for sender, receiver in (edge for phase in phases for edge in phase):
            if strangers := {sender, receiver} - known:
                raise InputError(f"a link names {min(strangers)!r}, which is no agent")
            if sender == receiver:
                raise InputError(f"a link joins {sender!r} to itself")
        back = [[] if directed else [(b, a) for a, b in phase] for phase in phases]
        graph = cls(
            agents, [frozenset([*one, *two]) for one, two in zip(phases, back, strict=True)]
        )
        if whole:
            graph._check_connected()
        return graph

    @property
    def edges(self) -> frozenset[Edge]:
        return frozenset().union(*self.phases)

    @property
    def kind(self) -> Any:
        if len(self.phases) > 1:
            return "changing"
        edges = self.phases[0]
        return "undirected" if all((b, a) in edges for a, b in edges) else "directed"

    def neighbours(self) -> dict[str, list[Neighbour]]:
        when: dict[str, dict[str, tuple[list[int], list[int]]]] = {a: {} for a in self.agents}
        for number, phase in enumerate(self.phases):
            for sender, receiver in phase:
                when[receiver].setdefault(sender, ([], []))[0].append(number)
                when[sender].setdefault(receiver, ([], []))[1].append(number)
        return {
            agent: [Neighbour(peer, tuple(h), tuple(s)) for peer, (h, s) in sorted(peers.items())]
            for agent, peers in when.items()
        }

    @cached_property
    def islands(self) -> list[set[str]]:
        """The groups in which everyone can reach everyone."""
        import networkx as nx

        graph = nx.DiGraph(sorted(self.edges))
        graph.add_nodes_from(self.agents)
        return list(nx.strongly_connected_components(graph))

    def island_of(self, agent: str) -> set[str]:
        return next(each for each in self.islands if agent in each)

    def _check_connected(self) -> None:
        largest = max(self.islands, key=len)
        if cut_off := [agent for agent in self.agents if agent not in largest]:
            names = first_few(cut_off, 10)
            both_ways = "" if self.kind == "undirected" else " in one direction or both"
            raise InputError(f"not connected: {names} cut off from the rest{both_ways}")


def shaped(shape: str, agents: Sequence[str], seed: int = 0) -> list[Edge]:
    """The links of a connected graph of this shape."""
    import networkx as nx

    count = len(agents)
    side = math.ceil(math.sqrt(count))
    makers: dict[str, Callable[[int], Any]] = {
        "regular": lambda seed: nx.random_regular_graph(min(DEGREE, count - 1), count, seed),
        "ring": lambda _: nx.cycle_graph(count),
        "line": lambda _: nx.path_graph(count),
        "grid": lambda _: nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).subgraph(
            range(count)
        ),
        "star": lambda _: nx.star_graph(count - 1),
        "complete": lambda _: nx.complete_graph(count),
        "random": lambda seed: nx.fast_gnp_random_graph(
            count, min(1, DENSITY * math.log(count) / count), seed
        ),
    }
    while not nx.is_connected(graph := makers[shape](seed)):
        seed += 1
    edges = sorted((min(a, b), max(a, b)) for a, b in graph.edges if a != b)
    return [(agents[a], agents[b]) for a, b in edges]


def metropolis_weights(their_degrees: Vector) -> Vector:
    """One agent's weights on its neighbours. Its weight on itself is 1 less their sum."""
    weights: Vector = 1 / (1 + np.maximum(their_degrees, their_degrees.size))
    return weights
