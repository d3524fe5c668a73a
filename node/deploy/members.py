"""Adds and removes members, keeping the links between the others."""

from collections.abc import Collection

import networkx as nx
from msgspec.structs import replace

from peerwatt.node.deploy.record import Record
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.messaging.graphs import Edge, Graph
from peerwatt.scenarios.scenario import Scenario

NEWCOMER_LINKS = 3
SURVIVOR_LINKS = 2  # for a removed member's neighbours, so that one more failure cuts none off


def enrol(record: Record, agents: Collection[str]) -> Record:
    """Newcomers are added, and members that the scenario no longer has are retired."""
    known = set(record.enrolled)
    if known and known.isdisjoint(agents):
        raise InputError(f"it holds the deployment {record.name!r}, with none of these agents")
    retired = [name for name in record.enrolled if name in record.retired or name not in agents]
    # Some file systems cannot tell folders apart by case.
    barred = {name.lower() for name in retired}
    if returning := [name for name in agents if name.lower() in barred]:
        raise InputError(
            f"agent {returning[0]}: a member of this id was removed for good; give it a new id"
        )
    enrolled = record.enrolled + [name for name in agents if name not in known]
    return replace(record, enrolled=enrolled, retired=retired)


def link(record: Record, scenario: Scenario) -> tuple[Record, Graph]:
    network = scenario.network
    listed = network.links is not None or network.phases is not None or scenario.lines
    if listed or network.directed:
        return replace(record, shape=None, links=[]), scenario.graph
    agents, shape = list(scenario.owners), f"{network.shape or 'regular'}/{network.seed}"
    # A star or a complete graph is rebuilt, since that keeps its existing links anyway.
    if shape == record.shape and network.shape not in ("star", "complete"):
        links = _grown(record.links, agents)
    else:
        links = sorted((a, b) for a, b in scenario.graph.edges if a < b)
    return replace(record, shape=shape, links=links), Graph.of(agents, [links], directed=False)


def _grown(links: list[Edge], agents: list[str]) -> list[Edge]:
    graph, present = nx.Graph(links), set(agents)
    gone = [name for name in graph if name not in present]
    bereaved = sorted({peer for name in gone for peer in graph[name]} & present)
    graph.remove_nodes_from(gone)

    def least_linked(names: Collection[str]) -> list[str]:
        return sorted(names, key=lambda name: (graph.degree[name], name))

    def top_up(name: str, degree: int) -> None:
        others = least_linked([each for each in graph if each != name and each not in graph[name]])
        wanted = max(degree - graph.degree[name], 0)
        graph.add_edges_from((name, other) for other in others[:wanted])

    while len(parts := sorted(nx.connected_components(graph), key=min)) > 1:
        graph.add_edge(least_linked(parts[0])[0], least_linked(parts[1])[0])
    for name in bereaved:
        top_up(name, SURVIVOR_LINKS)
    for name in agents:
        if name not in graph:
            graph.add_node(name)
            top_up(name, NEWCOMER_LINKS)
    return sorted((min(a, b), max(a, b)) for a, b in graph.edges)
