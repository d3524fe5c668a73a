"""Changes to a running node. Each `change_…` returns a new ledger, or raises InputError."""

from collections.abc import Callable
from typing import Any

import msgspec
from msgspec.structs import replace

from peerwatt.protocol.algorithms import ALGORITHMS
from peerwatt.protocol.errors import InfeasibleError, InputError
from peerwatt.protocol.problem import Vector
from peerwatt.protocol.state import shared
from peerwatt.protocol.state.ledger import Ledger
from peerwatt.scenarios.energy import readings
from peerwatt.scenarios.energy.metered import check_measurement
from peerwatt.scenarios.energy.site import Site
from peerwatt.scenarios.energy.tariff import GRID_KEYS, circuit_key
from peerwatt.scenarios.files.checking import Document, check_numbers, convert, unknown
from peerwatt.scenarios.models import COMMON_KEYS, MODELS, parse_device
from peerwatt.scenarios.models.device import DRIVER_KEYS, PLAIN_LISTS, Device
from peerwatt.scenarios.models.own import has_default
from peerwatt.scenarios.owner import ProblemOwner


def change_device(owner: ProblemOwner, ledger: Ledger, body: Any) -> Ledger:
    """Set keys of one device. Call `check_model` on the result.

    A null restores a key's default, or the config's value if it has none.
    """
    site, keys = _site(owner), _table(body)
    devices = list(ledger.own["devices"])
    index = _which(devices, keys.pop("device", None), lambda table: _has_keys(table, keys))
    window, table = shared.count(ledger.shared, shared.WINDOW), dict(devices[index])
    keys = parse_device(table).amended(site.horizon(window), keys) | keys
    for key, value in site.counted_from(window, table["model"], keys).items():
        if key in COMMON_KEYS or (isinstance(value, dict) and "csv" in value):
            raise InputError(f"{key}: models, names and files can be set only in the node's config")
        if table["model"] in MODELS and (key in DRIVER_KEYS or isinstance(value, dict)):
            raise InputError(
                f"{key}: chargers, topics and URLs can be set only in the node's config"
            )
        if value is not None:
            by_slot = table["model"] in MODELS and key not in PLAIN_LISTS
            table[key] = _from_window(value, window) if by_slot else value
        elif _has_default(site, table["model"], key):
            table.pop(key, None)
        elif key in site.config.device[index]:
            table[key] = site.config.device[index][key]
        elif table["model"] in MODELS:
            table.pop(key, None)
    if parse_device(table) == parse_device(devices[index]):
        return ledger
    devices[index], measured = table, readings.padded(ledger.own["readings"], len(devices))
    if keys.keys() & {"power", "available"}:  # a new forecast is newer than the last reading
        measured[index] = {key: value for key, value in measured[index].items() if key == "plugged"}
    own = ledger.own | {"devices": devices, "readings": measured}
    if keys.keys() & {"energy", "received"}:  # a new need is as of now
        own = readings.noted(own, index, received=None)
    return replace(ledger, own=own)


def check_model(owner: ProblemOwner, ledger: Ledger) -> None:
    """Slow: it compiles and solves, so that a model that cannot be met is refused."""
    site = _site(owner)
    devices = site.check_devices(ledger.own["devices"], shared.count(ledger.shared, shared.WINDOW))
    method = ALGORITHMS.get(name := site.public.algorithm.name)
    if devices and devices.switched and method and "switching" not in method.kinds:
        raise InputError(f"{name} cannot make on/off decisions")
    try:
        task = owner.build(replace(ledger, leaving=False))
        task.local.respond(0 * task.member if task.form == "coupled" else 0 * task.flow_scale)
    except InfeasibleError as error:
        raise InputError(str(error)) from None


def measure(owner: ProblemOwner, ledger: Ledger, body: Any, setpoints: Vector | None) -> Ledger:
    """Take what is true of one device now. `setpoints` are the devices' at this instant."""
    site, keys = _site(owner), _table(body)
    wanted, devices = keys.pop("device", None), ledger.own["devices"]
    measured = convert(keys, readings.Measurement)
    if not (given := [key for key in keys if keys[key] is not None]):
        raise InputError(
            "expected one or more of power, charge, temperature, plugged and delivered"
        )
    index = _which(devices, wanted, lambda table: parse_device(table).measures.keys() >= {*given})
    takes = parse_device(devices[index]).measures
    for key in given:
        if key not in takes:
            others = f"only {' and '.join(takes)}" if takes else "none"
            raise InputError(
                f"{key}: a device of model {devices[index]['model']} takes {others} as a "
                "measurement; PATCH /agent sets its keys"
            )
    horizon = site.horizon(shared.count(ledger.shared, shared.WINDOW))
    check_measurement(site, ledger, parse_device(devices[index]), measured)
    setpoint = None if setpoints is None or index >= len(setpoints) else setpoints[index]
    return replace(ledger, own=readings.taken(ledger.own, horizon, index, measured, setpoint))


def change_grid(owner: ProblemOwner, ledger: Ledger, body: Any, author: str, now: float) -> Ledger:
    site, keys = _site(owner), _table(body)
    circuits = keys.pop("circuits", {})
    if not isinstance(circuits, dict):
        raise InputError('circuits: expected a table such as {"garage": 8}')
    for key in keys:
        if key not in GRID_KEYS:
            raise unknown("key", key, (*GRID_KEYS, "circuits"))
    values = {f"grid.{key}": value for key, value in keys.items()}
    values |= {circuit_key(name): limit for name, limit in circuits.items()}
    site.check_changes(values)
    window = shared.count(ledger.shared, shared.WINDOW)
    values = {key: _from_window(value, window) for key, value in values.items()}
    return replace(ledger, shared=shared.changed(ledger.shared, values, author, now))


def change_membership(
    owner: ProblemOwner, ledger: Ledger, me: str, leave: bool, now: float
) -> Ledger:
    if _site(owner).config.area:
        raise InputError("an agent that owns buses cannot leave the grid")
    if leave or not shared.has_left(ledger.shared, me):
        return ledger if ledger.leaving == leave else replace(ledger, leaving=leave)
    back = shared.changed(ledger.shared, {shared.LEFT + me: False}, me, now)
    return replace(ledger, leaving=False, shared=back, allowances={}, forfeited=True)


def over_new_config(
    stored: list[Document], before: list[Document], after: list[Document], fresh: list[Document]
) -> list[Document] | None:
    """Accepted changes, laid over an edited config. A key edited in the config wins.

    `fresh` is `after` as a first ledger holds it. None if the devices are no longer the same ones.
    """
    if [table.get("model") for table in before] != [table.get("model") for table in after]:
        return None
    merged = []
    for current, old, new, values in zip(stored, before, after, fresh, strict=True):
        edited = {key for key in old.keys() | new.keys() if old.get(key) != new.get(key)}
        kept = {key: value for key, value in current.items() if key not in edited}
        merged.append(kept | {key: value for key, value in values.items() if key in edited})
    return merged


def _site(owner: ProblemOwner) -> Site:
    if not isinstance(owner, Site):
        raise InputError("only the agents of an energy scenario can be changed")
    return owner


def _table(body: Any) -> Document:
    if not isinstance(body, dict) or not body:
        raise InputError("expected a JSON object with the keys to change")
    check_numbers(body)
    return dict(body)


def _has_keys(table: Document, keys: Document) -> bool:
    model = MODELS.get(table["model"])
    return keys.keys() <= (_fields(model).keys() if model else table.keys())


def _has_default(site: Site, model: str, key: str) -> bool:
    if model not in MODELS:
        return has_default(model, site.folder, key)
    if key not in (fields := _fields(MODELS[model])):
        raise unknown("key", key, fields)
    return not (fields[key].required or key in MODELS[model].needed)


def _fields(model: type[Device]) -> dict[str, msgspec.structs.FieldInfo]:
    return {field.encode_name: field for field in msgspec.structs.fields(model)}


def _which(devices: list[Document], wanted: Any, takes: Callable[[Document], bool]) -> int:
    """The device with this number (from 1), name or model; or the only one that `takes` them."""

    def fits(index: int, table: Document) -> bool:
        if wanted is not None:
            return wanted in (index + 1, table.get("name"), table["model"])
        return len(devices) == 1 or takes(table)

    found = [index for index, table in enumerate(devices) if fits(index, table)]
    if len(found) != 1:
        choices = ", ".join(
            f"{k} ({t.get('name') or t['model']})" for k, t in enumerate(devices, 1)
        )
        raise InputError(f'device: {len(found)} devices fit; add "device" with one of {choices}')
    return found[0]


def _from_window(value: Any, window: int) -> Any:
    """Rotate a list whose first entry is for the present slot, to begin at the horizon's start."""
    if isinstance(value, list) and value and not isinstance(value[0], list):
        turn = -window % len(value)
        return value[turn:] + value[:turn]
    return value
