"""What the protocol needs to know of an agent's private problem."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import msgspec
import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.coupling import Vector as Vector

NOTHING: Vector = np.zeros(0)
PHASES = (1, 2, 3)
# A proof of infeasibility must hold even if each agent's minimum is too high by this part of the
# power in it. That is a hundred times the local solvers' tolerance.
PROOF_MARGIN = 1e-7
Weight = float | Vector  # one for all rows, or one for each

# coupled: the uses are summed. lines: each link has rows of its own, which must cancel.
# consensus: the first rows are a point that all must agree on, and the rest are summed.
Form = Literal["coupled", "lines", "consensus"]


class Point(NamedTuple):
    """A choice that keeps the agent's own limits."""

    cost: float
    use: Vector
    details: Vector  # private; only `Task.describe` reads them


class Scales(NamedTuple):
    """Rough sizes, from which penalties and steps are derived."""

    power: float  # a typical use
    price: float  # a typical marginal cost of its own; 0 if it has none
    steepest: float  # the largest such cost
    response: float  # how much more it supplies when the price rises by 1, if strictly convex
    modest: float = 0.0  # a marginal cost near its own cheapest choice, whatever its bounds


class Local(Protocol):
    """min cost(x) over a private convex set, with an affine use(x)."""

    scales: Scales

    @property
    def quick(self) -> bool:
        """Whether a solve takes too little time to be worth a thread."""

    def set_share(self, share: Coupling, power: float) -> None:
        """Take a share of the coupling: from now on residual = use − u, u within the share.

        `power` is the size of a typical agent's use, which solver tolerances must respect.
        """

    def prox(self, shift: Vector, weight: Weight) -> Vector:
        """The residual at argmin cost + bill(u) + Σ weight/2 (residual + shift)².

        It is quickest if `weight` is the same object as in the last call.
        """

    def minimax(self, offset: Vector) -> tuple[float, Vector]:
        """min ρ with use + offset ≤ ρ. Returns ρ and the rows' multipliers."""

    def point(self) -> Point:
        """The choice of the last `prox` or `minimax`."""

    def respond(self, price: Vector) -> Point | None:
        """argmin cost + price·use, or None if that is unbounded."""

    def min_along(self, direction: Vector) -> float:
        """min direction·use, less `PROOF_MARGIN` and whatever else its solver leaves in doubt."""

    def mend(self, turn: "Turn") -> Point | None:
        """Its cheapest plan among those with the least overload. None if it finds none.

        The turn's overload prices only weigh the rows against each other.
        """

    def extent(self) -> tuple[Vector, Vector]:
        """Bounds below and above each row of the use. They may be loose, or infinite."""

    def unit(self) -> "GeneratingUnit":
        """Only for a problem with one separable choice in each row."""


class Turn(NamedTuple):
    """What an agent faces while the others keep their plans."""

    coupling: Coupling  # the part of it that the agent's group may use
    others: Vector  # what the others put against that part
    price: Vector  # on the agent's use, beside the bill
    # By row, the price of passing a bound. If empty, no bound may be passed further than it is.
    overload_price: Vector
    reluctance: float  # the price of each unit of power that is switched against the last plan
    spills: bool = False  # whether others will curtail what passes a lower bound


class Mover(Protocol):
    """An agent's choices once the convex plan is agreed: its switches, and among equal plans."""

    switches: bool  # whether it has on/off decisions
    rigid: bool  # whether they leave some device no freedom
    curtails: bool  # whether it has a source that it would rather not curtail

    def switch(self, turn: Turn) -> Point:
        """Its cheapest plan that its devices can follow, as far as a short search finds."""

    def fixed(self, point: Point) -> Local:
        """Its convex problem, with the switches as in this plan."""

    def bound(self, price: Vector) -> float:
        """A lower bound on cost + price·use over the plans that its devices can follow."""

    def tidy(self, point: Point, turn: Turn, leeway: float = 0.0) -> Point:
        """The least untidy of its cheapest plans. `leeway` is a cost that counts as none."""

    def untidiness(self, point: Point) -> tuple[float, float]:
        """All of it, in units of use; and the part of that which is not lateness."""

    def flipped(self, point: Point) -> float:
        """How much power the plan switches in the present slot, against the last plan."""


class GeneratingUnit(NamedTuple):
    """use = fixed − output, low ≤ output ≤ high; one more unit costs linear + curvature·output."""

    fixed: Vector
    low: Vector
    high: Vector
    linear: Vector
    curvature: Vector
    at: Callable[[Vector], Point]


class Smooth(Protocol):
    """An agent's part of a consensus problem, as gradient methods see it."""

    size: int

    def value(self, x: Vector) -> float: ...

    def gradient(self, x: Vector) -> Vector: ...

    def project(self, x: Vector) -> Vector:
        """Onto the common set."""

    def project_own(self, x: Vector) -> Vector:
        """Onto the part of the common set that keeps the private constraints."""

    def private(self, x: Vector) -> tuple[Vector, Vector]:
        """The private constraints g(x) ≤ 0, and their Jacobian."""

    def coupled(self, x: Vector) -> tuple[Vector, Vector]:
        """The terms h(x) of the coupled constraints, and their Jacobian."""

    def coupled_values(self, x: Vector) -> Vector: ...


class Limit(NamedTuple):
    """sign × (the members' total power) ≤ the coupling's bound on these rows."""

    key: str
    rows: slice
    sign: int


class Side(NamedTuple):
    """One direction of the connection or of a circuit, whether or not it has a limit now."""

    key: str
    sign: int  # 1 for what is drawn, −1 for what is supplied
    member: bool
    phase: int = 0  # of a fuse; 0 for a limit on all power
    meter: str = ""  # the name of its meter, if it has one: "grid" or "circuit.<name>"


class DevicePower(msgspec.Struct, frozen=True, omit_defaults=True):
    """One device's part of a plan. Times are in slots since the horizon's start."""

    power: list[float]  # the mean in each slot
    flexible: bool = False  # whether the guard may move it toward 0
    arrive: float | None = None
    depart: float | None = None
    least: float = 0.0  # it draws nothing, or at this rate at least
    phases: tuple[int, ...] = PHASES


def on_phase(phases: tuple[int, ...], phase: int) -> float:
    """The part of a device's power that a `Side` with this phase counts."""
    return (phase in phases) / len(phases) if phase else 1.0


class Description(NamedTuple):
    power: Vector
    price: Vector
    details: dict[str, Any]
    devices: tuple[DevicePower, ...] = ()
    short: bool = False  # whether a device misses its target, or a car its need


@dataclass
class Task:
    """One agent's problem for one epoch."""

    form: Form
    local: Local
    coupling: Coupling
    member: Vector  # 1 on the rows whose bounds and bill this agent has a share in
    describe: Callable[[Point, Vector], Description]
    explain: Callable[[Vector, float], str]  # words for a proof of infeasibility
    limits: list[Limit] = field(default_factory=list)
    slots: int = 0  # rows come in blocks of this many slots; 0 if they have no order in time
    blocks: tuple[str, ...] = ()  # what each block of rows stands for
    groups: tuple[str, ...] = ("",)  # for each block, the agents that share it: a circuit, or all
    sides: list[Side] = field(default_factory=list)
    elapsed: float = 0.0  # the part of the first slot that has passed
    instant: bool = False  # whether the limits are on rates, not on the slots' means
    link_sizes: dict[str, int] = field(default_factory=dict)  # lines: rows for each neighbour
    flow_scale: Vector = field(default_factory=lambda: NOTHING)  # lines: power per unit of a row
    flow_limits: Vector = field(default_factory=lambda: NOTHING)  # lines: of each tie line
    rating: float = 0.0  # lines: the most that the agent can draw or supply, if that is known
    draw: Callable[[Point], Vector] | None = None  # lines: the agent's own power
    smooth: Smooth | None = None  # consensus
    mover: Mover | None = None
    fair: bool = False  # whether a shortfall is to be shared
    # The part of a plan's cost that only steers it, and that nobody pays.
    penalties: Callable[[Point], float] = lambda _: 0.0
