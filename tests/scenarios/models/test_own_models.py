import json

import cvxpy as cp
import numpy as np
import pytest
from kit import car, command, document, simulated
from needs import ROOT
from scipy.sparse.linalg import ArpackNoConvergence

import peerwatt


def test_the_worked_example_reaches_its_optimum():
    done = command(
        "run", ROOT / "examples" / "waterworks.toml", "--json", "--verify", "--processes", 0
    )
    result = json.loads(done.stdout)
    pump, van, price = (
        cp.Variable(6, nonneg=True),
        cp.Variable(6, nonneg=True),
        np.array([30, 12, 10, 18, 32, 28]) / 100,
    )
    level = 15 + 2 * np.tri(6) @ (pump - 3)
    limits = [
        pump <= 9,
        van <= 11,
        pump + van <= 12,
        2 * cp.sum(van) == 40,
        level >= 0,
        level <= 30,
        level[5] >= 15,
    ]
    optimum = cp.Problem(
        cp.Minimize(2 * price @ (pump + van) + 0.008 * cp.sum_squares(pump)), limits
    ).solve()
    assert done.returncode == 0
    assert result["objective"] == pytest.approx(optimum, rel=1e-4)
    assert result["agents"]["pump"]["devices"][0]["level"] == pytest.approx(level.value, abs=0.5)


def test_the_manual_shows_the_example_as_it_is():
    source = (ROOT / "examples" / "pump.py").read_text()
    assert source[source.index("import cvxpy") :] in (ROOT / "docs" / "python.md").read_text()


@pytest.fixture
def with_model(tmp_path):
    def write(body, **keys):
        lines = [
            "import cvxpy as cp, numpy as np, peerwatt",
            "def mine(horizon, **keys):",
            "    p = cp.Variable(horizon.slots, name='p')",
        ]
        (tmp_path / "mine.py").write_text("\n".join([*lines, f"    return {body}"]))
        home = {"device": [{"model": "mine.py:mine"} | keys, {"model": "load", "power": 1}]}
        scenario = document(
            {"home": home, "car": car(10)}, grid={"price": [0.3, 0.1, 0.2, 0.4], "import_limit": 7}
        )
        (tmp_path / "s.json").write_text(json.dumps(scenario))
        return tmp_path / "s.json"

    return write


@pytest.mark.parametrize(
    "body",
    [
        "peerwatt.Resource(p, -cp.sum(cp.log(1 + p)), [p >= 0, p <= 4])",
        "peerwatt.Resource(p, 0.1 * cp.norm(p - 2), [cp.norm(p) <= 3])",
        "peerwatt.Resource(p, cp.tv(p) + cp.max(p) + 7, [cp.abs(p) <= 3, cp.sum(p) == 5])",
        "peerwatt.Resource(p, cp.sum_squares(p - 2))",
        "peerwatt.Resource(p, cp.quad_form(p, np.eye(4) + 0.5), [p >= 1, p <= 2])",
        "peerwatt.Resource(cp.Variable(4, bounds=[-1, 2]))",
        "peerwatt.Resource(np.ones(4))",
    ],
)
def test_any_convex_model_mixes_with_the_built_in_ones(with_model, body):
    result = simulated(with_model(body), verify=True)
    assert result["status"] == "converged"
    assert result["reference"]["error"] <= 1e-4


@pytest.mark.parametrize(("exponent", "slots", "top"), [(1.5, 4, 5), (2.5, 4, 5), (2.5, 24, 10)])
def test_a_device_may_be_off_at_the_tip_of_its_costs_cone(with_model, exponent, slots, top):
    limits = f"[p >= 0, p <= {top}, cp.sum(p) >= 0]"
    path = with_model(f"peerwatt.Resource(p, cp.sum(p**{exponent}), {limits})")
    agents = {"a": {"model": f"{path.parent / 'mine.py'}:mine"}, "b": car(10)}
    grid = {"price": [0.3, 0.1, 0.2, 0.25] * (slots // 4), "import_limit": 8}
    result = simulated(document(agents, slots, grid=grid))
    assert result["status"] == "converged"
    # The device stays off, and the car takes up to 7 kWh in each of the cheapest slots.
    assert result["objective"] == pytest.approx(7 * 0.1 + 3 * (0.2 if slots == 4 else 0.1), 1e-4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_verify_names_an_integer_model_that_has_no_minimum(with_model):
    body = "peerwatt.Resource(n := cp.Variable(4, integer=True), cp.sum(n))"
    with pytest.raises(peerwatt.PeerwattError, match="no minimum"):
        simulated(with_model(body), verify=True, max_rounds=50)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("peerwatt.Resource(p, cp.sum(cp.sqrt(p)))", "its cost is not convex.*p"),
        ("peerwatt.Resource(p, cp.sum(p) + p[0] * p[1])", r"rules: p\[0\] . p\[1\]$"),
        ("peerwatt.Resource(p, 0, [cp.abs(p) >= 1])", r"the constraint .*abs\(p\) is not convex"),
        ("peerwatt.Resource(cp.abs(p))", r"its power is not affine.*abs\(p\)"),
        (
            "peerwatt.Resource(3 * cp.Variable(4, boolean=True), cp.sum_squares(p))",
            "it has integer variables, so it must be linear, but its cost",
        ),
        (
            "peerwatt.Resource(p, 0, [cp.norm(p) <= cp.Variable(integer=True)])",
            "it has integer variables, so it must be linear, but the constraint",
        ),
        ("peerwatt.Resource(p[:2])", r"its power has shape \(2,\), not \(4,\)"),
        ("peerwatt.Resource(p, p)", "its cost has shape"),
        ("peerwatt.Resource(p, 0, [True])", "True is not a cvxpy constraint"),
        ("peerwatt.Resource(p, 0, [p <= np.nan])", "there is a NaN in p <= nan"),
        ("p", "it must return a peerwatt.Resource"),
        ("1 / 0", "line 4: ZeroDivisionError"),
        ("(", "SyntaxError"),
    ],
)
def test_a_model_that_cannot_be_solved_is_refused_and_the_expression_named(with_model, body, words):
    with pytest.raises(
        peerwatt.InputError, match=f"s.json: agent home: device 1 .*model mine.py:mine: .*{words}"
    ):
        peerwatt.run(with_model(body))


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ("1j * p", "its power, .* is complex"),
        ("p, 1j * cp.sum(p)", "cvxpy cannot compile the model: .*must be real"),
        ("p, np.complex128(1j)", "a complex number where a real one is needed"),
        ("p, 'dear'", "mine.py:mine: cvxpy cannot take the model: .*'dear'"),
        ("p, np.inf * cp.sum(p)", "infinite or undefined number in its cost"),
        ("p, -cp.log(-1)", "infinite or undefined number in its cost"),
        ("p + np.inf", "infinite or undefined number in its constraints or its power"),
        ("p, 0, [p >= np.inf]", "infinite or undefined number in its constraints"),
        ("p, cp.sum(p) / 0", "divides by 0"),
        ("p, cp.Parameter(name='wear') * cp.sum(p)", "the parameter wear has no value"),
    ],
)
def test_a_model_that_does_not_compile_is_refused_before_the_run(with_model, parts, words):
    with pytest.raises(peerwatt.InputError, match=f"s.json: agent home: .*{words}"):
        peerwatt.run(with_model(f"peerwatt.Resource({parts})"))


def test_numbers_that_the_wire_cannot_carry_end_the_run(with_model):
    result = simulated(with_model("peerwatt.Resource(1e200 * p, 0, [p >= 0, p <= 1])"))
    assert result["reason"].startswith("agent home: the numbers of its model are too large")


def test_what_cvxpy_raises_in_a_solve_is_the_reason(with_model, monkeypatch, caplog):
    def fail(*_, **__):
        raise AssertionError("out of\nluck")

    monkeypatch.setattr(cp.Problem, "solve", fail)
    result = simulated(with_model("peerwatt.Resource(p, cp.norm(p))"), verify=True)
    cause = "cvxpy cannot solve the model: AssertionError: out of luck"
    assert (result["status"], result["reason"]) == ("not-converged", f"agent home: {cause}")
    assert result["warnings"] == [f"not verified: the central solve: {cause}"]
    assert "unexpected error" not in caplog.text


def test_a_state_may_have_any_name(with_model):
    states = "dict.fromkeys(['_switch', 'main_switch', '_slack'], p / 4)"
    body = f"peerwatt.Resource(p, 0, [p >= 1, p <= 2, p <= np.inf], {states})"
    result = simulated(with_model(body), verify=True)
    assert result["status"] == "converged" and result["reference"]["agrees"]
    own = result["agents"]["home"]["devices"][0]
    assert own["_switch"] == own["main_switch"] == own["_slack"] == pytest.approx([0.25] * 4)


def test_a_model_whose_constraints_contradict_each_other_is_infeasible(with_model):
    result = simulated(with_model("peerwatt.Resource(p, 0, [p >= 0, p <= 1, cp.sum(p) >= 9])"))
    assert (result["status"], result["reason"]) == (
        "infeasible",
        "agent home: its constraints contradict each other",
    )


def test_what_a_model_prints_stays_out_of_the_result(with_model, capsys):
    simulated(with_model("print('hello') or peerwatt.Resource(np.ones(4))"))
    assert capsys.readouterr().out == ""


def test_a_series_reaches_the_model_as_an_array(with_model, tmp_path):
    (tmp_path / "draw.csv").write_text("kW\n1\n0\n2\n0.5\n")
    result = simulated(
        with_model("peerwatt.Resource(2 * keys['draw'])", draw={"csv": "draw.csv", "column": "kW"})
    )
    assert result["agents"]["home"]["power"] == [3, 1, 5, 2]


def test_what_cvxpy_raises_about_a_model_is_a_clear_error(with_model, monkeypatch):
    def fail(self):
        raise ArpackNoConvergence("No convergence", [], [])

    monkeypatch.setattr(cp.Constant, "is_psd", fail)
    body = "peerwatt.Resource(p, cp.quad_form(p, np.ones((4, 4))), [p >= 0, p <= 1])"
    with pytest.raises(peerwatt.InputError, match=r"agent .*model .*cp\.psd_wrap"):
        peerwatt.run(with_model(body))
