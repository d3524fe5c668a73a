"""An agent of a scenario file with a `[consensus]` table."""

from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.special

from peerwatt.protocol.errors import InputError
from peerwatt.protocol.problem import Vector
from peerwatt.scenarios.files.checking import convert, unknown, within
from peerwatt.scenarios.generic.forms import Agent
from peerwatt.scenarios.generic.general import GeneralOwner, Rows
from peerwatt.scenarios.models.own import call
from peerwatt.scenarios.schema import AgentConfig, ConsensusTable, NonNegative, TomlTable


class Logistic(TomlTable, frozen=True, kw_only=True):
    """The example of Gong and Zhang: cost a·x + b + c log(1 + exp(d·x)), with the coupled terms
    alpha ‖x‖² + beta ≤ 0 and gamma·x + delta = 0."""

    a: list[float]
    b: float = 0.0
    c: NonNegative
    d: list[float]
    alpha: NonNegative | None = None
    beta: float = 0.0
    gamma: list[float] | None = None
    delta: float = 0.0

    def build(self, x: Any) -> Agent:
        a, d = _vector("a", self.a, x.size), _vector("d", self.d, x.size)
        return Agent(
            cost=a @ x + self.b + self.c * cp.logistic(d @ x),
            inequality=None if self.alpha is None else self.alpha * cp.sum_squares(x) + self.beta,
            equality=None
            if self.gamma is None
            else _vector("gamma", self.gamma, x.size) @ x + self.delta,
            gradient=lambda point: a + self.c * scipy.special.expit(d @ point) * d,
        )


def consensus_owner(table: ConsensusTable, config: AgentConfig, folder: Path) -> GeneralOwner:
    if len(config.device) != 1:
        raise InputError("an agent of a consensus problem has one model, and no devices")
    x, keys = cp.Variable(table.size, name="x"), dict(config.device[0])
    model = keys.pop("model", None)
    if isinstance(model, str) and ":" in model:
        with within(f"model {model}"):
            agent = call(model, folder, x, **keys)
    elif model == "logistic":
        agent = convert(keys, Logistic).build(x)
    else:
        raise unknown("model", model, ["logistic", "file.py:function"])
    low, high = (
        _vector("consensus.min", table.min, x.size),
        _vector("consensus.max", table.max, x.size),
    )
    if (low > high).any():
        raise InputError("consensus.min: above consensus.max")
    rows = Rows(0, table.inequalities, table.equalities)
    owner = GeneralOwner(agent, rows, x, (x >= low, x <= high))
    if model != "logistic":
        owner.check()
    return owner


def _vector(key: str, value: float | list[float], size: int) -> Vector:
    if isinstance(value, list) and len(value) != size:
        raise InputError(f"{key}: {len(value)} values, but consensus.size is {size}")
    return np.full(size, value, float)
