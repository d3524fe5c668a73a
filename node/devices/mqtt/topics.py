"""The topics that a node publishes, and how it announces them to Home Assistant."""

import re
from importlib.metadata import version

from peerwatt.node.net.replies import Json
from peerwatt.scenarios.models.device import Device
from peerwatt.scenarios.models.ev import Ev

BIRTH = "homeassistant/status"  # says "online" when Home Assistant has started
MOST_ENERGY, MOST_HOURS = {"kW": 500.0, "MW": 50.0}, 168  # the ends of its controls


class Topics:
    def __init__(self, agent: str, devices: list[Device], unit: str) -> None:
        self._agent, self._unit, self.root = agent, unit, f"peerwatt/{agent}"
        self.availability = f"{self.root}/availability"
        # Home Assistant takes no dots, and ids such as a.b and a_b must stay apart.
        self._id = "peerwatt_" + agent.replace("_", "__").replace(".", "_d")
        self.discovery = f"homeassistant/device/{self._id}/config"
        labels = [re.sub(r"[^\w.-]", "_", each.name or each.model) for each in devices]
        self._labels = [x if labels.count(x) == 1 else f"{x}-{k}" for k, x in enumerate(labels, 1)]
        self.cars = [index for index, each in enumerate(devices) if isinstance(each, Ev)]

    def of(self, index: int, what: str) -> str:
        return f"{self.root}/{self._labels[index]}/{what}"

    def announcement(self) -> Json:
        power = {"platform": "sensor", "device_class": "power", "state_class": "measurement"}
        power |= {"unit_of_measurement": self._unit}
        schedule = {"state_topic": f"{self.root}/schedule"}
        parts: dict[str, Json] = {
            "setpoint": power | {"name": "Setpoint", "state_topic": f"{self.root}/setpoint"},
            "cut": power | schedule | {"name": "Cut", "value_template": "{{ value_json.cut }}"},
        }
        for key, name in (("fallback", "Fallback"), ("best_effort", "Best effort")):
            template = f"{{{{ 'ON' if value_json.get('{key}') else 'OFF' }}}}"
            parts[key] = schedule | {"platform": "binary_sensor", "device_class": "problem"}
            parts[key] |= {"name": name, "value_template": template}
        several = len(self._labels) > 1
        for index, label in enumerate(self._labels):
            if several:
                topic = {"state_topic": self.of(index, "setpoint")}
                parts[f"{index + 1}_setpoint"] = power | topic | {"name": f"{label} setpoint"}
            for what, name, unit, most in (
                ("energy", "Energy needed", f"{self._unit}h", MOST_ENERGY[self._unit]),
                ("hours", "Hours until departure", "h", MOST_HOURS),
            ) * (index in self.cars):
                parts[f"{index + 1}_{what}"] = {
                    "platform": "number",
                    "name": f"{label} {name.lower()}" if several else name,
                    "state_topic": self.of(index, what),
                    "command_topic": self.of(index, f"{what}/set"),
                    "unit_of_measurement": unit,
                    "mode": "box",
                    "min": 0,
                    "max": most,
                    "step": 0.01,
                }
        return {
            "device": {"identifiers": [self._id], "name": self._agent, "manufacturer": "peerwatt"},
            "origin": {"name": "peerwatt", "sw_version": version("peerwatt")},
            "availability_topic": self.availability,
            "components": {
                key: each | {"unique_id": f"{self._id}_{key}"} for key, each in parts.items()
            },
        }
