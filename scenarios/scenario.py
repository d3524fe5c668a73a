"""A whole problem: the public config, each agent's own, and the graph."""

import dataclasses
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from peerwatt.protocol import algorithms
from peerwatt.protocol.agent.machine import ProtocolAgent
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.messaging.graphs import Edge, Graph, shaped
from peerwatt.protocol.messaging.link import Neighbour
from peerwatt.protocol.settings import AgentSettings, AlgorithmSettings
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.energy.wiring import check_wiring
from peerwatt.scenarios.files.checking import convert, within
from peerwatt.scenarios.generic.consensus import consensus_owner
from peerwatt.scenarios.generic.general import GeneralOwner
from peerwatt.scenarios.owner import ProblemOwner
from peerwatt.scenarios.schema import AgentConfig, Line, Network, PublicConfig


@dataclass
class Scenario:
    public: PublicConfig
    network: Network
    graph: Graph
    owners: Mapping[str, ProblemOwner]
    configs: dict[str, AgentConfig] = field(default_factory=dict)  # none if stated in Python
    lines: list[Line] = field(default_factory=list)
    folder: Path = Path()
    warnings: list[str] = field(default_factory=list)

    def adjust(self, **settings: Any) -> None:
        """Override keys of `[algorithm]`; None leaves one as it is."""
        given = {key: value for key, value in settings.items() if value is not None}
        table = msgspec.to_builtins(self.public.algorithm)
        if given.get("name", table.get("name")) != table.get("name", given.get("name")):
            # One method's step or penalty means nothing to another.
            table = {
                key: table[key] for key in ("tolerance", "max_rounds", "solver") if key in table
            }
        self.public = replace(self.public, algorithm=convert(table | given, AlgorithmSettings))
        vars(self).pop("settings", None)
        self.owners = {name: self._adjusted(owner) for name, owner in self.owners.items()}

    def _adjusted(self, owner: ProblemOwner) -> ProblemOwner:
        if isinstance(owner, GeneralOwner):
            return dataclasses.replace(owner, solver=self.public.algorithm.solver)
        return dataclasses.replace(owner, public=self.public) if isinstance(owner, Site) else owner

    @cached_property
    def settings(self) -> AlgorithmSettings:
        """With `auto` resolved. Raises InputError for a method that does not fit."""
        chosen = self.public.algorithm
        kinds = self._kinds(thorough=chosen.name not in ("auto", "edge-admm"))
        with within("algorithm"):
            return replace(chosen, name=algorithms.choose(chosen.name, kinds, self.graph.kind))

    @cached_property
    def neighbours(self) -> dict[str, list[Neighbour]]:
        return self.graph.neighbours()

    def fitting(self) -> list[str]:
        return algorithms.fitting(self._kinds(thorough=True), self.graph.kind)

    @cached_property
    def directed(self) -> bool:
        return bool(self.graph.kind != "undirected")

    def spawn(
        self, name: str, ledger: Ledger | None, incarnation: int, now: float
    ) -> ProtocolAgent:
        settings = AgentSettings(
            name, self.settings, len(self.graph.phases), self.directed, self.network.timeout
        )
        owner = self.owners[name]
        ledger = ledger or owner.first_ledger(len(self.graph.island_of(name)))
        return ProtocolAgent(settings, self.neighbours[name], owner, ledger, incarnation, now)

    def follow_clock(self) -> None:
        """Let a rolling horizon roll. Otherwise its first window is planned, once."""
        for owner in self.owners.values():
            if isinstance(owner, Site):
                owner.live = True

    def _kinds(self, thorough: bool) -> set[str]:
        owners = list(self.owners.values())
        if any(owner.switches() for owner in owners):
            return {"switching"}
        kinds = owners[0].kinds(thorough)
        for owner in owners[1:]:
            if len(kinds) > 1:  # the last kind left is the form, which all share
                kinds &= owner.kinds(thorough)
        return kinds


def make_owner(
    public: PublicConfig, config: AgentConfig, folder: Path, live: bool, now: float | None = None
) -> ProblemOwner:
    """One agent's side, with its keys checked."""
    with within(f"agent {config.id}"):
        if public.consensus:
            owner = consensus_owner(public.consensus, config, folder)
            return dataclasses.replace(owner, solver=public.algorithm.solver)
        site = Site(public, config, folder, live, time.time() if now is None else now)
        site.check()
        check_wiring(public, config)
        return site


def graph_of(network: Network, agents: list[str], tie_lines: list[Edge] | None = None) -> Graph:
    given = [key for key in ("shape", "links", "phases") if getattr(network, key) is not None]
    with within("network"):
        if tie_lines is not None:
            if given or network.directed:
                raise InputError(
                    "with [[line]] the agents talk along their tie lines; leave it out"
                )
            return Graph.of(agents, [tie_lines], directed=False, whole=False)
        if len(given) > 1:
            raise InputError(f"give one of shape, links and phases, not {' and '.join(given)}")
        if network.phases is not None:
            return Graph.of(agents, network.phases or [[]], directed=True)
        if network.links is not None:
            return Graph.of(agents, [network.links], network.directed)
        if not network.directed:
            return Graph.of(
                agents, [shaped(network.shape or "regular", agents, network.seed)], False
            )
        if network.shape != "ring":
            raise InputError('directed: one-way links need links = […] or shape = "ring"')
        ring = [(a, b) for a, b in zip(agents, agents[1:] + agents[:1], strict=True) if a != b]
        return Graph.of(agents, [ring], directed=True)
