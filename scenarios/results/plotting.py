"""`Result.plot`."""

import math
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
from matplotlib import dates, pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peerwatt.scenarios.results.fields import ResultFields
from peerwatt.scenarios.results.stacking import COLOURS, layers
from peerwatt.scenarios.tables.zones import parse_zone

MAX_LABELS = 30
BLUE, ORANGE, RED = COLOURS[0], COLOURS[1], COLOURS[5]
ERROR_FLOOR = 1e-4  # times the tolerance; smaller errors are drawn there, as a log axis has no 0
NOISE = 1e-5  # of a layer's highest power
MAX_TICKS, ROUND_MINUTES = 12, (1, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720, 1440)


def plot(result: ResultFields) -> Figure:
    panels: list[Callable[[Axes, ResultFields], None]] = []
    if result.horizon and result.agents:
        over_time, priced = result.horizon.slots > 1, result.status != "infeasible"
        panels.append(_schedule if over_time else _dispatch)
        if priced and (over_time or result.bus_prices):
            panels.append(_price if over_time else _bus_prices)
    heights = [3.2] + [1.8] * len(panels)
    figure = pyplot.figure(figsize=(9, sum(heights) + 0.6), layout="constrained")
    if "inline" in pyplot.get_backend():  # a notebook shows both open and returned figures
        pyplot.close(figure)
    figure.suptitle(_literal(f"{result.name or 'result'}: {result.status}"))
    rows = figure.subplots(len(heights), squeeze=False, height_ratios=heights)
    for axes, draw in zip(rows[:, 0], [*panels, _convergence], strict=True):
        draw(axes, result)
        axes.spines[["top", "right"]].set_visible(False)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return figure


def _schedule(axes: Axes, result: ResultFields) -> None:
    edges = _time_axis(axes, result)
    drawn, supplied = np.zeros((2, len(edges) - 1))
    balanced = result.grid is None or result.grid.island
    for layer in layers(result.agents):
        # Where supply must match demand, the stack's top is the demand. So nothing is netted.
        net, up = np.array(layer.power), np.array(layer.drawn)
        mixed = balanced and up.any() and (up > net + NOISE * up.max()).any()
        for part, label in [(up, layer.name), (net - up, "")] if mixed else [(net, layer.name)]:
            base, stairs = np.where(part >= 0, drawn, supplied), partial(axes.stairs, fill=True)
            stairs(base + part, edges, baseline=base, color=layer.colour, label=_literal(label))
            drawn, supplied = drawn + np.maximum(part, 0), supplied + np.minimum(part, 0)
    axes.use_sticky_edges = False
    axes.stairs(result.total, edges, baseline=None, color="black", linewidth=1.5, label="net total")
    if (grid := result.grid) and not grid.island:
        sides = (1, "import", grid.import_limit), (-1, "export", grid.export_limit)
        for sign, side, limit in sides:
            if limit:
                bound, label = sign * np.array(limit), f"{side} limit"
                axes.stairs(bound, edges, baseline=None, color=RED, ls="--", lw=1.5, label=label)
    axes.set_ylabel(f"power drawn ({result.unit})")


def _price(axes: Axes, result: ResultFields) -> None:
    edges, grid = _time_axis(axes, result), result.grid
    axes.use_sticky_edges = False
    if prices := list(result.bus_prices.values()):
        low, high = np.min(prices, axis=0), np.max(prices, axis=0)
        axes.stairs(high, edges, baseline=low, fill=True, alpha=0.3, label="range over buses")
    axes.stairs(result.price, edges, baseline=None, color=BLUE, linewidth=2, label="network price")
    if grid and grid.objective == "peak":
        axes.set_ylabel(f"peak added\n({result.unit} per {result.unit}h)")
        return
    if grid and any(grid.price) and not grid.island:
        axes.stairs(grid.price, edges, baseline=None, color=ORANGE, ls="--", label="tariff")
    axes.set_ylabel(f"price per {result.unit}h")


def _dispatch(axes: Axes, result: ResultFields) -> None:
    powers = {name: agent.power[0] for name, agent in result.agents.items()}
    values = _ranked(axes, powers, "agents")
    axes.bar(range(len(values)), values, color=[BLUE if each > 0 else ORANGE for each in values])
    axes.set_ylabel(f"power drawn ({result.unit})")


def _bus_prices(axes: Axes, result: ResultFields) -> None:
    prices = {bus: price[0] for bus, price in result.bus_prices.items()}
    axes.plot(_ranked(axes, prices, "buses"), ".", color=BLUE)
    axes.set_ylabel(f"price per {result.unit}h")


def _convergence(axes: Axes, result: ResultFields) -> None:
    rounds, floor = [check.round for check in result.trace], result.tolerance * ERROR_FLOOR
    for key, colour in (("gap", BLUE), ("violation", ORANGE)):
        values = np.array([getattr(check, key) for check in result.trace], float)
        marker = "." if len(rounds) < 40 else ""
        axes.plot(rounds, np.maximum(values, floor), marker=marker, color=colour, label=key)
    axes.axhline(result.tolerance, color="grey", linestyle="--", label="tolerance")
    axes.set(yscale="log", xlabel="round", ylabel="relative error")


def _time_axis(axes: Axes, result: ResultFields) -> Any:
    """Label the axis, and return the edges of the slots."""
    assert result.horizon
    start, minutes = result.horizon.start, result.horizon.minutes
    edges: Any = np.arange(result.horizon.slots + 1) * minutes / 60
    axes.set_xlabel("time from the start (h:mm)")
    if not start:
        axes.set_xticks(ticks := edges[:: _slots_per_tick(result.horizon.slots, minutes)])
        axes.set_xticklabels([f"{m // 60}:{m % 60:02}" for m in map(round, 60 * ticks)])
    else:
        # The scenario's own clock, not this machine's. matplotlib shows a naive time as it is.
        name = result.horizon.timezone
        zone = parse_zone(name) if name else None
        clock = start if zone else start.replace(tzinfo=None)
        edges = dates.date2num([clock + timedelta(hours=each) for each in edges])
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(tz=zone))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
        axes.set_xlabel(f"time ({name or start.tzname()})" if start.tzinfo else "time")
    axes.set_xlim(edges[0], edges[-1])
    return edges


def _slots_per_tick(slots: int, minutes: float) -> int:
    """A round time, if one is a whole number of slots."""
    least = math.ceil(slots / MAX_TICKS)
    counts = (each / minutes for each in ROUND_MINUTES)
    return next((int(x) for x in counts if x.is_integer() and least <= x <= slots / 2), least)


def _ranked(axes: Axes, values: dict[str, float], what: str) -> list[float]:
    names = sorted(values, key=values.__getitem__)
    if len(names) <= MAX_LABELS:
        axes.set_xticks(range(len(names)), map(_literal, names), rotation=90 * (len(names) > 8))
    axes.set_xlabel(f"{what}, from lowest to highest")
    return [values[name] for name in names]


def _literal(text: str) -> str:
    return text.replace("$", r"\$")  # matplotlib reads $…$ as mathematics
