"""One owner's devices, over one horizon."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from peerwatt.protocol.errors import InfeasibleError, InputError
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models import parse_device
from peerwatt.scenarios.models.device import Device, DevicePlan, Parameters
from peerwatt.scenarios.solving.model import LocalModel, expression


class Devices:
    def __init__(self, raw: list[dict[str, Any]], horizon: Horizon, costed: bool) -> None:
        self.horizon, self._costed, self._raw = horizon, costed, raw
        self.devices: list[Device] = []
        self.parameters: dict[str, Any] = {}
        impossible = None
        for index, table in enumerate(raw):
            try:
                with self._naming(index):
                    self.devices.append(device := parse_device(table))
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

    def build(self, parameters: Parameters) -> tuple[LocalModel, list[Any]]:
        """Their joint model, whose use is their total power; and each one's power."""
        model, powers = LocalModel(0.0, [], None), []
        for index, device in enumerate(self.devices):
            with self._naming(index):
                resource = device.resource(self.horizon, _of_device(index, parameters))
            powers.append(expression(resource.power))
            model.constraints += resource.constraints
            model.cost += resource.cost if self._costed else 0.0
            model.outputs |= {f"{index}/.{name}": each for name, each in resource.states.items()}
            if len(self.devices) > 1:
                model.outputs[f"{index}/power"] = powers[-1]
        model.use = (
            sum(powers[1:], powers[0]) if powers else expression(np.zeros(self.horizon.slots))
        )
        return model, powers

    def review(self, total: Vector, outputs: dict[str, Vector]) -> list[dict[str, Any]]:
        reports = []
        for index, device in enumerate(self.devices):
            own = _of_device(index, outputs)
            power = own.pop("power", total)
            outcome = DevicePlan(power, {name[1:]: values for name, values in own.items()})
            with self._naming(index):
                report = device.review(self.horizon, outcome)
            labels = {key: getattr(device, key) for key in ("model", "name", "bus")}
            reports.append(
                report | {k: v for k, v in labels.items() if v} | {"power": power.tolist()}
            )
        return reports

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
