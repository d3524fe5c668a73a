"""From MQTT messages to measurements and meter readings."""

import json
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from peerwatt.node.control import Control
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.checking import within
from peerwatt.scenarios.schema import MeterTopics, Topic

MAX_PAYLOAD = 2**16  # bytes
_TRUTHS = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}


class Inbox:
    def __init__(self, control: Control) -> None:
        self._control = control
        self._latest: dict[tuple[str, str | None], tuple[float, float]] = {}  # when, and what
        # By name: the sources that one reading is made of, and what takes it.
        self._readings: dict[str, tuple[list[Topic], Callable[[], object]]] = {}
        for index, device in enumerate(control.devices()):
            for key, source in (device.measure or {}).items():
                self._add_measurement(index, key, source)
        for meter in control.site.config.meter_topics:
            self._add_meter(meter)

    @property
    def topics(self) -> set[str]:
        return {each.topic for sources, _ in self._readings.values() for each in sources}

    def take(self, topic: str, payload: bytes, retained: bool) -> None:
        """A reading counts when each of its sources has given a fresh value."""
        problems, now = self._control.problems, time.monotonic()
        for name, (sources, take) in self._readings.items():
            if not (here := [each for each in sources if each.topic == topic]):
                continue
            if retained:
                problems.incident(name, "retained", "a retained reading is old, so it was ignored")
                continue
            try:
                for each in here:
                    self._latest.pop((topic, each.path), None)
                    number = read_number(payload, each.path, truth=name.endswith("plugged"))
                    self._latest[topic, each.path] = now, number
                heard = [self._latest.get((x.topic, x.path), (-math.inf,))[0] for x in sources]
                if now - min(heard) <= self._control.site.meter_timeout:
                    take()
            except InputError as error:
                problems.incident(name, "value", f"a reading was refused: {error}")

    def _add_measurement(self, index: int, key: str, source: Topic) -> None:
        def take() -> None:
            value = self._value(source)
            self._control.measure(
                {"device": index + 1, key: bool(value) if key == "plugged" else value}
            )

        self._readings[f"device {index + 1}, measure.{key}"] = list(_sources(source)), take

    def _add_meter(self, meter: MeterTopics) -> None:
        def take() -> None:
            power = meter.power and self._value(meter.power)
            currents = meter.currents and [self._value(each) for each in meter.currents]
            body = {"circuit": meter.circuit, "power": power, "currents": currents}
            self._control.read_meter(body)

        sources = [each for top in (meter.power, *(meter.currents or ())) for each in _sources(top)]
        self._readings["meter" + f" of {meter.circuit}" * bool(meter.circuit)] = sources, take

    def _value(self, source: Topic) -> float:
        value = source.scale * self._latest[source.topic, source.path][1]
        return value - self._value(source.minus) if source.minus else value


def _sources(source: Topic | None) -> Iterator[Topic]:
    if source:
        yield source
        yield from _sources(source.minus)


def read_number(payload: bytes, path: str | None = None, truth: bool = False) -> float:
    """A bare number, or the one at a dotted path in JSON. If `truth`, on and off count too."""
    if len(payload) > MAX_PAYLOAD:
        raise InputError(f"it is over {MAX_PAYLOAD} bytes")
    value: Any = payload.decode(errors="replace")
    if path:
        try:
            value = json.loads(value)
            for key in path.split("."):
                value = value[int(key) if isinstance(value, list) else key]
        except (ValueError, LookupError, TypeError, RecursionError):
            raise InputError(f"it is not JSON with {path}") from None
    text = str(value).strip().strip('"')
    with within(repr(text[:40])):
        try:
            number = _TRUTHS[text.lower()] if truth and text.lower() in _TRUTHS else float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError("not a number")
    return number
