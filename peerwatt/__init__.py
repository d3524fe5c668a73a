"""peerwatt's public API. Names load on first use, so that `peerwatt --help` stays quick."""

import logging
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from peerwatt.node.api import run, solve
    from peerwatt.protocol.errors import InputError, PeerwattError
    from peerwatt.scenarios.generic.forms import Agent, Consensus, Coupled, MinMax
    from peerwatt.scenarios.horizon import Horizon
    from peerwatt.scenarios.models.device import Resource
    from peerwatt.scenarios.results.result import Result

__all__ = [
    "Agent",
    "Consensus",
    "Coupled",
    "Horizon",
    "InputError",
    "MinMax",
    "PeerwattError",
    "Resource",
    "Result",
    "run",
    "solve",
]

_HOMES = {
    "Agent": "scenarios.generic.forms",
    "Consensus": "scenarios.generic.forms",
    "Coupled": "scenarios.generic.forms",
    "Horizon": "scenarios.horizon",
    "InputError": "protocol.errors",
    "MinMax": "scenarios.generic.forms",
    "PeerwattError": "protocol.errors",
    "Resource": "scenarios.models.device",
    "Result": "scenarios.results.result",
    "run": "node.api",
    "solve": "node.api",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'peerwatt' has no attribute {name!r}")
    return getattr(import_module(f"peerwatt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


# A library stays quiet unless its user configures logging.
logging.getLogger("peerwatt").addHandler(logging.NullHandler())
