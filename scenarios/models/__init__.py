"""The device models, one file each."""

from typing import Any

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.checking import convert, unknown
from peerwatt.scenarios.models.appliance import Appliance
from peerwatt.scenarios.models.battery import Battery
from peerwatt.scenarios.models.device import Device, are_phases
from peerwatt.scenarios.models.ev import Ev
from peerwatt.scenarios.models.generator import Generator
from peerwatt.scenarios.models.load import Load
from peerwatt.scenarios.models.own import Own
from peerwatt.scenarios.models.solar import Solar
from peerwatt.scenarios.models.thermostat import Thermostat

MODELS: dict[str, type[Device]] = {
    "load": Load,
    "solar": Solar,
    "generator": Generator,
    "ev": Ev,
    "battery": Battery,
    "thermostat": Thermostat,
    "appliance": Appliance,
}
COMMON_KEYS = ("model", "name", "bus")


def parse_device(raw: dict[str, Any]) -> Device:
    model = raw.get("model")
    if not isinstance(model, str):
        raise InputError(f'model: missing; expected {", ".join(MODELS)} or "file.py:function"')
    if ":" in model:
        keys = {key: value for key, value in raw.items() if key not in COMMON_KEYS}
        common = [*COMMON_KEYS, *["phases"] * are_phases(raw.get("phases"))]
        return convert({key: raw[key] for key in common if key in raw} | {"keys": keys}, Own)
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    return convert(raw, MODELS[model])
