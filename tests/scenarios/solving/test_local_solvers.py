"""The compiled, warm solvers against cvxpy's own `Problem.solve` of the same statement."""

import random
import subprocess
import sys

import numpy as np
import pytest
from kit import bundled_document, document, simulated
from mixes import Devices, random_scenario
from promise import assert_keeps_promise

from peerwatt.scenarios import loading
from peerwatt.scenarios.importers import generate
from peerwatt.scenarios.solving import backends, compiler, prox
from peerwatt.scenarios.solving.fast import FastLocal, local_solver
from peerwatt.scenarios.solving.general import GeneralLocal
from peerwatt.scenarios.solving.program import Triplets


@pytest.mark.parametrize("dense", [True, False], ids=["daqp", "piqp"])
@pytest.mark.parametrize("seed", range(12))
def test_every_operation_matches_cvxpy(seed, dense, monkeypatch):
    monkeypatch.setattr(prox, "MAX_DENSE", 10**6 * dense)
    owner = loading.from_document(random_scenario(seed, in_units=False)).owners["a0"]
    formulation, rng = owner.formulate(owner.first_ledger(1)), np.random.default_rng(seed)
    fast, general = local_solver(formulation.template)[0], GeneralLocal(formulation.template)
    assert isinstance(fast, FastLocal)
    size = formulation.coupling.size
    for local in (fast, general):
        local.set_share(formulation.coupling.share(np.full(size, 0.5)), 1.0)
    for weight in (0.05, 2.0):
        shift, price = rng.normal(0, 3, (2, size))
        for _ in range(8):  # the pull toward the last solution fades as it is repeated
            residual = fast.prox(shift, weight)
        assert residual == pytest.approx(general.prox(shift, weight), abs=2e-4)
        values = [
            (point := local.respond(price)).cost + price @ point.use for local in (fast, general)
        ]
        assert values[0] == pytest.approx(values[1], rel=1e-7, abs=1e-6)
        assert fast.min_along(price) == pytest.approx(general.min_along(price), rel=1e-6, abs=1e-4)
        assert fast.minimax(shift)[0] == pytest.approx(general.minimax(shift)[0], abs=1e-6)
    assert fast.fallbacks == 0


def test_like_devices_compile_once_and_never_need_cvxpy_to_solve(monkeypatch):
    compiled, make = [], compiler._Compiled
    monkeypatch.setattr(compiler, "_cache", type(compiler._cache)())
    monkeypatch.setattr(compiler, "_Compiled", lambda *given: compiled.append(1) or make(*given))
    monkeypatch.delattr(GeneralLocal, "_solve")
    assert simulated(generate.ev(12, 0))["status"] == "converged"
    assert len(compiled) == 1


@pytest.mark.parametrize("model", ["ev", "battery", "thermostat", "generator", "solar", "load"])
def test_a_probed_family_gives_the_programs_that_cvxpy_does(model):
    maker, probed = Devices(random.Random(1), slots=3, hours=1, power=1, money=1), 0
    for _ in range(150):
        keys = {"model": model} | getattr(maker, model)()
        owner = loading.from_document(document({"a": keys}, 3)).owners["a"]
        template = owner.formulate(owner.first_ledger(1)).template
        compiled = compiler._compiled(template)
        parameters = template.parameters
        ours, theirs = compiled.program(parameters), compiled._compile(parameters)
        probed += compiled._affine is not None
        for name, expected in vars(theirs).items():
            found = getattr(ours, name)
            if isinstance(expected, Triplets):
                found, expected = found.dense(), expected.dense()
            assert found == pytest.approx(expected, rel=1e-12, abs=1e-300)
    assert probed > 50


def test_cvxpy_takes_over_whatever_the_warm_solvers_fail(monkeypatch):
    for solver in (backends.DenseQp, backends.SparseQp, backends.Lp):
        monkeypatch.setattr(solver, "solve", lambda self, linear: None)
    scenario = generate.ev(3, 0, slots=6)
    assert_keeps_promise(scenario, simulated(scenario))


def test_highs_still_solves_after_other_code_started_it_with_more_threads():
    script = """
import cvxpy as cp, peerwatt
from peerwatt.scenarios.solving.general import GeneralLocal
x = cp.Variable()
cp.Problem(cp.Minimize(x), [x >= 1]).solve(cp.HIGHS, threads=3)
del GeneralLocal._solve
assert peerwatt.run("microgrid", simulate=True).converged
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_slots_in_which_a_car_is_away_cost_no_variables():
    scenario = bundled_document("microgrid")
    owner = loading.from_document(scenario).owners["car"]
    program, _ = compiler.compile_template(owner.formulate(owner.first_ledger(1)).template)
    assert (program.q.size, program.presolved().q.size) == (24, 13)
