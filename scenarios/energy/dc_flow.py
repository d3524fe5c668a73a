"""DC power flow for one agent's buses.

Both ends of a tie line hold its flow f and the angle at its middle,
θ_from − (x f + shift)/2 = θ_to + (x f + shift)/2. One end's use is +(f, angle) and the other's
−(f, angle), so they cancel when the ends agree. Angles are in units of power: radians over the
grid's median reactance.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.protocol.coupling import Coupling
from peerwatt.protocol.errors import InputError
from peerwatt.protocol.problem import NOTHING, Description, Point, Task, Vector
from peerwatt.scenarios.energy.devices import Devices
from peerwatt.scenarios.models.device import Parameters
from peerwatt.scenarios.owner import Formulation, Solver
from peerwatt.scenarios.schema import Area, Line
from peerwatt.scenarios.solving.fast import FastLocal
from peerwatt.scenarios.solving.model import (
    CVXPY_LOCK,
    Layout,
    LocalModel,
    ModelTemplate,
    joined,
    unpacked,
)
from peerwatt.scenarios.solving.statements import solve

ANGLE_WEIGHT = 0.2
TYPICAL_ANGLE = 0.02  # radians across a line
IMBALANCE_NOISE = 1e-4  # a slot's imbalance below this fraction of the largest is not reported


def flow_range(line: Line) -> tuple[float, float]:
    limit = line.limit or math.inf
    low = -limit if line.min_flow is None else line.min_flow
    return low, limit if line.max_flow is None else line.max_flow


def formulate_area(area: Area, devices: Devices) -> Formulation:
    horizon, buses = devices.horizon, list(area.buses)
    ties = sorted(
        (area.across[line.name], k) for k, line in enumerate(area.line) if line.name in area.across
    )
    link_sizes: dict[str, int] = {}
    for peer, _ in ties:
        link_sizes[peer] = link_sizes.get(peer, 0) + 2 * horizon.slots
    coupling = Coupling.between(NOTHING, NOTHING)

    def task(local: Solver, layout: Layout) -> Task:
        def draw(point: Point) -> Vector:
            return unpacked(layout, point.details)["power"]

        def describe(point: Point, price: Vector) -> Description:
            outputs = unpacked(layout, point.details)
            prices = local.multipliers()["balance"].reshape(len(buses), -1) / horizon.lengths
            flows = zip(area.line, outputs.get("flow", []), strict=True)
            review = devices.review(outputs)
            details = review.details(point.cost) | {
                "bus_prices": dict(zip(buses, prices.tolist(), strict=True)),
                "flows": {line.name: flow.tolist() for line, flow in flows},
            }
            return Description(outputs["power"], prices.mean(axis=0), details, review.devices)

        per_unit = [(1.0, _flow_per_angle(area, area.line[k])) for _, k in ties]
        return Task(
            "lines",
            local,
            coupling,
            NOTHING,
            describe,
            explain=lambda *_: "supply cannot meet demand at every bus within the lines' limits",
            slots=horizon.slots,
            link_sizes=link_sizes,
            flow_scale=np.repeat(np.ravel(per_unit), horizon.slots),
            flow_limits=np.array([_tightest(area.line[k]) for _, k in ties]),
            rating=_rating(local, layout),
            draw=draw,
            elapsed=horizon.elapsed or 0.0,
        )

    template = ModelTemplate(
        lambda parameters: _build(area, devices, parameters, [k for _, k in ties]),
        devices.parameters,
        power=TYPICAL_ANGLE / area.reactance,
        diagnose=lambda: _imbalance(area, devices, [k for _, k in ties]),
    )
    return Formulation("lines", template, coupling, task, link_sizes)


def _tightest(line: Line) -> float:
    """The smaller of its bounds, leaving aside one of 0."""
    return min((abs(each) for each in flow_range(line) if each), default=0.0)


def _rating(local: Solver, layout: Layout) -> float:
    if not isinstance(local, FastLocal):
        return 0.0
    program = local.program
    ends = [end + program.details0 for end in program.D.span(program.low, program.high)]
    sizes = np.abs([unpacked(layout, end)["power"] for end in ends])
    return float(sizes.max(initial=0, where=np.isfinite(sizes)))


def _imbalance(area: Area, devices: Devices, ties: list[int]) -> str:
    """Explain an area that no tie-line flows can balance: which bus, when and by how much."""
    with CVXPY_LOCK:
        model = _build(area, devices, devices.parameters, ties)
        *others, balance = model.constraints
        if solve(cp.Problem(cp.Minimize(cp.sum(cp.abs(balance.expr))), others)) != cp.OPTIMAL:
            return "its constraints contradict each other"
    horizon, missed = devices.horizon, np.abs(balance.expr.value)
    worst = int(missed.sum(axis=1).argmax())
    bus, slots = (
        list(area.buses)[worst],
        np.flatnonzero(missed[worst] > IMBALANCE_NOISE * missed.max()).tolist(),
    )
    lines = [
        f"{line.name} (limit {max(map(abs, flow_range(line))):g})"
        for line in area.line
        if bus in (line.start, line.end)
    ]
    return (
        f"bus {bus} is {missed[worst].sum() * horizon.hours:.4g} {horizon.unit}h out of balance in "
        f"{horizon.name(slots)} at best, with the lines {', '.join(lines) or 'none'}"
    )


def _weight(area: Area, line: Line) -> float:
    """A strong line's angle counts for more, since an error in it drives a larger flow."""
    return ANGLE_WEIGHT * math.sqrt(area.reactance / abs(line.reactance)) if line.reactance else 0.0


def _flow_per_angle(area: Area, line: Line) -> float:
    """The flow that one unit of mismatch in a tie line's angle row would drive."""
    if line.reactance is None:
        return 0.0
    return area.reactance / abs(line.reactance) / _weight(area, line)


def _build(area: Area, devices: Devices, parameters: Parameters, ties: list[int]) -> LocalModel:
    model, powers = devices.build(parameters)
    model.outputs["power"] = model.use
    slots, row_of = devices.horizon.slots, {bus: row for row, bus in enumerate(area.buses)}
    placed = np.zeros((len(row_of), len(powers)))
    for index, device in enumerate(devices.devices):
        if device.bus not in row_of and (device.bus or len(row_of) > 1):
            raise InputError(f"device {index + 1}: bus: expected one of {', '.join(row_of)}")
        placed[row_of.get(device.bus or "", 0), index] = 1
    drawn = placed @ cp.vstack(powers) if powers else np.zeros((len(row_of), slots))
    model.use = None
    if area.line:
        drawn = drawn + _add_lines(model, area, row_of, slots, ties)
    model.priced["balance"] = drawn == 0
    model.constraints.append(model.priced["balance"])
    return model


def _add_lines(
    model: LocalModel, area: Area, row_of: dict[str, int], slots: int, ties: list[int]
) -> Any:
    """Add flows and angles to the local model. Returns the net flow out of each bus."""
    lines = area.line
    flow, angle = cp.Variable((len(lines), slots)), cp.Variable((len(row_of), slots))
    starts = np.array([[line.start == bus for bus in row_of] for line in lines], float)
    ends = np.array([[line.end == bus for bus in row_of] for line in lines], float)

    def column(values: Any) -> Vector:
        return np.repeat(np.array(list(values), float)[:, None], slots, axis=1)

    reactance = column((line.reactance or 0) / area.reactance for line in lines)
    shift = column(math.radians(line.shift) / area.reactance for line in lines)
    drop = cp.multiply(reactance, flow) + shift
    bound = column(area.buses.values()) / area.reactance
    low, high = (column(side) for side in zip(*map(flow_range, lines), strict=True))
    model.constraints += [angle >= -bound, angle <= bound, flow >= low, flow <= high]
    if inner := [k for k, line in enumerate(lines) if k not in ties and line.kind == "ac"]:
        model.constraints.append((starts - ends)[inner] @ angle == drop[inner])
    if ties:
        side = column((starts - ends)[ties].sum(axis=1))
        middle = (starts + ends)[ties] @ angle - cp.multiply(side, drop[ties]) / 2
        weight = column(_weight(area, lines[k]) for k in ties)
        rows = cp.hstack([cp.multiply(side, flow[ties]), cp.multiply(side * weight, middle)])
        model.use = joined([rows])
    model.outputs["flow"] = flow
    kept = column(1 - line.loss for line in lines)
    arriving = cp.multiply(kept, flow) - column(line.fixed_loss for line in lines)
    out = starts.T @ flow - ends.T @ arriving
    for k, line in enumerate(lines):
        if line.loss and flow_range(line)[0] < 0:
            lost = line.loss * _backward(model, flow[k], *flow_range(line))
            out = out + (starts[k] + ends[k])[:, None] @ cp.reshape(lost, (1, slots), order="C")
    return out


def _backward(model: LocalModel, flow: Any, low: float, high: float) -> Any:
    """The part of a flow that goes against the line, which must lose too.

    It is max(−flow, 0) unless wasting power pays. It then stays within what alternating between
    the line's two limits would give.
    """
    backward = cp.Variable(flow.shape)
    model.constraints += [backward >= 0, backward >= -flow]
    if high <= 0:
        model.constraints.append(backward <= -flow)
    elif math.isfinite(low) and math.isfinite(high):
        model.constraints += [backward <= -low, backward <= -low * (high - flow) / (high - low)]
    return backward
