"""Groups any number of agents into the few layers of a stacked schedule, for all charts."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from peerwatt.scenarios.results.fields import AgentResult

# Okabe and Ito's palette, which colour-blind readers can tell apart; grey stands in for its black.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999")
RUNS = 5  # agents that are all of one model are split into this many layers


class Layer(NamedTuple):
    name: str
    power: list[float]
    colour: str
    drawn: list[float]  # by its devices, before what its other devices supply


def layers(agents: Mapping[str, AgentResult]) -> list[Layer]:
    """One layer per agent if there are enough colours, else per model or per range of agents."""
    groups = {name: _powers(agent) for name, agent in agents.items()}
    if len(groups) > len(COLOURS):
        by_model = _by_model(agents)
        groups = by_model if len(by_model) > 1 else _in_runs(agents)
    return [
        Layer(name, np.sum(each, axis=0).tolist(), colour, np.maximum(each, 0).sum(axis=0).tolist())
        for (name, each), colour in zip(groups.items(), COLOURS, strict=False)
    ]


def _powers(agent: AgentResult) -> list[list[float]]:
    return [device["power"] for device in agent.devices] or [agent.power]


def _by_model(agents: Mapping[str, AgentResult]) -> dict[str, list[list[float]]]:
    models = defaultdict(list)
    for agent in agents.values():
        for device in agent.devices or [{"power": agent.power}] * any(agent.power):
            models[device.get("model", "other")].append(device["power"])
    for model in sorted(models, key=lambda each: -np.abs(models[each]).sum())[len(COLOURS) - 1 :]:
        smallest = models.pop(model)
        models["other"] += smallest
    return {f"{model} ({len(powers)})": powers for model, powers in models.items()}


def _in_runs(agents: Mapping[str, AgentResult]) -> dict[str, list[list[float]]]:
    runs = [run.tolist() for run in np.array_split(list(agents), RUNS)]
    return {span(run): [each for name in run for each in _powers(agents[name])] for run in runs}


def span(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} … {names[-1]}"
