"""One owner's devices, over one horizon."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import InfeasibleError, InputError
from peerwatt.protocol.live.rates import presence
from peerwatt.protocol.problem import DevicePower, Vector
from peerwatt.scenarios.energy.readings import Reading, as_measured, assumptions, padded
from peerwatt.scenarios.energy.tariff import Measure
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models import parse_device
from peerwatt.scenarios.models.device import SLACK, Device, DevicePlan, Parameters
from peerwatt.scenarios.models.load import Load
from peerwatt.scenarios.solving.model import LocalModel, expression


class Review(NamedTuple):
    """The devices' parts of a plan."""

    reports: list[dict[str, Any]]  # for the owner
    devices: tuple[DevicePower, ...]  # for the guard
    assumed: list[dict[str, Any]]  # for comparing with measurements
    warnings: list[str]
    penalties: float  # for missed targets; they are in the objective, but are no cost
    short: bool

    def details(self, objective: float) -> dict[str, Any]:
        cost = objective - self.penalties
        own = {"cost": cost, "devices": self.reports, "assumed": self.assumed}
        return own | {"warnings": self.warnings}


class Devices:
    def __init__(
        self,
        raw: list[dict[str, Any]],
        horizon: Horizon,
        costed: bool,
        readings: Sequence[Reading] = (),
    ) -> None:
        self.horizon, self._costed, self._raw = horizon, costed, raw
        self._readings = padded(readings, len(raw))
        self.devices: list[Device] = []
        self.parameters: dict[str, Any] = {}
        impossible = None
        for index, (table, reading) in enumerate(zip(raw, self._readings, strict=True)):
            try:
                with self._naming(index):
                    self.devices.append(
                        device := as_measured(parse_device(table), reading, horizon)
                    )
                    parameters = device.parameters(horizon, costed)
                    self.parameters |= {
                        f"{index}/{key}": value for key, value in parameters.items()
                    }
            except InfeasibleError as error:  # a later device's bad input matters more
                impossible = impossible or error
        if impossible:
            raise impossible

    @property
    def key(self) -> Hashable | None:
        """Equal for devices whose models differ only in their parameters."""
        if all(device.shared for device in self.devices):
            return (self.horizon.slots, self._costed, *(device.model for device in self.devices))
        return None

    def count_as(self, measures: Collection[Measure]) -> None:
        """Add the parameters that `total` needs for these measures."""
        horizon = self.horizon
        for index, device in enumerate(self.devices):
            factors: dict[str, Vector] = {}
            if horizon.elapsed is not None and device.shared:  # an own model plans whole slots
                factors["energy"] = horizon.lengths / horizon.hours
            if stay := device.stay(horizon):
                there = presence(*stay, horizon.edges)
                factors["most"] = 1 / np.where(there > 0, there, 1.0)
                factors["least"] = 1.0 * (there == 1)
            for measure in sorted(factors.keys() & measures):
                if isinstance(device, Load):  # cvxpy cannot reuse a product of two parameters
                    fixed = factors[measure] * self.parameters[f"{index}/power"]
                    self.parameters[f"{measure}/{index}/fixed"] = fixed
                else:
                    self.parameters[f"{measure}/{index}/factor"] = factors[measure]

    def build(self, parameters: Parameters, each: bool = False) -> tuple[LocalModel, list[Any]]:
        """Their joint model, whose use is their total power; and each one's power.

        With `each`, even a single device's power is among the outputs.
        """
        model, powers = LocalModel(0.0, [], None), []
        for index, device in enumerate(self.devices):
            own = _of_device(index, parameters)
            with self._naming(index):
                resource = device.resource(self.horizon, own)
            powers.append(expression(resource.power))
            model.constraints += resource.constraints
            model.cost += resource.cost if self._costed else 0.0
            if device.shared and (slack := resource.states.get(SLACK)) is not None:
                model.cost += own["slack_penalty"] * cp.sum(slack)
                if "slack_quadratic" in own:
                    model.cost += own["slack_quadratic"] * cp.sum_squares(slack)
            model.outputs |= {f"{index}/.{name}": each for name, each in resource.states.items()}
            if each or len(self.devices) > 1:
                model.outputs[f"{index}/power"] = powers[-1]
        model.use = self.total("power", powers, parameters)
        return model, powers

    def total(self, measure: Measure, powers: list[Any], parameters: Parameters) -> Any:
        parts = []
        for index, power in enumerate(powers):
            factor = parameters.get(f"{measure}/{index}/factor")
            power = power if factor is None else cp.multiply(factor, power)
            parts.append(expression(parameters.get(f"{measure}/{index}/fixed", power)))
        return sum(parts[1:], parts[0]) if parts else expression(np.zeros(self.horizon.slots))

    def review(self, total: Vector, outputs: dict[str, Vector]) -> Review:
        horizon, penalties, short = self.horizon, 0.0, False
        reports, devices, assumed = [], [], []
        for index, device in enumerate(self.devices):
            own, prices = _of_device(index, outputs), _of_device(index, self.parameters)
            power = own.pop("power", total)
            if device.shared and (slack := own.pop(f".{SLACK}", None)) is not None:
                quadratic = prices.get("slack_quadratic", 0.0)
                penalties += float(
                    prices["slack_penalty"] * slack.sum() + quadratic * slack @ slack
                )
            outcome = DevicePlan(power, {name[1:]: values for name, values in own.items()})
            with self._naming(index):
                report = device.review(horizon, outcome)
                short |= horizon.worth is not None and device.falls_short(horizon, report)
            labels = {key: getattr(device, key) for key in ("model", "name", "bus")}
            reports.append(
                report | {k: v for k, v in labels.items() if v} | {"power": power.tolist()}
            )
            stay = [horizon.first + hours / horizon.hours for hours in device.stay(horizon) or ()]
            devices.append(DevicePower(reports[-1]["power"], device.flexible, *stay))
            assumed.append(assumptions(device, self._readings[index], horizon, report))
        warnings = list(dict.fromkeys(horizon.warnings))
        return Review(reports, tuple(devices), assumed, warnings, penalties, short)

    @contextmanager
    def _naming(self, index: int) -> Iterator[None]:
        """Where there are several devices, errors and warnings say which one they are about."""
        table, warnings = self._raw[index], self.horizon.warnings
        label = f"device {index + 1} ({table.get('name') or table.get('model')}): "
        label, known = label * (len(self._raw) > 1), len(warnings)
        try:
            yield
        except (InputError, InfeasibleError) as error:
            raise type(error)(f"{label}{error}") from None
        warnings[known:] = [label + words for words in warnings[known:]]


def _of_device(index: int, named: Parameters) -> dict[str, Any]:
    prefix = f"{index}/"
    return {
        key.removeprefix(prefix): value for key, value in named.items() if key.startswith(prefix)
    }
