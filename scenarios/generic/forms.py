"""The general forms of problem, for those who bring their own cvxpy expressions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from peerwatt.protocol.problem import Vector


@dataclass(frozen=True)
class Agent:
    """One agent's private part of a general problem, in cvxpy.

    The problem sums each of `cost` (a convex scalar), `inequality` (convex; the sum must be ≤ 0),
    `equality` (affine; the sum must be 0) and `terms` (convex; `MinMax` only) over the agents.
    `constraints` are private, and should bound every variable. In a `Consensus` problem,
    `gradient` may give the cost's gradient in NumPy, which is far faster than cvxpy's.
    """

    cost: Any = 0.0
    constraints: Sequence[Any] = ()
    inequality: Any = None
    equality: Any = None
    terms: Any = None
    gradient: Callable[[Vector], Vector] | None = None


@dataclass(frozen=True)
class Coupled:
    """min Σ cost_i(x_i), with Σ inequality_i(x_i) ≤ 0 and Σ equality_i(x_i) = 0."""

    agents: Mapping[str, Agent]


@dataclass(frozen=True)
class MinMax:
    """min max_s Σ terms_i(x_i)[s], under any coupled constraints as in `Coupled`."""

    agents: Mapping[str, Agent]


@dataclass(frozen=True)
class Consensus:
    """min Σ cost_i(x) over one vector variable x, with `common` constraints that all know."""

    x: Any
    agents: Mapping[str, Agent]
    common: Sequence[Any] = ()


Problem = Coupled | MinMax | Consensus
