"""Splitting a scenario's lines among the agents that own their ends."""

import math
import statistics
from collections import Counter

from msgspec.structs import replace

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.messaging.graphs import Edge
from peerwatt.scenarios.energy.dc_flow import flow_range
from peerwatt.scenarios.files.checking import unknown, within
from peerwatt.scenarios.schema import Area, Line

ANGLE_MARGIN = 0.1  # added to every angle bound, as a fraction of the largest


def checked_lines(lines: list[Line], owner_of: dict[str, str]) -> list[Line]:
    """Check the lines, and give each a unique name."""
    named, taken = [], Counter[str]()
    for number, line in enumerate(lines, 1):
        with within(f"line {line.name or number}"):
            _check(line, owner_of)
            name = line.name or f"{line.start}-{line.end}"
            taken[name] += 1
            if line.name and taken[name] > 1:
                raise InputError("name: used twice")
        named.append(replace(line, name=name if taken[name] == 1 else f"{name}#{taken[name]}"))
    return named


def _check(line: Line, owner_of: dict[str, str]) -> None:
    for key, bus in (("from", line.start), ("to", line.end)):
        if bus not in owner_of:
            raise InputError(f"{key}: {unknown('bus', bus, owner_of)}")
    if line.start == line.end:
        raise InputError("to: the same bus as from")
    if line.kind == "ac" and (not line.reactance or line.loss or line.fixed_loss):
        raise InputError("an AC line needs a reactance other than 0, and has no loss")
    if line.kind == "dc" and (line.reactance is not None or line.shift):
        raise InputError("a DC line has no reactance or shift")
    low, high = flow_range(line)
    if low > high:
        raise InputError("min_flow: above max_flow")


def split(
    lines: list[Line], owner_of: dict[str, str], largest_flow: float
) -> tuple[dict[str, Area], list[Edge]]:
    """Each agent's area, and the pairs of agents that a line joins.

    The lower bound needs every variable bounded, so a line without a limit gets `largest_flow`.
    """
    bounded = []
    for line in lines:
        low, high = flow_range(line)
        bounded.append(
            replace(
                line,
                min_flow=low if low > -math.inf else -largest_flow,
                max_flow=high if high < math.inf else largest_flow,
            )
        )
    bounds = _angle_bounds(bounded, list(owner_of))
    reactance = statistics.median(
        [abs(line.reactance) for line in lines if line.reactance] or [1.0]
    )
    areas = {
        agent: Area(buses={}, line=[], across={}, reactance=reactance)
        for agent in owner_of.values()
    }
    for bus, agent in owner_of.items():
        areas[agent].buses[bus] = bounds[bus]
    links = []
    for line in bounded:
        one, other = owner_of[line.start], owner_of[line.end]
        areas[one].line.append(line)
        if one != other:
            areas[other].line.append(line)
            areas[one].across[str(line.name)], areas[other].across[str(line.name)] = other, one
            links.append((one, other))
    return areas, links


def _angle_bounds(lines: list[Line], buses: list[str]) -> dict[str, float]:
    """Bound each bus's angle by the most that the lines allow between it and a central bus."""
    import networkx as nx

    graph = nx.MultiGraph()
    graph.add_nodes_from(buses)
    for line in lines:
        if line.reactance:
            widest = abs(line.reactance) * max(map(abs, flow_range(line))) + abs(
                math.radians(line.shift)
            )
            graph.add_edge(line.start, line.end, weight=widest)
    bounds: dict[str, float] = {}
    for bus in buses:
        if bus not in bounds:
            away = nx.single_source_dijkstra_path_length(graph, bus)
            one = nx.single_source_dijkstra_path_length(graph, max(away, key=away.get))
            other = nx.single_source_dijkstra_path_length(graph, max(one, key=one.get))
            centre = min(one, key=lambda each: max(one[each], other[each]))
            away = nx.single_source_dijkstra_path_length(graph, centre)
            # The central bus gets a margin too, as fixing its angle at 0 would slow convergence.
            bounds |= {
                each: distance + ANGLE_MARGIN * max(away.values())
                for each, distance in away.items()
            }
    return bounds
