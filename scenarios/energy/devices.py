"""One owner's devices, over one horizon."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from peerwatt.protocol.errors import InfeasibleError, InputError
from peerwatt.protocol.live.rates import presence
from peerwatt.protocol.problem import DevicePower, Vector, on_phase
from peerwatt.scenarios.energy.readings import Reading, as_measured, assumptions, padded
from peerwatt.scenarios.energy.tariff import Measure
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models import parse_device
from peerwatt.scenarios.models.device import (
    DISCHARGING,
    SLACK,
    SWITCHED,
    Device,
    DevicePlan,
    Parameters,
)
from peerwatt.scenarios.models.solar import Solar
from peerwatt.scenarios.solving.model import CVXPY_LOCK, SWITCH, LocalModel, expression
from peerwatt.scenarios.solving.mover import Preferences


class Review(NamedTuple):
    """The devices' parts of a plan."""

    reports: list[dict[str, Any]]  # for the owner
    devices: tuple[DevicePower, ...]  # for the guard
    assumed: list[dict[str, Any]]  # for comparing with measurements
    warnings: list[str]
    penalties: float
    short: bool

    def details(self, objective: float) -> dict[str, Any]:
        cost = objective - self.penalties
        own = {"cost": cost, "devices": self.reports, "assumed": self.assumed}
        return own | {"warnings": self.warnings, "short": self.short}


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
            models = [(type(device), device.phases) for device in self.devices]
            return (self.horizon.slots, self._costed, *models)
        return None

    @cached_property
    def switched(self) -> list[int]:
        """The devices that have on/off decisions."""
        found = []
        for index, device in enumerate(self.devices):
            own = _of_device(index, self.parameters)
            if device.shared:
                switches = any(key.startswith(SWITCHED) for key in own)
            else:
                with CVXPY_LOCK, self._naming(index):
                    switches = SWITCH in device.resource(self.horizon, own).states
            found += [index] * switches
        return found

    def relaxed(self, parameters: Parameters) -> dict[str, Any]:
        """Without those that state the switches, which would only slow the rounds."""
        shared = [f"{k}/{SWITCHED}" for k, device in enumerate(self.devices) if device.shared]
        return {key: each for key, each in parameters.items() if not key.startswith(tuple(shared))}

    def preferences(self, last: Sequence[DevicePower]) -> Preferences:
        """`last` is the plan being served, moved on to this window. It may be empty."""
        found = Preferences(rigid=any(self.devices[index].rigid for index in self.switched))
        for index, device in enumerate(self.devices):
            dislikes = device.dislikes(self.horizon, _of_device(index, self.parameters))
            found.curtails |= isinstance(device, Solar) and bool(dislikes)
            for name, dislike in dislikes.items():
                found.dislikes[f"{index}/{'.' * (name != 'power')}{name}"] = dislike
            held = index in self.switched and device.least and len(last) == len(self.devices)
            if held and any(last[index].power):
                found.last[f"{index}/.{SWITCH}"] = last[index].power[0] > 0, device.least
        return found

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
                if f"{index}/drain" in self.parameters:
                    # Away, it supplies nothing. While it is there, it supplies more than its mean.
                    brief = factors["most"] * (there < 1)
                    for measure in sorted({"most", "least"} & {*measures}):
                        supply = brief if measure == "most" else -brief
                        self.parameters[f"{measure}/{index}/supply"] = supply
            fixed = _of_device(index, self.parameters).get(device.fixed_power)
            for measure in sorted(factors.keys() & measures):
                if fixed is not None:  # cvxpy cannot reuse a product of two parameters
                    self.parameters[f"{measure}/{index}/fixed"] = factors[measure] * fixed
                else:
                    self.parameters[f"{measure}/{index}/factor"] = factors[measure]

    def build(self, parameters: Parameters, exact: bool = False) -> tuple[LocalModel, list[Any]]:
        """Their joint model, whose use is their total power; and each one's power.

        If `exact`, their switches are among the outputs, after all the others.
        """
        model, powers, switches = LocalModel(0.0, [], None), [], {}
        for index, device in enumerate(self.devices):
            own = _of_device(index, parameters)
            with self._naming(index):
                resource = device.resource(self.horizon, own)
            powers.append(expression(resource.power))
            model.constraints += resource.constraints
            model.cost += resource.cost if self._costed else 0.0
            if (slack := resource.states.get(SLACK)) is not None:
                model.cost += own["slack_penalty"] * cp.sum(slack)
                if "slack_quadratic" in own:
                    model.cost += own["slack_quadratic"] * cp.sum_squares(slack)
            model.outputs |= {f"{index}/.{name}": each for name, each in resource.states.items()}
            model.outputs[f"{index}/power"] = powers[-1]
            if (name := f"{index}/.{SWITCH}") in model.outputs:
                switches[name] = model.outputs.pop(name)
        model.outputs |= switches if exact else {}
        model.use = self.total(model, "power", 0, parameters)
        return model, powers

    def total(self, model: LocalModel, measure: Measure, phase: int, parameters: Parameters) -> Any:
        """Their power in the model, as a row with this measure counts it on this phase."""
        parts = []
        for index, device in enumerate(self.devices):
            power, key = model.outputs[f"{index}/power"], f"{measure}/{index}"
            if f"{key}/factor" in parameters:
                power = cp.multiply(parameters[f"{key}/factor"], power)
            if f"{key}/supply" in parameters:
                given = model.outputs[f"{index}/.{DISCHARGING}"]
                power = power + cp.multiply(parameters[f"{key}/supply"], given)
            power = expression(parameters.get(f"{key}/fixed", power))
            if part := on_phase(device.phases, phase):
                parts.append(power if part == 1 else part * power)
        return sum(parts[1:], parts[0]) if parts else expression(np.zeros(self.horizon.slots))

    def penalties(self, outputs: dict[str, Vector]) -> float:
        """For missed targets. They are in the objective, but are no cost."""
        total = 0.0
        for index in range(len(self.devices)):
            if (slack := outputs.get(f"{index}/.{SLACK}")) is not None:
                quadratic = self.parameters.get(f"{index}/slack_quadratic", 0.0)
                total += self.parameters[f"{index}/slack_penalty"] * slack.sum()
                total += quadratic * slack @ slack
        return float(total)

    def review(self, outputs: dict[str, Vector]) -> Review:
        horizon, short, known = self.horizon, False, len(self.horizon.warnings)
        reports, devices, assumed = [], [], []
        for index, device in enumerate(self.devices):
            own = _of_device(index, outputs)
            power = own.pop("power")
            outcome = DevicePlan(power, {name[1:]: values for name, values in own.items()})
            labels = {key: getattr(device, key) for key in ("model", "name", "bus")}
            with self._naming(index):
                report = device.review(horizon, outcome) | {k: v for k, v in labels.items() if v}
                report["power"] = power.tolist()
                short |= horizon.worth is not None and device.falls_short(horizon, report)
            short |= device.shared and bool(report.get("shortfall"))
            reports.append(report)
            stay = [horizon.first + hours / horizon.hours for hours in device.stay(horizon) or ()]
            arrive, depart = stay or (None, None)
            devices.append(
                DevicePower(
                    report["power"], device.flexible, arrive, depart, device.least, device.phases
                )
            )
            assumed.append(assumptions(device, self._readings[index], horizon, report))
        warnings = list(dict.fromkeys(horizon.warnings))
        del horizon.warnings[known:]  # they are of this plan alone
        return Review(reports, tuple(devices), assumed, warnings, self.penalties(outputs), short)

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
