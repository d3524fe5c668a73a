"""The terminal and the report say the same of which limits bind."""

import pytest
from kit import document, load

import peerwatt
from peerwatt.node.commands.summary import summary
from peerwatt.node.web import findings
from peerwatt.scenarios.results.baseline import Baseline


@pytest.mark.parametrize(
    ("power", "limit", "tolerance", "binding"),
    [([0, 5, 3], [0, 5, 9], 1e-4, 1), ([9.95, 10, 3], 10, 1e-3, 2)],
    ids=["a limit of 0 that nobody needs", "within the tolerance"],
)
def test_the_import_limit(power, limit, tolerance, binding):
    scenario = document({"house": load(power)}, 3, grid={"price": 0.2, "import_limit": limit})
    result = peerwatt.run(scenario, simulate=True, tolerance=tolerance)
    assert len(findings.limits(result, Baseline())[0].binding) == binding
    assert f"binds in {binding} of 3 slots" in summary(result)


def test_a_line():
    agents = {"dam": {"model": "generator", "max_power": 20}, "town": load(9.95)}
    line = {"from": "dam", "to": "town", "reactance": 0.01, "limit": 10}
    result = peerwatt.run(document(agents, 1, line=[line]), simulate=True, tolerance=1e-3)
    assert findings.congested(result) == ["dam-town"]
    assert "congested  dam-town" in summary(result)
