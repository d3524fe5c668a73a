"""Checks of the keys that tie an agent to real devices: chargers, brokers and meters."""

from urllib.parse import urlsplit

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.energy.metered import has_fuse, meter_name
from peerwatt.scenarios.energy.tariff import power_per_amp
from peerwatt.scenarios.files.checking import unknown, within
from peerwatt.scenarios.models import parse_device
from peerwatt.scenarios.models.ev import Ev
from peerwatt.scenarios.schema import AgentConfig, Broker, Ocpp, PublicConfig

LEAST_AMPS = 6  # by IEC 61851, a charger offers a car this or nothing
BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883}


def chargers(config: AgentConfig) -> list[Ocpp]:
    devices = [parse_device(table) for table in config.device if "ocpp" in table]
    return [device.ocpp for device in devices if device.ocpp]


def check_wiring(public: PublicConfig, config: AgentConfig) -> None:
    devices = [parse_device(table) for table in config.device]
    ids = [each.id for each in chargers(config)]
    topics = {"measure": any(device.measure for device in devices), "meter": config.meter}
    for key, given in (topics | {"ocpp": ids, "mqtt": config.mqtt}).items():
        if given and not public.horizon.rolling:
            raise InputError(f"{key}: it needs horizon.rolling = true")
        if given and key in topics and not config.mqtt:
            raise InputError(f"{key}: its topics need the agent's mqtt")
    if len(set(ids)) < len(ids):
        raise InputError(f"ocpp: id: {max(ids, key=ids.count)} is used twice")
    for device in devices:
        if device.ocpp and not isinstance(device, Ev):
            raise InputError(f"ocpp: a charger is of model ev, not {device.model}")
        for key in (device.measure or {}).keys() - device.measures.keys():
            with within("measure"):
                raise unknown("key", key, device.measures)
    if config.mqtt:
        with within("mqtt"):
            broker_address(config.mqtt)
    with within("meter"):
        _check_meters(public, config)


def _check_meters(public: PublicConfig, config: AgentConfig) -> None:
    names = [meter_name(each.circuit) for each in config.meter_topics]
    for name, topics in zip(names, config.meter_topics, strict=True):
        if public.meters.get(name) != config.id:
            raise InputError(f'it needs {name}.meter = "{config.id}"')
        if names.count(name) > 1:
            raise InputError(f"{name} has two")
        if has_fuse(public, name) and not topics.currents:
            raise InputError(f"currents: missing; {name}.fuse needs a topic for each phase")
        if not (topics.power or topics.currents):
            raise InputError("expected power, currents or both")


def broker_address(broker: Broker) -> tuple[str, int, bool]:
    """The host, the port, and whether it speaks TLS."""
    if "@" in broker.url:
        raise InputError("url: give username and password_file, so that no log shows a password")
    try:
        url = urlsplit(broker.url)
        if url.scheme not in BROKER_PORTS or not url.hostname or url.path.strip("/"):
            raise ValueError
        address = url.hostname, url.port or BROKER_PORTS[url.scheme], url.scheme == "mqtts"
    except ValueError:
        raise InputError(f"url: {broker.url!r} is not like mqtt://host:1883 or mqtts://…") from None
    if broker.ca and not address[2]:
        raise InputError("ca: it is for TLS, so the url must begin with mqtts://")
    if broker.password_file and not broker.username:
        raise InputError("username: missing; a password needs one")
    return address


def wiring_warnings(public: PublicConfig, config: AgentConfig) -> list[str]:
    warnings = []
    for device in (parse_device(table) for table in config.device if "ocpp" in table):
        least = LEAST_AMPS * power_per_amp(public) * len(device.phases)
        if device.ocpp and not device.least:
            warnings.append(
                f"agent {config.id}: a car takes nothing below {LEAST_AMPS} A, so set min_power = "
                f"{least:.3g}, or charger {device.ocpp.id} may get plans that it cannot follow"
            )
    return warnings
