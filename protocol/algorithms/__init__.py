"""The algorithms, and the problems and graphs that each one fits."""

import difflib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from peerwatt.protocol.algorithms.ddpm import Ddpm
from peerwatt.protocol.algorithms.dual_consensus_admm import DualConsensusAdmm
from peerwatt.protocol.algorithms.edge_admm import EdgeAdmm
from peerwatt.protocol.algorithms.improved_push_sum import ImprovedPushSum
from peerwatt.protocol.algorithms.line_admm import LineAdmm
from peerwatt.protocol.algorithms.method import Context, Method
from peerwatt.protocol.algorithms.push_pull import PushPull
from peerwatt.protocol.algorithms.push_sum_gda import PushSumGda
from peerwatt.protocol.algorithms.row_stochastic_gradient import RowStochasticGradient
from peerwatt.protocol.algorithms.tracking_admm import TrackingAdmm
from peerwatt.protocol.algorithms.tree_admm import TreeAdmm
from peerwatt.protocol.errors import InputError

GraphKind = Literal["undirected", "directed", "changing"]
_GRAPH_KINDS = ("undirected", "directed", "changing")

# A problem may be of several kinds at once.
KINDS = {
    "coupled": "a coupled problem",
    "switching": "a coupled problem with on/off decisions",
    "lines": "a grid with lines",
    "min-max": "a peak (min-max) problem with no other shared limit",
    "dispatch": "dispatch (an island, no circuits, strictly convex costs)",
    "unit-dispatch": "dispatch (an island, no circuits, quadratic costs, no ramps, one generator "
    "per agent at most)",
    "consensus": "a consensus problem",
    "consensus-private": "consensus without coupled constraints",
    "consensus-coupled": "consensus without private constraints",
}


@dataclass(frozen=True)
class Algorithm:
    make: Callable[[Context], Method]
    kinds: tuple[str, ...]
    graph: GraphKind  # the hardest that it copes with
    summary: str
    plans_on: bool = False  # without members that have gone silent

    def misfit(self, kinds: set[str], graph: GraphKind) -> str | None:
        if "switching" in kinds and "switching" not in self.kinds:
            return "it cannot make on/off decisions"
        if not kinds.intersection(self.kinds):
            return "it needs " + " or ".join(KINDS[kind] for kind in self.kinds)
        if _GRAPH_KINDS.index(graph) > _GRAPH_KINDS.index(self.graph):
            return "it needs " + ("two-way links" if self.graph == "undirected" else "fixed links")
        return None


def _edge_admm(context: Context) -> Method:
    return LineAdmm(context) if context.task.form == "lines" else EdgeAdmm(context)


_PRIVATE = ("dispatch", "consensus-private")

# `auto` is the first that fits.
ALGORITHMS = {
    "edge-admm": Algorithm(
        _edge_admm,
        ("coupled", "switching", "lines"),
        "undirected",
        "self-tuning ADMM over the links",
        True,
    ),
    "tree-admm": Algorithm(
        TreeAdmm,
        ("coupled", "switching", "consensus"),
        "changing",
        "the same with exact tree sums",
        True,
    ),
    "tracking-admm": Algorithm(TrackingAdmm, ("coupled",), "undirected", "Falsone et al."),
    "ddpm": Algorithm(Ddpm, ("min-max",), "undirected", "Notarnicola et al., peak minimisation"),
    "push-sum-gda": Algorithm(
        PushSumGda, ("unit-dispatch", "consensus-private"), "directed", "Zimmermann et al."
    ),
    "push-pull": Algorithm(
        PushPull, ("dispatch", "consensus-coupled"), "changing", "Gong and Zhang"
    ),
    "improved-push-sum": Algorithm(ImprovedPushSum, _PRIVATE, "directed", "Xu et al."),
    "dual-consensus-admm": Algorithm(
        DualConsensusAdmm, ("coupled",), "undirected", "baseline, Chang"
    ),
    "row-stochastic-gradient": Algorithm(
        RowStochasticGradient, _PRIVATE, "directed", "baseline, Mai and Abed"
    ),
}


def fitting(kinds: set[str], graph: GraphKind) -> list[str]:
    return [name for name, each in ALGORITHMS.items() if not each.misfit(kinds, graph)]


def choose(name: str, kinds: set[str], graph: GraphKind) -> str:
    """Resolve `auto`, or refuse a method that does not fit."""
    fit = fitting(kinds, graph)
    if name == "auto":
        return fit[0]
    if name not in ALGORITHMS:
        known = ["auto", *ALGORITHMS]
        hint = "".join(f" (did you mean {n}?)" for n in difflib.get_close_matches(name, known, 1))
        raise InputError(f"unknown algorithm {name!r}{hint}; choose from {', '.join(known)}")
    if reason := ALGORITHMS[name].misfit(kinds, graph):
        raise InputError(f"{name} does not fit: {reason}. These fit: auto, {', '.join(fit)}")
    return name
