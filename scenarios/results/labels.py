"""Naming devices for people."""

from collections import Counter
from typing import Any


def device_labels(devices: list[dict[str, Any]]) -> list[str]:
    """What to call each of one owner's devices: its name, or its model, numbered if it must be."""
    models = Counter(device["model"] for device in devices)
    return [
        device.get("name") or device["model"] + f" {number}" * (models[device["model"]] > 1)
        for number, device in enumerate(devices, 1)
    ]
