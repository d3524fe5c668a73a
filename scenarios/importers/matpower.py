"""A MATPOWER case as economic dispatch, or as DC optimal power flow."""

from collections import defaultdict
from pathlib import Path

import networkx as nx

from peerwatt.protocol.errors import InputError, first_few
from peerwatt.scenarios.files.checking import Document
from peerwatt.scenarios.importers.areas import split_into_areas
from peerwatt.scenarios.importers.imported import Imported, island, scenario_name, tidy
from peerwatt.scenarios.importers.matpower_file import read_case_file
from peerwatt.scenarios.importers.matpower_grid import (
    CaseGrid,
    read_branches,
    read_dc_lines,
    read_generators,
    read_grid,
)
from peerwatt.scenarios.schema import FORMAT


def import_dispatch(path: Path, encoding: str | None = None) -> Imported:
    """One agent for each generator in service, and no lines."""
    grid = read_grid(read_case_file(path, encoding))
    generators = read_generators(grid)
    demand = sum(bus.demand for bus in grid.buses.values())
    notes = grid.case.notes
    notes.append(
        f"dispatch of {demand:.10g} MW by {len(generators)} generators, for one hour; "
        "the lines are left out (--lines keeps them)"
    )
    if shunts := sum(bus.shunt for bus in grid.buses.values()):
        notes.append(f"so are the shunts, which draw {shunts:.6g} MW")
    plants = {f"gen-{generator.number}": generator.devices for generator in generators}
    return Imported(island(scenario_name(path), 1, [demand], plants), notes)


def import_power_flow(
    path: Path, areas: int | None = None, encoding: str | None = None
) -> Imported:
    """One agent for each bus, or for each area if `areas` gives their number."""
    grid = read_grid(read_case_file(path, encoding))
    devices: dict[int, list[Document]] = defaultdict(list)
    for number, bus in grid.buses.items():
        if load := tidy(bus.demand + bus.shunt):
            devices[number].append({"model": "load", "power": load})
    for generator in read_generators(grid):
        devices[generator.bus] += generator.devices
    lines = read_branches(grid) + read_dc_lines(grid)
    if not lines:
        raise InputError(f"{path}: no line is in service; import it without --lines")
    graph = _live_graph(grid, lines, set(devices))
    lines = [line for line in lines if int(line["from"]) in graph]
    if areas is None:
        owners = {f"bus-{bus}": [bus] for bus in graph}
    else:
        owners = {f"area-{n}": area for n, area in enumerate(_areas(grid, graph, areas), 1)}
    owner_of = {str(bus): owner for owner, buses in owners.items() for bus in buses}
    ties = sum(owner_of[line["from"]] != owner_of[line["to"]] for line in lines)
    grid.case.notes.append(
        f"DC power flow over {len(graph)} buses and {len(lines)} lines, for one hour; "
        f"{ties} lines join two agents; shunts count as load"
    )
    document = {
        "format": FORMAT,
        "name": scenario_name(path),
        "unit": "MW",
        "horizon": {"slots": 1, "minutes": 60},
        "agent": [_agent(owner, buses, devices) for owner, buses in owners.items()],
        "line": lines,
    }
    return Imported(document, grid.case.notes)


def _agent(name: str, buses: list[int], devices: dict[int, list[Document]]) -> Document:
    own = [
        device | ({"bus": str(bus)} if len(buses) > 1 else {})
        for bus in buses
        for device in devices.get(bus, [])
    ]
    return {"id": name, "buses": list(map(str, buses))} | ({"device": own} if own else {})


def _live_graph(grid: CaseGrid, lines: list[Document], used: set[int]) -> nx.Graph:
    graph = nx.Graph()
    graph.add_nodes_from(grid.buses)
    graph.add_edges_from((int(line["from"]), int(line["to"])) for line in lines)
    islands = sorted(nx.connected_components(graph), key=len, reverse=True)
    live = [buses for buses in islands if buses & used]
    if len(live) > 1:
        listed = first_few([str(bus) for bus in sorted(set().union(*live[1:]))], 10)
        raise InputError(
            f"{grid.case.path}: the grid falls into {len(live)} islands, and agents talk only "
            f"along lines; no line in service reaches bus {listed}. Mark such buses as isolated "
            "(type 4), or import each island by itself"
        )
    if unused := set(graph) - live[0]:
        idle = [str(bus) for bus in sorted(unused)]
        grid.case.notes.append(
            f"left out bus {first_few(idle, 10)}: cut off, with no load and no generator"
        )
        graph.remove_nodes_from(unused)
    return graph


def _areas(grid: CaseGrid, graph: nx.Graph, count: int) -> list[list[int]]:
    if not 1 <= count <= len(graph):
        raise InputError(
            f"{grid.case.path}: --areas must be from 1 to its {len(graph)} buses, not {count}"
        )
    stated = defaultdict(list)
    for bus in graph:
        stated[grid.buses[bus].area].append(bus)
    if len(stated) == count and all(nx.is_connected(graph.subgraph(a)) for a in stated.values()):
        grid.case.notes.append("the areas are the file's own")
        return [stated[area] for area in sorted(stated)]
    areas = split_into_areas(graph, count)
    sizes = sorted(map(len, areas))
    grid.case.notes.append(f"cut into {count} connected areas of {sizes[0]} to {sizes[-1]} buses")
    return areas
