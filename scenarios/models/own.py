"""The user's own model, "file.py:function". Only a local file can name one, never the network."""

import hashlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.checking import convert, unknown, within
from peerwatt.scenarios.horizon import Horizon
from peerwatt.scenarios.models.device import Device, DevicePlan, Parameters, Resource, check_phases
from peerwatt.scenarios.models.relaxing import relaxed
from peerwatt.scenarios.solving.convexity import check_convex
from peerwatt.scenarios.solving.model import expression, in_cvxpy
from peerwatt.scenarios.tables.series import CsvSeries

USERS = "."  # ends the name of a user's state, so that none is taken for a switch or a slack


class Own(Device, frozen=True, kw_only=True):
    shared: ClassVar[bool] = False
    rigid: ClassVar[bool] = True
    measures: ClassVar[dict[str, str | None]] = {}

    keys: dict[str, Any]

    def parameters(self, horizon: Horizon, costed: bool) -> dict[str, Any]:
        parameters = dict(self.keys)
        if "phases" in parameters and not takes(self.model, horizon.folder, "phases"):
            check_phases(parameters.pop("phases"))
        for key, value in self.keys.items():
            if isinstance(value, dict) and "csv" in value:
                with within(key):
                    series = convert(value, CsvSeries)
                parameters[key] = horizon.series(key, series, "other", signed=True)
        return parameters

    def build(self, horizon: Horizon, parameters: Parameters) -> Resource:
        with within(f"model {self.model}"):
            resource = call(self.model, horizon.folder, horizon, **parameters)
            if not isinstance(resource, Resource):
                raise InputError(
                    f"it must return a peerwatt.Resource, not {type(resource).__name__}"
                )
            with in_cvxpy("take"):
                power, cost = expression(resource.power), expression(resource.cost)
                states = {str(name): expression(each) for name, each in resource.states.items()}
                constraints = list(resource.constraints)
            if power.shape != (horizon.slots,):
                raise InputError(f"its power has shape {power.shape}, not ({horizon.slots},)")
            if not cost.is_scalar():
                raise InputError(f"its cost has shape {cost.shape}; sum it over the slots")
            reported = {f"state {name}": (each, "affine") for name, each in states.items()}
            reported |= {"power": (power, "affine"), "cost": (cost, "convex")}
            check_convex(constraints, reported, switching=True)
            marked = {name + USERS: each for name, each in states.items()}
            return relaxed(Resource(power, cost, constraints, marked))

    def review(self, horizon: Horizon, outcome: DevicePlan) -> dict[str, Any]:
        states = outcome.states.items()
        return {name[:-1]: each.tolist() for name, each in states if name.endswith(USERS)}


def has_default(model: str, folder: Path, key: str) -> bool:
    """Whether the model's function can do without this key."""
    given = _signature(model, folder)
    return key not in given or given[key].default is not inspect.Parameter.empty


def takes(model: str, folder: Path, key: str) -> bool:
    given = _signature(model, folder)
    return key in given or any(each.kind is each.VAR_KEYWORD for each in given.values())


def _signature(model: str, folder: Path) -> Mapping[str, inspect.Parameter]:
    file, _, name = model.rpartition(":")
    path = (folder / file).resolve()
    try:
        with redirect_stdout(sys.stderr):
            return inspect.signature(_function(path, path.stat().st_mtime_ns, name)).parameters
    except Exception:  # building the model says what is wrong with it
        return {}


def call(model: str, folder: Path, *arguments: Any, **keys: Any) -> Any:
    file, _, name = model.rpartition(":")
    path = (folder / file).resolve()
    try:
        with redirect_stdout(sys.stderr):  # standard output is for the result alone
            return _function(path, path.stat().st_mtime_ns, name)(*arguments, **keys)
    except InputError:
        raise
    except Exception as error:
        if not path.is_file():
            raise InputError(f"there is no file {path}") from None
        inside = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f"line {inside[-1]}: " if inside else ""
        raise InputError(f"{where}{type(error).__name__}: {error}") from None


def _function(path: Path, version: int, name: str) -> Callable[..., Any]:
    functions = {
        key: value for key, value in vars(_module(path, version)).items() if callable(value)
    }
    if name not in functions:
        raise unknown("function", name, [key for key in functions if not key.startswith("_")])
    return functions[name]  # type: ignore[no-any-return]


@lru_cache(maxsize=64)
def _module(path: Path, version: int) -> Any:
    name = "peerwatt_model_" + hashlib.sha256(bytes(path)).hexdigest()[:12]
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise InputError(f"{path.name} is not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)  # dataclasses look there
    spec.loader.exec_module(module)
    return module
